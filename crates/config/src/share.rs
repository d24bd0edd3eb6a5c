//! An instance's least and greatest part of a cache.

use std::str::FromStr;

#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    /// The instance's name. `*` stands for each that has no share of its own.
    pub instance: String,
    /// From 0 to 1.
    pub least: f64,
    pub most: f64,
}

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected INSTANCE=MIN%..MAX%, such as primary=30%.. or reports=..10%";
        let part = |text: &str, absent: f64| match text.trim() {
            "" => Ok(absent),
            text => {
                let number = text
                    .strip_suffix('%')
                    .and_then(|number| number.trim().parse::<f64>().ok());
                let number =
                    Some(number.ok_or(FORM)?).filter(|number| (0.0..=100.0).contains(number));
                Ok(number.ok_or("a share is from 0% to 100%")? / 100.0)
            }
        };
        let (instance, bounds) = text
            .rsplit_once('=')
            .filter(|(name, _)| !name.trim().is_empty())
            .ok_or(FORM)?;
        let (least, most) = bounds.split_once("..").ok_or(FORM)?;
        let (instance, least, most) = (
            instance.trim().to_owned(),
            part(least, 0.0)?,
            part(most, 1.0)?,
        );
        if least > most {
            return Err("the minimum is above the maximum");
        }
        Ok(Self {
            instance,
            least,
            most,
        })
    }
}

impl Share {
    /// The one that applies to an instance.
    pub fn of<'a>(shares: &'a [Self], instance: &str) -> Option<&'a Self> {
        let named = |name: &str| shares.iter().find(|share| share.instance == name);
        named(instance).or_else(|| named("*"))
    }

    pub fn check_together(shares: &[Self]) -> Result<(), String> {
        const ALL_WITH_ROUNDING: f64 = 1.000_001;
        for (place, share) in shares.iter().enumerate() {
            if shares[..place]
                .iter()
                .any(|earlier| earlier.instance == share.instance)
            {
                return Err(format!("{:?} is given twice", share.instance));
            }
        }
        match shares.iter().map(|share| share.least).sum() {
            ..ALL_WITH_ROUNDING => Ok(()),
            sum => Err(format!("the minimums add up to {:.0}%", sum * 100.0)),
        }
    }
}
