//! Bounds the pages that are on their way from one server, so that a burst cannot queue up beyond the instances'
//! timeout. A read that finds no room is answered as a miss, and the link stays in use.
//!
//! The bound adapts as TCP's congestion window does: it grows while full and quick, and shrinks when answers are late.

use std::time::Duration;

use tokio::time::Instant;

/// An answer is late after this, which is half of the default `mlcache.timeout`.
const TARGET: Duration = Duration::from_millis(25);
/// These take 17ms over a 1Gbit link.
const FIRST_PAGES: usize = 256;
/// One scan has two requests of 32 pages under way.
const FEWEST_PAGES: usize = 64;
/// These are 64MB, and take 20ms over a 25Gbit link.
const MOST_PAGES: usize = 8192;

pub struct Window {
    pages: usize,
    in_flight: usize,
    /// Answers to requests from before the last cut say nothing of the new size.
    cut_at: Option<Instant>,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            pages: FIRST_PAGES,
            in_flight: 0,
            cut_at: None,
        }
    }
}

impl Window {
    /// Returns whether there was room for a request of this many pages.
    pub fn enter(&mut self, pages: usize) -> bool {
        let has_room = self.in_flight + pages <= self.pages;
        self.in_flight += if has_room { pages } else { 0 };
        has_room
    }

    pub fn leave(&mut self, pages: usize, sent_at: Instant, now: Instant) {
        let was_in_use = self.in_flight > self.pages / 2;
        self.in_flight -= pages;
        if now - sent_at > TARGET {
            if was_in_use && self.cut_at.is_none_or(|cut_at| cut_at < sent_at) {
                (self.pages, self.cut_at) = (FEWEST_PAGES.max(self.pages * 3 / 4), Some(now));
            }
        } else if was_in_use && now - sent_at < TARGET / 2 {
            self.pages = MOST_PAGES.min(self.pages + pages.div_ceil(8));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps the window full over a link that takes this long for a page. Returns the last answer's delay and the size.
    fn settle(per_page: Duration) -> (Duration, usize) {
        let (mut window, mut now, mut delay) = (Window::default(), Instant::now(), Duration::ZERO);
        let mut sent = std::collections::VecDeque::new();
        for _ in 0..5000 {
            while window.enter(32) {
                sent.push_back(now);
            }
            now += per_page * 32;
            let sent_at = sent.pop_front().unwrap();
            window.leave(32, sent_at, now);
            delay = now - sent_at;
        }
        (delay, window.pages)
    }

    #[test]
    fn the_window_settles_where_answers_are_in_time_on_slow_and_fast_links() {
        let (slow, fast) = (
            settle(Duration::from_micros(200)),
            settle(Duration::from_micros(6)),
        );
        assert!(slow.0 <= TARGET && fast.0 <= TARGET, "{slow:?} {fast:?}");
        assert!(
            slow.1 < FIRST_PAGES && fast.1 > 4 * FIRST_PAGES,
            "{slow:?} {fast:?}"
        );
    }
}
