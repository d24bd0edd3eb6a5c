//! The tier's answers about several pages, kept until each page's turn comes.
//!
//! A page waits here unverified, under the digest that was asked for. It is handed out only for the
//! digest that the map has when its turn comes, and is then checked like any other. So it cannot be
//! stale, and the map is never written from here (rule 5).

use mlcache_client::MAX_BATCH;
use mlcache_policy::Tag;
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Answers, PAGE_BYTES, Page, PageRequest, ReadItem, Source,
};

use super::tier;
use crate::shared::{Epoch, Shared};

/// It is apart from its [`Batch`] so that it starts as zeros, and takes memory only once it is used.
pub type Body = [u8; MAX_BATCH * (ANSWER_HEAD_BYTES + PAGE_BYTES)];

#[derive(Clone, Copy)]
struct Fetched {
    request: PageRequest,
    source: Source,
    tag: Tag,
    /// Of a hit's page, in the body.
    offset: usize,
}

/// In the order of the request. `None` once it has been handed out.
pub struct Batch([Option<Fetched>; MAX_BATCH]);

impl Batch {
    /// `None` if the tier has failed.
    pub fn fetch(
        shared: &Shared,
        epoch: Epoch,
        items: &[ReadItem],
        body: &mut Body,
    ) -> Option<Self> {
        let body_start = body.as_ptr().addr();
        let answers = tier::ask(shared, epoch, items.len(), |connection, deadline| {
            connection.read_pages(items, body, deadline)
        })?;
        Some(Self::of(answers, items, body_start))
    }

    /// The answers lie in a [`Body`] at this address.
    pub fn of(answers: Answers<'_>, items: &[ReadItem], body_start: usize) -> Self {
        let mut batch = Self([None; MAX_BATCH]);
        for ((answer, item), place) in answers.zip(items).zip(&mut batch.0) {
            *place = Some(Fetched {
                request: item.page,
                source: answer.source,
                tag: answer.tag,
                offset: answer
                    .page
                    .map_or(0, |page| page.0.as_ptr().addr() - body_start),
            });
        }
        batch
    }

    /// For each item of a new batch, whether the file will have to be read.
    pub fn misses(&self) -> impl Iterator<Item = bool> {
        self.0
            .iter()
            .flatten()
            .map(|fetched| !fetched.source.is_hit())
    }

    pub fn take(
        &mut self,
        request: &PageRequest,
        body: &Body,
        page: &mut Page,
    ) -> Option<(Source, Tag)> {
        let fetched = self
            .0
            .iter_mut()
            .find_map(|place| place.take_if(|fetched| fetched.request == *request))?;
        if fetched.source.is_hit() {
            page.0
                .copy_from_slice(body.get(fetched.offset..fetched.offset + PAGE_BYTES)?);
        }
        Some((fetched.source, fetched.tag))
    }
}
