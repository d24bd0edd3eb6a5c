//! One block's way into a shared buffer: demote the page that it evicts, and then try the OS cache,
//! the tier and the file, in that order.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mlcache_hinting::Profile;
use mlcache_page_map::{Entry, Ticket};
use mlcache_policy::{Arrival, ReadMode, Tag};
use mlcache_protocol::{Counters, Happening, Offer, PAGE_BYTES, Page, Part, ReadItem, Source};

use super::buffers::Buffer;
use super::call::Call;
use super::offers::{demote, queue, sending};
use super::purpose::Purpose;
use super::{
    Location, Outcome, WHOLE_PAGE, ahead, announced, descriptors, direct, dormant, os_cache,
    outcome_of, steering, streak, tier,
};
use crate::postgres::is_in_parallel_mode;
use crate::settings::{self, OsCache};
use crate::shared::{Elsewhere, Epoch, RelationState, Resident, Shared, Warming};

const LEAVES_PER_INNER_PAGE: u32 = 256;

pub struct Read<'a> {
    pub location: Location,
    pub page: &'a mut Page,
    call: &'a Call<'a>,
    shared: &'a Shared,
    buffer: Buffer<'a>,
    relation: Option<&'a RelationState>,
    /// `None` if the tier is not to be used.
    epoch: Option<Epoch>,
    purpose: Purpose,
    /// The blocks to ask for at once, if the file is being read in order.
    ahead: Option<u32>,
    /// With others that are still to come.
    is_announced: bool,
    had_victim: bool,
    /// The tier is busy, so it was not asked.
    is_shed: bool,
    is_in_os_cache: bool,
    asked: Option<Asked>,
    ticket: Option<Ticket>,
    /// The read goes to the file although the tier may have the page.
    warming: Option<Warming<'a>>,
}

pub enum Step {
    Done(Outcome),
    /// Read the file into the page, and then call [`Read::complete`].
    NeedsFile,
}

/// What the tier said about the version that the map describes.
#[derive(Clone, Copy)]
struct Asked {
    entry: Entry,
    source: Source,
    tag: Tag,
    /// The tier is busy or has none of the range, so this is from its last word on the range.
    is_assumed: bool,
}

impl<'a> Read<'a> {
    /// Demotes the page that the buffer holds.
    pub fn begin(
        call: &'a Call<'a>,
        location: Location,
        buffer: Buffer<'a>,
        page: &'a mut Page,
    ) -> Self {
        let (shared, relation) = (call.shared, call.relation);
        // An earlier block of the call may have found the tier dead.
        let epoch = shared.link.epoch().filter(|_| settings::ENABLED.get());
        let run = descriptors::note_read(call.fd, location.block);
        // The blocks after an I/O worker's call go to other workers.
        let dense = if call.issuer.is_other() { 0 } else { run.dense };
        let victim = buffer.replace(None);
        if let Some(victim) = victim.filter(|_| epoch.is_some()) {
            demote(shared, &victim, page);
        }
        Self {
            purpose: Purpose::of(&location, run.length, call.issuer, relation),
            ahead: ahead::length(dense, call.end - location.block),
            is_announced: announced::arrive(&location),
            had_victim: victim.is_some(),
            is_in_os_cache: (call.in_os_cache)
                .unwrap_or_else(|| os_cache::holds(call.fd, &location, 1)),
            is_shed: false,
            asked: None,
            ticket: None,
            warming: None,
            location,
            page,
            call,
            shared,
            buffer,
            relation,
            epoch,
        }
    }

    pub fn try_caches(&mut self) -> Step {
        if self.is_in_os_cache {
            return Step::NeedsFile;
        }
        let (map, Location { file, block }) = (self.shared.map, self.location);
        if settings::os_cache() == OsCache::Auto && !os_cache::is_direct() {
            self.warming = self.shared.modes.begin_warming();
        }
        self.asked = (self.epoch)
            .filter(|_| self.warming.is_none())
            .and_then(|epoch| Some(self.ask(epoch, map.lookup(&file, block)?)));
        if let Some(asked) = self.asked.filter(|asked| asked.source.is_hit()) {
            map.note_hit(&file, block);
            let (outcome, is_below) = self.accept(asked.source, &asked.entry);
            self.finish(outcome, is_below);
            return Step::Done(outcome);
        }
        self.ticket = settings::ENABLED
            .get()
            .then(|| map.ticket(&file, block))
            .flatten();
        let has_answer = self
            .asked
            .is_some_and(|asked| asked.source != Source::Unavailable && !asked.is_assumed);
        ahead::direct_kernel(self.call.fd, has_answer);
        Step::NeedsFile
    }

    pub fn complete(mut self, outcome: Outcome, nanos: u64) {
        let is_quick = nanos < streak::QUICK_NANOS;
        // A page that the OS cache is said to hold may still be on its way there, with the kernel's read-ahead.
        if !is_quick {
            dormant::note_wait(self.shared);
        }
        if self.is_in_os_cache && (!self.call.is_presumed || streak::confirm(nanos)) {
            self.count(|counters| &counters.os_cache_hits, 1);
            return self.finish(outcome, false);
        }
        // Reads in order are quick too when we have had the kernel fetch them ahead.
        if is_quick && os_cache::is_replaced() && self.ahead.is_none() && !self.is_announced {
            self.count(|counters| &counters.os_cache_hits, 1);
        } else {
            self.count(|counters| &counters.disk_nanos, nanos);
            self.count(|counters| &counters.disk_reads, 1);
            self.shared.pace.note_disk_read(nanos);
        }
        let filled = self.learn(outcome);
        self.finish(outcome, filled);
    }

    /// Notes what the buffer holds now. `is_below` if the tier has that, or is being sent it.
    fn finish(&self, outcome: Outcome, is_below: bool) {
        let Location { file, block } = self.location;
        let part = Entry::part_of(self.page, file.name.fork);
        if os_cache::is_bypassed() {
            self.drop_from_os_cache(part, is_below);
        }
        if outcome != WHOLE_PAGE {
            return;
        }
        if let Some(relation) = self.relation {
            let range = relation.range(part);
            note_in_profile(&range.profile, self.purpose, part, self.location.number());
            // A higher count would take a scan's buffer out of its ring. And while reads find empty
            // buffers, there is room for every range. An I/O worker has no transaction to end.
            if !self.is_scan()
                && self.epoch.is_some()
                && self.had_victim
                && !self.call.issuer.is_other()
            {
                steering::steer(&self.buffer, range.standing());
            }
        }
        let elsewhere = if self.is_scan() || self.is_in_os_cache {
            Elsewhere::NeverDemoted
        } else if is_below && sending(self.shared, self.relation, part).inclusive {
            Elsewhere::InTier
        } else {
            Elsewhere::Nowhere
        };
        self.buffer.replace(Some(Resident {
            file,
            block,
            part,
            elsewhere,
        }));
    }

    /// Under `auto`, a page that the tier neither has nor will be sent may stay, unless a scan has read it.
    fn drop_from_os_cache(&self, part: Part, is_below: bool) {
        let is_hit = self.asked.is_some_and(|asked| asked.source.is_hit());
        let was_read_from_file = !is_hit || settings::VERIFY.get() > 0.0;
        if !os_cache::is_replaced() || self.is_scan() || self.ahead.is_some() {
            os_cache::drop_behind(self.call.fd, &self.location, was_read_from_file);
        } else if was_read_from_file
            && (is_below || sending(self.shared, self.relation, part).wants.demotes)
        {
            os_cache::drop_blocks(self.call.fd, self.location.block..self.location.block + 1);
        }
    }

    /// PostgreSQL will drop the page at once, so the read is a READ-SAVE.
    fn is_scan(&self) -> bool {
        self.purpose.is_scan()
    }

    fn mode(&self) -> ReadMode {
        match self.is_scan() {
            true => ReadMode::ReadSave,
            false => ReadMode::Read,
        }
    }

    /// After a hit, the page has the bytes that the map describes.
    fn ask(&mut self, epoch: Epoch, entry: Entry) -> Asked {
        let started = Instant::now();
        let request = self.location.request(self.shared, &entry);
        let item = ReadItem::new(request, self.mode(), self.is_scan());
        let is_assumed =
            (self.relation).is_some_and(|relation| relation.range(entry.part).is_absent());
        let (source, tag) = if is_assumed {
            self.shared.note_read(&item);
            self.assumed_answer(entry.part)
        } else {
            self.answer(epoch, &item)
                .unwrap_or((Source::Unavailable, Tag::NONE))
        };
        self.page.set_checksum(entry.checksum);
        if source == Source::Unavailable {
            self.count(|counters| &counters.errors, 1);
        }
        self.count(
            |counters| &counters.tier_nanos,
            started.elapsed().as_nanos() as u64,
        );
        let happening = match source {
            Source::Proxy => Happening::ReadFromProxy,
            Source::Server => Happening::ReadFromServer,
            _ => Happening::ReadMissed,
        };
        self.shared.trace(request, happening, self.is_scan());
        Asked {
            entry,
            source,
            tag,
            is_assumed: is_assumed || self.is_shed,
        }
    }

    /// Stands in for an answer that was not asked for.
    fn assumed_answer(&self, part: Part) -> (Source, Tag) {
        match self.is_wanted(None, part) {
            true => (Source::Wanted, Tag::NONE),
            false => (Source::Miss, Tag::NONE),
        }
    }

    /// What read-ahead has brought, or a level on this host has, or else what a request brings now.
    /// A hit has the item's digest. `None` if the tier has failed, or has sent other bytes.
    fn answer(&mut self, epoch: Epoch, item: &ReadItem) -> Option<(Source, Tag)> {
        let (shared, location, page) = (self.shared, &self.location, &mut *self.page);
        let take = |page: &mut Page| {
            ahead::take(&location.file, &item.page, page)
                .or_else(|| announced::take(&item.page, page))
        };
        let (source, tag) = if let Some(answer) = take(page) {
            answer
        } else if let Some(source) = direct::read(shared, epoch, self.call.fd, &item.page, page) {
            shared.note_read(item);
            return Some((source, Tag::NONE));
        } else if self.ahead.is_none()
            && !self.is_announced
            && direct::tier_lacks(shared, &item.page)
        {
            // The answer is as good as the tier's, so the kernel's read-ahead is still left off.
            shared.note_read(item);
            return Some(self.assumed_answer(item.page.name.part));
        } else if !shared.pace.admits() {
            self.is_shed = true;
            return Some(self.assumed_answer(item.page.name.part));
        } else if let Some(blocks) = self.ahead {
            // In a parallel query or an I/O worker, the blocks further on go to others.
            let is_alone = !self.call.issuer.is_other() && !is_in_parallel_mode();
            ahead::fetch(
                shared,
                epoch,
                self.call.fd,
                location,
                blocks,
                item,
                is_alone,
            )?;
            take(page)?
        } else if self.is_announced {
            announced::fetch(shared, epoch, item)?;
            take(page)?
        } else {
            tier::ask(shared, epoch, 1, |connection, deadline| {
                connection.read_page(item, page, deadline)
            })?
        };
        (!source.is_hit() || page.digest() == item.page.digest).then_some((source, tag))
    }

    /// Counts a hit, unless `mlcache.verify` finds the file different. Also returns whether the
    /// page is the tier's.
    fn accept(&mut self, source: Source, entry: &Entry) -> (Outcome, bool) {
        if self.is_picked_for_verifying() {
            let (buffer, offset) = (self.page.0.as_mut_ptr().cast(), self.location.offset());
            // SAFETY: the buffer has that many bytes.
            let outcome =
                outcome_of(unsafe { libc::pread(self.call.fd, buffer, PAGE_BYTES, offset) });
            let same = outcome == WHOLE_PAGE
                && (self.page.digest(), self.page.checksum()) == (entry.digest, entry.checksum);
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
        let relfilenode = self.location.file.name.relation.relfilenode;
        self.shared
            .ledgers
            .note_hit(self.call.issuer.leader(), relfilenode);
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

    /// Records the digest of what the file gave. Returns whether the page was queued as a fill.
    fn learn(&mut self, outcome: Outcome) -> bool {
        let Some(ticket) = self.ticket.take().filter(|_| outcome.is_ok()) else {
            return false;
        };
        let (shared, asked) = (self.shared, self.asked);
        let (expected, answer) = asked.map(|asked| (asked.entry, asked.source)).unzip();
        let found =
            (outcome == WHOLE_PAGE).then(|| Entry::of(self.page, self.location.file.name.fork));
        let found = found.flatten();
        if let Some(expected) = expected.filter(|&expected| found != Some(expected)) {
            self.note_mismatch(&expected);
        }
        let Some(entry) = found else {
            return false;
        };
        let request = self.location.request(shared, &entry);
        if asked.is_none() {
            shared.trace(request, Happening::ReadUnasked, self.is_scan());
        }
        let offer = Offer::new(request, Arrival::Fill(self.mode()), self.is_scan());
        let tag = asked.map_or(Tag::NONE, |asked| asked.tag);
        let is_wanted = self.is_wanted(answer, entry.part);
        (shared.map).record_as(ticket, entry, self.purpose.admission(is_wanted))
            && is_wanted
            && queue(shared, self.relation, offer.tagged(tag), self.page)
    }

    /// Without the tier's answer about this page, its last word on the range decides.
    fn is_wanted(&self, answer: Option<Source>, part: Part) -> bool {
        let wants = sending(self.shared, self.relation, part).wants;
        let range_is_wanted = if self.is_scan() {
            wants.scans
        } else {
            wants.reads
        };
        self.epoch.is_some() && answer.map_or(range_is_wanted, |source| source == Source::Wanted)
    }

    fn count(&self, counter: impl Fn(&Counters<AtomicU64>) -> &AtomicU64, amount: u64) {
        self.shared.count(self.relation, counter, amount);
    }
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
