//! The policies by name.

use std::fmt;
use std::str::FromStr;

use crate::clic::Clic;
use crate::clock_pg::ClockPg;
use crate::demote::Demote;
use crate::global_mq::GlobalMq;
use crate::inclusive::{
    Arc, Clock, DemoteAdapt, DemoteSlru, EXPONENTIAL, Inclusive, Lru, Mq, Replacer, S3Fifo, TwoQ,
    UNIFORM, WTinyLfu,
};
use crate::karma::Karma;
use crate::lru_sp::LruSp;
use crate::mc2::Mc2;
use crate::mc2_plus::Mc2Plus;
use crate::promote::Promote;
use crate::tq::Tq;
use crate::{ClicOptions, Policy, Seat, ulc};

macro_rules! names {
    ($($policy:ident = $name:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum PolicyName {
            $($policy,)+
        }

        impl PolicyName {
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$policy),+];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$policy => $name,)+
                }
            }
        }
    };
}

names! {
    Mc2Plus = "mc2-plus",
    Mc2 = "mc2",
    Karma = "karma",
    Demote = "demote",
    DemoteLru = "demote-lru",
    DemoteSlru = "demote-slru",
    DemoteAdaptUni = "demote-adapt-uni",
    DemoteAdaptExp = "demote-adapt-exp",
    GlobalMq = "global-mq",
    Ulc = "ulc",
    Promote = "promote",
    Clic = "clic",
    Tq = "tq",
    LruSp = "lru-sp",
    Lru = "lru",
    Clock = "clock",
    ClockPg = "clock-pg",
    TwoQ = "2q",
    Mq = "mq",
    Arc = "arc",
    S3Fifo = "s3-fifo",
    WTinyLfu = "w-tinylfu",
}

#[derive(Debug, thiserror::Error)]
#[error("the policies are {}", PolicyName::list())]
pub struct UnknownPolicy;

fn inclusive<R: Replacer + 'static>(seat: Seat) -> Box<dyn Policy> {
    Box::new(Inclusive::<R>::new(seat))
}

impl PolicyName {
    pub fn list() -> String {
        Self::ALL.map(Self::as_str).join(", ")
    }

    /// An empty level.
    pub fn build(self, seat: Seat, clic: ClicOptions) -> Box<dyn Policy> {
        match self.at(seat) {
            Self::Mc2Plus => Box::new(Mc2Plus::new(seat)),
            Self::Mc2 => Box::new(Mc2::new(seat)),
            Self::Karma => Box::new(Karma::new(seat)),
            Self::Demote => Box::new(Demote::new(seat)),
            Self::DemoteLru => inclusive::<Lru<true>>(seat),
            Self::DemoteSlru => inclusive::<DemoteSlru>(seat),
            Self::DemoteAdaptUni => inclusive::<DemoteAdapt<UNIFORM>>(seat),
            Self::DemoteAdaptExp => inclusive::<DemoteAdapt<EXPONENTIAL>>(seat),
            Self::GlobalMq => Box::new(GlobalMq::new(seat)),
            Self::Ulc if self.directs(seat) => Box::new(ulc::Client::new(seat)),
            Self::Ulc => Box::new(ulc::Server::new(seat)),
            Self::Promote => Box::new(Promote::new(seat)),
            Self::Clic => Box::new(Clic::new(seat, clic)),
            Self::Tq => Box::new(Tq::new(seat)),
            Self::LruSp => Box::new(LruSp::new(seat)),
            Self::Lru => inclusive::<Lru<false>>(seat),
            Self::Clock => inclusive::<Clock>(seat),
            Self::ClockPg => Box::new(ClockPg::new(seat)),
            Self::TwoQ => inclusive::<TwoQ>(seat),
            Self::Mq => inclusive::<Mq>(seat),
            Self::Arc => inclusive::<Arc>(seat),
            Self::S3Fifo => inclusive::<S3Fifo>(seat),
            Self::WTinyLfu => inclusive::<WTinyLfu>(seat),
        }
    }

    /// Whether a level may ever keep a demoted block. None is sent to one that does not.
    pub fn takes_demotions(self) -> bool {
        use PolicyName::*;
        matches!(self, Mc2Plus | Mc2 | Karma | GlobalMq | Ulc)
            || matches!(
                self,
                Demote | DemoteLru | DemoteSlru | DemoteAdaptUni | DemoteAdaptExp
            )
    }

    pub fn keeps_bounds(self) -> bool {
        self == Self::Mc2Plus
    }

    /// Whether it can change its capacity in place.
    pub fn resizes(self) -> bool {
        self == Self::Mc2Plus
    }

    /// Whether its levels tell each other more than requests: tags, notices, lives or sizes.
    pub(crate) fn uses_tags(self) -> bool {
        matches!(
            self,
            Self::GlobalMq | Self::Ulc | Self::Promote | Self::Mc2Plus
        )
    }

    /// Whether the level decides for those below it, so that their own wants do not count.
    pub fn directs(self, seat: Seat) -> bool {
        self == Self::Ulc && !seat.follows && (seat.level == 1 || !seat.is_last)
    }

    /// A policy that its paper puts at one level has LRU at the others.
    fn at(self, seat: Seat) -> Self {
        use PolicyName::*;
        match self {
            DemoteSlru | DemoteAdaptUni | DemoteAdaptExp | Clic | Tq if seat.is_client() => Lru,
            LruSp if seat.follows => Lru,
            policy => policy,
        }
    }
}

impl FromStr for PolicyName {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        let mut policies = Self::ALL.into_iter();
        let found = policies.find(|policy| policy.as_str().eq_ignore_ascii_case(name));
        found.ok_or(UnknownPolicy)
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
