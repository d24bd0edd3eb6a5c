//! The queries' substitution parameters (TPC-H, clause 2.4).

use std::ops::RangeInclusive;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, index};
use tpchgen::distribution::{Distribution, Distributions};

struct Dice<'a>(&'a mut StdRng);

impl Dice<'_> {
    fn number(&mut self, range: RangeInclusive<i32>) -> String {
        self.0.random_range(range).to_string()
    }

    fn distinct_numbers(&mut self, range: RangeInclusive<usize>, count: usize) -> Vec<String> {
        let picked = index::sample(self.0, range.end() - range.start() + 1, count);
        picked
            .iter()
            .map(|n| (range.start() + n).to_string())
            .collect()
    }

    fn distinct(&mut self, values: &[&str], count: usize) -> Vec<String> {
        values
            .sample(self.0, count)
            .map(|&value| value.to_owned())
            .collect()
    }

    fn one(&mut self, values: &Distribution) -> String {
        self.distinct(values.get_values(), 1).concat()
    }

    fn brand(&mut self) -> String {
        format!("Brand#{}{}", self.number(1..=5), self.number(1..=5))
    }

    fn year(&mut self) -> String {
        format!("{}-01-01", self.number(1993..=1997))
    }

    /// The first day of a month, counted from January 1993 as 0.
    fn month(&mut self, range: RangeInclusive<i32>) -> String {
        let month = self.0.random_range(range);
        format!("{}-{:02}-01", 1993 + month / 12, month % 12 + 1)
    }
}

/// The values of :1, :2 and so on.
pub fn draw(query: i32, scale: f64, random: &mut StdRng) -> Vec<String> {
    let (all, mut dice) = (Distributions::static_default(), Dice(random));
    let part_type = dice.one(all.part_types());
    let (type_start, type_end) = part_type.rsplit_once(' ').unwrap_or_default();
    match query {
        1 => vec![dice.number(60..=120)],
        2 => vec![
            dice.number(1..=50),
            type_end.to_owned(),
            dice.one(all.regions()),
        ],
        3 => vec![
            dice.one(all.market_segments()),
            format!("1995-03-{:0>2}", dice.number(1..=31)),
        ],
        4 | 15 => vec![dice.month(0..=57)],
        5 => vec![dice.one(all.regions()), dice.year()],
        6 => vec![
            dice.year(),
            format!("0.0{}", dice.number(2..=9)),
            dice.number(24..=25),
        ],
        7 => dice.distinct(all.nations().get_values(), 2),
        8 => {
            let nation = dice.0.random_range(0..all.nations().size());
            // A nation's running weight is the key of its region.
            let region = all
                .regions()
                .get_value(all.nations().get_weight(nation) as usize);
            vec![
                all.nations().get_value(nation).to_owned(),
                region.to_owned(),
                part_type,
            ]
        }
        9 => vec![dice.one(all.part_colors())],
        10 => vec![dice.month(1..=24)],
        11 => vec![dice.one(all.nations()), format!("{:.12}", 0.0001 / scale)],
        12 => [
            dice.distinct(all.ship_modes().get_values(), 2),
            vec![dice.year()],
        ]
        .concat(),
        13 => [
            dice.distinct(&["special", "pending", "unusual", "express"], 1),
            dice.distinct(&["packages", "requests", "accounts", "deposits"], 1),
        ]
        .concat(),
        14 => vec![dice.month(0..=59)],
        16 => [
            vec![dice.brand(), type_start.to_owned()],
            dice.distinct_numbers(1..=50, 8),
        ]
        .concat(),
        17 => vec![dice.brand(), dice.one(all.part_containers())],
        18 => vec![dice.number(312..=315)],
        19 => vec![
            dice.brand(),
            dice.brand(),
            dice.brand(),
            dice.number(1..=10),
            dice.number(10..=20),
            dice.number(20..=30),
        ],
        20 => vec![
            dice.one(all.part_colors()),
            dice.year(),
            dice.one(all.nations()),
        ],
        21 => vec![dice.one(all.nations())],
        _ => dice.distinct_numbers(10..=34, 7),
    }
}
