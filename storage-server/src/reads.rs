//! Answers reads. A miss here means that the instance reads its file.

use std::io::IoSlice;
use std::sync::Arc;

use arrayvec::ArrayVec;
use mlcache_daemon::Reply;
use mlcache_level::{Offered, Pinned};
use mlcache_policy::{Arrival, Tag};
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Answer, Answers, Header, Kind, MAX_DEPARTURES, MAX_PAGES, Offer, PAGE_BYTES,
    Page, ReadItem, Source,
};

use crate::cache::Cache;
use crate::lower::Lower;

/// What the memory said to one item, with the page if it has that.
struct Found<P> {
    is_wanted: bool,
    tag: Tag,
    page: Option<P>,
}

impl<P> Found<P> {
    fn source(&self, cache: &Cache, item: &ReadItem) -> Source {
        match self.page {
            Some(_) => Source::Server,
            None if self.is_wanted || cache.is_wanted_below(&item.page) => Source::Wanted,
            None => Source::Miss,
        }
    }
}

/// The pages go to the socket straight from the level's memory, once that is unlocked.
pub fn answer(cache: &Arc<Cache>, request: Header, items: &[ReadItem], reply: &mut Reply<'_>) {
    let (mut found, mut notices) = (ArrayVec::<Found<Pinned>, MAX_PAGES>::new(), Vec::new());
    {
        let level = &mut cache.state.lock().level;
        for item in items {
            let reading = level.read(request.instance, item);
            found.push(Found {
                is_wanted: reading.wanted,
                tag: reading.tag,
                page: level.page(&reading),
            });
        }
        // Only a ULC client tags its reads, and only it expects notices.
        if items.iter().any(|item| item.tag != Tag::NONE) {
            let departures = std::iter::from_fn(|| level.next_departure(request.instance));
            (departures.take(MAX_DEPARTURES))
                .for_each(|block| Answers::write_departure(&mut notices, block));
        }
    }
    if let Some(lower) = cache.below.as_ref().map(|below| below.levels.clone())
        && reply.can_defer()
        && (items.iter().zip(&found))
            .any(|(item, found)| found.page.is_none() && lower.may_have(cache.key(&item.page)))
    {
        let copied = |Found {
                          is_wanted,
                          tag,
                          page,
                      }: Found<Pinned>| Found {
            is_wanted,
            tag,
            page: page.map(|page| Box::new(page.clone())),
        };
        let reads = items
            .iter()
            .copied()
            .zip(found.into_iter().map(copied))
            .collect();
        let _within = lower.runtime.enter();
        return reply.defer(from_below(
            cache.clone(),
            lower.clone(),
            request,
            reads,
            notices,
        ));
    }

    let head =
        |(item, found): (&ReadItem, &Found<Pinned>)| [found.source(cache, item) as u8, found.tag.0];
    let heads = ArrayVec::<[u8; ANSWER_HEAD_BYTES], MAX_PAGES>::from_iter(
        items.iter().zip(&found).map(head),
    );
    let hits = found.iter().filter(|found| found.page.is_some()).count();
    let body_bytes = items.len() * ANSWER_HEAD_BYTES + hits * PAGE_BYTES + notices.len();
    let header = request.reply(Kind::Answers).encode(body_bytes);
    let mut parts = ArrayVec::<IoSlice<'_>, { 2 * MAX_PAGES + 2 }>::new();
    parts.push(IoSlice::new(&header));
    for (head, found) in heads.iter().zip(&found) {
        parts.push(IoSlice::new(head));
        parts.extend(found.page.as_ref().map(|page| IoSlice::new(&page.0)));
    }
    parts.push(IoSlice::new(&notices));
    reply.send_parts(&mut parts);
}

/// The whole frame. A page that the memory wants goes there too.
async fn from_below(
    cache: Arc<Cache>,
    lower: Arc<Lower>,
    request: Header,
    mut reads: Vec<(ReadItem, Found<Box<Page>>)>,
    notices: Vec<u8>,
) -> Vec<u8> {
    let misses = reads.iter().filter(|(_, found)| found.page.is_none());
    let keys = Vec::from_iter(misses.map(|(item, _)| cache.key(&item.page)));
    let pages = lower.get(&keys).await;
    for ((item, found), page) in reads
        .iter_mut()
        .filter(|(_, found)| found.page.is_none())
        .zip(pages)
    {
        if let Some(page) = page.as_ref().filter(|_| found.is_wanted) {
            let offer =
                Offer::new(item.page, Arrival::Fill(item.mode()), item.scan).tagged(found.tag);
            cache.store(request.instance, Offered::trusted(&offer, page));
        }
        found.page = page;
    }
    let mut frame = Vec::new();
    request.reply(Kind::Answers).write_with(&mut frame, |out| {
        for (item, found) in &reads {
            Answer {
                source: found.source(&cache, item),
                tag: found.tag,
                page: found.page.as_deref(),
            }
            .write(out);
        }
        out.extend(notices);
    });
    frame
}
