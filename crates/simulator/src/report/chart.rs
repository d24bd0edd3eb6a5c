//! Curves by cache size, as SVG.

use maud::{Markup, html};
use mlcache_config::Size;

const WIDTH: f64 = 900.0;
const LEFT: f64 = 64.0;
/// The legend is beyond it.
const RIGHT: f64 = 700.0;
const TOP: f64 = 14.0;
const LEAST_PLOT_HEIGHT: f64 = 300.0;
const AXIS_HEIGHT: f64 = 44.0;
const LEGEND_LINE: f64 = 18.0;
const SIZE_LABEL_WIDTH: f64 = 84.0;
/// The style sheet has this many.
const COLOURS: usize = 8;
/// Dashes tell the curves apart once the colours are used up.
const DASHES: [&str; 3] = ["none", "2 3", "10 3 2 3"];

pub struct Series<'a> {
    pub name: &'a str,
    pub is_bound: bool,
    /// Blocks and a value, smallest size first.
    pub points: Vec<(u64, f64)>,
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub series: Vec<Series<'a>>,
    pub block_bytes: u64,
}

/// A round step that reaches `highest` in five steps or fewer.
fn step(highest: f64) -> f64 {
    let least = highest.max(1e-3) / 5.0;
    let power = 10f64.powf(least.log10().floor());
    let mut steps = [1.0, 2.0, 2.5, 5.0].into_iter().map(|step| step * power);
    steps.find(|&step| step >= least).unwrap_or(10.0 * power)
}

fn short(number: f64) -> f64 {
    (number * 1e4).round() / 1e4
}

impl Chart<'_> {
    pub fn render(&self) -> Markup {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let mut sizes = Vec::from_iter(points().map(|&(blocks, _)| blocks));
        sizes.sort_unstable();
        sizes.dedup();
        let highest = points().map(|&(_, value)| value).fold(0.0, f64::max);
        let step = step(highest);
        let steps = (highest / step).ceil().max(1.0);

        let bottom = TOP + LEAST_PLOT_HEIGHT.max(LEGEND_LINE * self.series.len() as f64);
        let log = |blocks: u64| (blocks.max(1) as f64).ln();
        let [least, most] = [sizes.first(), sizes.last()].map(|end| log(end.copied().unwrap_or(1)));
        let x = |blocks: u64| {
            let along = if most > least {
                (log(blocks) - least) / (most - least)
            } else {
                0.5
            };
            short(LEFT + along * (RIGHT - LEFT))
        };
        let y = |value: f64| short(bottom - value / (steps * step) * (bottom - TOP));
        sizes.dedup_by(|next, labelled| x(*next) - x(*labelled) < SIZE_LABEL_WIDTH);

        html! {
            h2 { (self.title) }
            div.wide {
                svg viewBox={ "0 0 " (WIDTH) " " (bottom + AXIS_HEIGHT) } role="img" aria-label=(self.title) {
                    @for value in (0..=steps as u32).map(|nth| short(f64::from(nth) * step)) {
                        line.grid x1=(LEFT) x2=(RIGHT) y1=(y(value)) y2=(y(value)) {}
                        text.tick x=(LEFT - 8.0) y=(y(value) + 4.0) text-anchor="end" { (value) }
                    }
                    @for &blocks in &sizes {
                        line.grid x1=(x(blocks)) x2=(x(blocks)) y1=(TOP) y2=(bottom + 4.0) {}
                        text x=(x(blocks)) y=(bottom + 20.0) text-anchor="middle" {
                            (Size(blocks.saturating_mul(self.block_bytes)).to_string())
                        }
                        text.tick x=(x(blocks)) y=(bottom + 36.0) text-anchor="middle" { (blocks) " blocks" }
                    }
                    @for (nth, series) in self.series.iter().enumerate() {
                        (curve(nth, series, |blocks, value| (x(blocks), y(value))))
                    }
                }
            }
        }
    }
}

fn curve(nth: usize, series: &Series<'_>, place: impl Fn(u64, f64) -> (f64, f64)) -> Markup {
    let places = Vec::from_iter(
        series
            .points
            .iter()
            .map(|&(blocks, value)| place(blocks, value)),
    );
    let path = Vec::from_iter(places.iter().map(|(x, y)| format!("{x},{y}"))).join(" ");
    let (colour, dashes) = match series.is_bound {
        true => ("var(--text)".to_owned(), "6 4"),
        false => (
            format!("var(--series-{})", nth % COLOURS),
            DASHES[nth / COLOURS % DASHES.len()],
        ),
    };
    let legend = TOP + LEGEND_LINE * (nth as f64 + 0.3);
    html! {
        g.series style={ "color: " (colour) } stroke-dasharray=(dashes) {
            polyline points=(path) { title { (series.name) } }
            @for ((blocks, value), (x, y)) in series.points.iter().zip(&places) {
                circle cx=(x) cy=(y) r="3" {
                    title { (series.name) " at " (blocks) " blocks: " (format!("{value:.1}")) }
                }
            }
            line x1=(RIGHT + 20.0) x2=(RIGHT + 48.0) y1=(legend) y2=(legend) {}
            text x=(RIGHT + 54.0) y=(legend + 4.0) { (series.name) }
        }
    }
}
