//! A bar chart of mlcache's throughput against stock's, as an SVG file that needs no other.
//!
//! It has no background, and only colours that can be read on both white and black.

use maud::html;

use super::tables::times;
use super::{Comparison, Side, Spread};

const WIDTH: f64 = 820.0;
const LEFT: f64 = 350.0;
const LONGEST_BAR: f64 = 410.0;
const TOP: f64 = 36.0;
const LINE: f64 = 28.0;
const BAR_HEIGHT: f64 = 18.0;
const BOTTOM: f64 = 48.0;
const MOST_TICKS: f64 = 8.0;
const INK: &str = "#747c86";
const FASTER: &str = "#4a97e8";
const SLOWER: &str = "#e0913a";

/// `None` if no comparison has both mlcache and stock.
pub fn plot(comparisons: &[Comparison]) -> Option<String> {
    let bars = Vec::from_iter(comparisons.iter().filter_map(|each: &Comparison| {
        let ratio = each.ratio(Side::Mlcache)?;
        [ratio.least, ratio.median, ratio.most]
            .iter()
            .all(|ratio: &f64| ratio.is_finite())
            .then_some((&each.title, ratio))
    }));
    let end_of = |ratio: &Spread| ratio.most.max(ratio.median);
    let greatest = bars
        .iter()
        .map(|(_, ratio)| end_of(ratio))
        .reduce(f64::max)?
        .max(2.0);
    let step = (greatest / MOST_TICKS).ceil();
    let ticks = (greatest / step).ceil() as u32;
    let x = |ratio: f64| {
        ((LEFT + LONGEST_BAR * ratio / (step * f64::from(ticks))) * 10.0).round() / 10.0
    };
    let base = TOP + LINE * bars.len() as f64;
    let (height, title) = (
        base + BOTTOM,
        "Throughput with mlcache, times that of stock PostgreSQL with the same RAM",
    );
    let chart = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height) viewBox={ "0 0 " (WIDTH) " " (height) }
            role="img" font-family="Helvetica, Arial, sans-serif" font-size="14" fill=(INK) {
            title { (title) }
            text x=(WIDTH / 2.0) y="18" text-anchor="middle" font-weight="bold" { (title) }
            @for tick in (0..=ticks).map(|tick: u32| f64::from(tick) * step) {
                path d={ "M" (x(tick)) " " (TOP) "V" (base) } stroke=(INK) stroke-opacity="0.2" {}
                text x=(x(tick)) y=(base + 17.0) text-anchor="middle" { (tick) }
            }
            @for (line, (label, ratio)) in bars.iter().enumerate() {
                @let middle = TOP + LINE * (line as f64 + 0.5);
                text x=(LEFT - 10.0) y=(middle + 5.0) text-anchor="end" { (label) }
                rect x=(LEFT) y=(middle - BAR_HEIGHT / 2.0) width=(format!("{:.1}", x(ratio.median) - LEFT)) height=(BAR_HEIGHT)
                    fill=(if ratio.median < 1.0 { SLOWER } else { FASTER }) {}
                path d={ "M" (x(ratio.least)) " " (middle - 4.0) "v8m0 -4H" (x(ratio.most)) "m0 -4v8" }
                    fill="none" stroke=(INK) stroke-width="1.5" {}
                text x=(x(end_of(ratio).max(1.0)) + 7.0) y=(middle + 5.0) font-weight="bold" { (times(ratio.median)) }
            }
            path d={ "M" (x(1.0)) " " (TOP - 4.0) "V" (base + 3.0) } stroke=(INK) stroke-width="1.5" stroke-dasharray="4 3" {}
            text x=(LEFT + LONGEST_BAR / 2.0) y=(base + 39.0) text-anchor="middle" font-size="12" {
                "Bars are medians, and whiskers the range of the rounds. The dashed line is stock."
            }
        }
    };
    Some(chart.into_string() + "\n")
}
