//! A read into a shared buffer: demote the page that it evicts, and then try the OS cache, the
//! tier and the file, in that order.

use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use libc::off_t;
use mlcache_hinting::Profile;
use mlcache_page_map::Entry;
use mlcache_policy::{Arrival, ReadMode, Tag};
use mlcache_protocol::{Counters, Happening, Offer, PAGE_BYTES, Page, Part, ReadItem, Source};

use super::buffers::Buffer;
use super::offers::{demote, queue, sending};
use super::purpose::Purpose;
use super::{
    Location, Outcome, WHOLE_PAGE, ahead, announced, descriptors, os_cache, outcome_of, steering,
    tier,
};
use crate::settings;
use crate::shared::{Elsewhere, Epoch, RelationState, Resident, Shared};

const LEAVES_PER_INNER_PAGE: u32 = 256;

/// `None` if the read is not one to serve (rule 4).
///
/// # Safety
///
/// `destination` is the buffer of a `pread` call with these arguments.
pub unsafe fn read(
    shared: &Shared,
    fd: c_int,
    destination: *mut u8,
    bytes: usize,
    offset: off_t,
) -> Option<Outcome> {
    let location = Location::of(descriptors::relation(fd)?, offset, bytes)?;
    // SAFETY: the buffer is pinned and not yet valid, so no other process looks at it.
    let (buffer, page) = unsafe {
        (
            Buffer::at(shared, destination)?,
            &mut *destination.cast::<Page>(),
        )
    };
    let name = location.file.name;
    let run = descriptors::note_read(fd, location.block);
    let purpose = Purpose::of(&location, run.length);
    let read = Read {
        shared,
        relation: shared.relations.find_or_add(name.relation),
        epoch: shared.link.epoch().filter(|_| settings::ENABLED.get()),
        scan: purpose.is_scan(),
        ahead: ahead::length(run.dense),
        is_announced: announced::arrive(&location),
        fd,
        location,
    };

    let victim = buffer.replace(None);
    if let Some(victim) = victim.filter(|_| read.epoch.is_some()) {
        demote(shared, &victim, page);
    }
    let (outcome, elsewhere) = read.fetch(page);
    if outcome == WHOLE_PAGE {
        let part = Entry::part_of(page, name.fork);
        if let Some(relation) = read.relation {
            let range = relation.range(part);
            note_in_profile(&range.profile, purpose, part, location.number());
            // A higher count would take a scan's buffer out of its ring. And while reads find empty
            // buffers, there is room for every range.
            if !read.scan && read.epoch.is_some() && victim.is_some() {
                steering::steer(&buffer, range.standing());
            }
        }
        buffer.replace(Some(Resident {
            file: location.file,
            block: location.block,
            part,
            elsewhere,
        }));
    }
    Some(outcome)
}

fn note_in_profile(profile: &Profile, purpose: Purpose, part: Part, block: u32) {
    profile.touch();
    if !matches!(purpose, Purpose::Planned { .. }) && settings::ENABLED.get() {
        let before = if part == Part::Inner {
            block / LEAVES_PER_INNER_PAGE
        } else {
            block
        };
        profile.note_unplanned(before.saturating_add(1), purpose == Purpose::Sweep);
    }
}

struct Read<'a> {
    shared: &'a Shared,
    relation: Option<&'a RelationState>,
    /// `None` if the tier is not to be used.
    epoch: Option<Epoch>,
    /// PostgreSQL will drop the page at once, so the read is a READ-SAVE.
    scan: bool,
    /// The blocks to ask for at once, if the file is being read in order.
    ahead: Option<u32>,
    /// With others that are still to come.
    is_announced: bool,
    fd: c_int,
    location: Location,
}

/// What the tier said about the version that the map describes.
#[derive(Clone, Copy)]
struct Asked {
    entry: Entry,
    source: Source,
    tag: Tag,
}

impl Read<'_> {
    fn fetch(&self, page: &mut Page) -> (Outcome, Elsewhere) {
        let bypass = os_cache::is_bypassed();
        if !bypass && os_cache::holds(self.fd, &self.location) {
            self.count(|counters| &counters.os_cache_hits, 1);
            return (self.pread(page), Elsewhere::NeverDemoted);
        }
        let Location { file, block } = &self.location;
        let asked = self.epoch.and_then(|epoch| {
            let entry = self.shared.map.lookup(file, *block)?;
            Some(self.ask(epoch, entry, page))
        });
        let (outcome, is_below) = match asked {
            Some(asked) if asked.source.is_hit() => self.accept(asked.source, &asked.entry, page),
            _ => self.read_file(asked, page),
        };
        if bypass {
            let hit = asked.is_some_and(|asked| asked.source.is_hit());
            os_cache::drop_behind(
                self.fd,
                &self.location,
                !hit || settings::VERIFY.get() > 0.0,
            );
        }
        let part = Entry::part_of(page, file.name.fork);
        let elsewhere = if self.scan {
            Elsewhere::NeverDemoted
        } else if is_below && sending(self.shared, self.relation, part).inclusive {
            Elsewhere::InTier
        } else {
            Elsewhere::Nowhere
        };
        (outcome, elsewhere)
    }

    fn mode(&self) -> ReadMode {
        match self.scan {
            true => ReadMode::ReadSave,
            false => ReadMode::Read,
        }
    }

    /// After a hit, `page` has the bytes that the map describes.
    fn ask(&self, epoch: Epoch, entry: Entry, page: &mut Page) -> Asked {
        let started = Instant::now();
        let request = self.location.request(self.shared, &entry);
        let item = ReadItem::new(request, self.mode(), self.scan);
        let (mut source, tag) = self
            .answer(epoch, &item, page)
            .unwrap_or((Source::Unavailable, Tag::NONE));
        if source.is_hit() && page.digest() != entry.digest {
            source = Source::Unavailable;
        }
        page.set_checksum(entry.checksum);
        if source == Source::Unavailable {
            self.count(|counters| &counters.errors, 1);
        }
        self.count(|counters| &counters.tier_nanos, nanos_since(started));
        let happening = match source {
            Source::Proxy => Happening::ReadFromProxy,
            Source::Server => Happening::ReadFromServer,
            _ => Happening::ReadMissed,
        };
        self.shared.trace(request, happening, self.scan);
        Asked { entry, source, tag }
    }

    /// What read-ahead has brought or brings now, or else the answer about this page alone.
    fn answer(&self, epoch: Epoch, item: &ReadItem, page: &mut Page) -> Option<(Source, Tag)> {
        let take = |page: &mut Page| {
            ahead::take(&self.location.file, &item.page, page)
                .or_else(|| announced::take(&item.page, page))
        };
        if let Some(answer) = take(page) {
            return Some(answer);
        }
        match self.ahead {
            Some(blocks) => {
                ahead::fetch(self.shared, epoch, self.fd, &self.location, blocks, item)?
            }
            None if self.is_announced => announced::fetch(self.shared, epoch, item)?,
            None => {
                return tier::ask(self.shared, epoch, |connection, deadline| {
                    connection.read_page(item, page, deadline)
                });
            }
        }
        take(page)
    }

    /// Counts a hit, unless `mlcache.verify` finds the file different. Also returns whether the
    /// page is the tier's.
    fn accept(&self, source: Source, entry: &Entry, page: &mut Page) -> (Outcome, bool) {
        if self.is_picked_for_verifying() {
            let outcome = self.pread(page);
            let same = outcome == WHOLE_PAGE
                && (page.digest(), page.checksum()) == (entry.digest, entry.checksum);
            if !same {
                if outcome.is_ok() {
                    self.note_mismatch(entry);
                }
                self.count(|counters| &counters.disk_reads, 1);
                return (outcome, false);
            }
        }
        match source {
            Source::Proxy => self.count(|counters| &counters.proxy_hits, 1),
            _ => self.count(|counters| &counters.server_hits, 1),
        }
        self.shared
            .ledgers
            .note_hit(self.location.file.name.relation.relfilenode);
        (WHOLE_PAGE, true)
    }

    fn is_picked_for_verifying(&self) -> bool {
        let share = settings::VERIFY.get();
        share > 0.0 && {
            let before = self.shared.verifiable_hits.fetch_add(1, Relaxed) as f64;
            (before * share).floor() != ((before + 1.0) * share).floor()
        }
    }

    /// Whatever changed this block unseen may have changed others, so the whole file is forgotten.
    fn note_mismatch(&self, expected: &Entry) {
        let Location { file, block } = &self.location;
        // A standby may have replayed a truncation since the entry was looked up. That is no
        // mismatch; but a busy map looks the same, so the file is forgotten either way.
        let was_current = self.shared.map.lookup(file, *block) == Some(*expected);
        self.shared.map.forget(file.inode, None);
        if !was_current {
            return;
        }
        let (relation, fork) = (file.name.relation, file.name.fork as u32);
        let fields = [
            relation.database,
            relation.relfilenode,
            fork,
            self.location.number(),
        ];
        for (field, value) in self.shared.last_mismatch.iter().zip(fields) {
            field.store(value, Relaxed);
        }
        self.count(|counters| &counters.mismatches, 1);
        self.shared.alarm.announce();
    }

    /// Reads the file and learns its digest. Also returns whether the page was queued as a fill.
    fn read_file(&self, asked: Option<Asked>, page: &mut Page) -> (Outcome, bool) {
        let (shared, Location { file, block }) = (self.shared, &self.location);
        let ticket = settings::ENABLED
            .get()
            .then(|| shared.map.ticket(file, *block));
        ahead::direct_kernel(
            self.fd,
            asked.is_some_and(|asked| asked.source != Source::Unavailable),
        );
        let started = Instant::now();
        let outcome = self.pread(page);
        self.count(|counters| &counters.disk_nanos, nanos_since(started));
        self.count(|counters| &counters.disk_reads, 1);

        let Some(ticket) = ticket.flatten().filter(|_| outcome.is_ok()) else {
            return (outcome, false);
        };
        let (expected, answer) = asked.map(|asked| (asked.entry, asked.source)).unzip();
        let found = (outcome == WHOLE_PAGE).then(|| Entry::of(page, file.name.fork));
        let found = found.flatten();
        if let Some(expected) = expected.filter(|&expected| found != Some(expected)) {
            self.note_mismatch(&expected);
        }
        if let Some(entry) = found.filter(|_| asked.is_none()) {
            let request = self.location.request(shared, &entry);
            shared.trace(request, Happening::ReadUnasked, self.scan);
        }
        let filled = if let Some(entry) = found
            && shared.map.record(ticket, entry)
            && self.is_wanted(answer, entry.part)
        {
            let request = self.location.request(shared, &entry);
            let offer = Offer::new(request, Arrival::Fill(self.mode()), self.scan);
            let tag = asked.map_or(Tag::NONE, |asked| asked.tag);
            queue(shared, self.relation, offer.tagged(tag), page)
        } else {
            false
        };
        (outcome, filled)
    }

    /// Without the tier's answer about this page, its last word on the range decides.
    fn is_wanted(&self, answer: Option<Source>, part: Part) -> bool {
        let wants = sending(self.shared, self.relation, part).wants;
        let range_is_wanted = if self.scan { wants.scans } else { wants.reads };
        self.epoch.is_some() && answer.map_or(range_is_wanted, |source| source == Source::Wanted)
    }

    fn pread(&self, page: &mut Page) -> Outcome {
        let (buffer, offset) = (page.0.as_mut_ptr().cast(), self.location.offset());
        // SAFETY: the buffer has that many bytes.
        outcome_of(unsafe { libc::pread(self.fd, buffer, PAGE_BYTES, offset) })
    }

    fn count(&self, counter: impl Fn(&Counters<AtomicU64>) -> &AtomicU64, amount: u64) {
        self.shared.count(self.relation, counter, amount);
    }
}

fn nanos_since(start: Instant) -> u64 {
    start.elapsed().as_nanos() as u64
}
