//! The policies by name.

use std::fmt;
use std::str::FromStr;

use crate::Policy;
use crate::demote::Demote;
use crate::inclusive::{Arc, Clock, Inclusive, Lru, Mq, S3Fifo, TwoQ};
use crate::mc2::Mc2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyName {
    Mc2,
    Lru,
    Demote,
    Clock,
    TwoQ,
    Mq,
    Arc,
    S3Fifo,
}

#[derive(Debug, thiserror::Error)]
#[error("the policies are {}", PolicyName::ALL.map(PolicyName::as_str).join(", "))]
pub struct UnknownPolicy;

impl PolicyName {
    pub const ALL: [Self; 8] = [
        Self::Mc2,
        Self::Lru,
        Self::Demote,
        Self::Clock,
        Self::TwoQ,
        Self::Mq,
        Self::Arc,
        Self::S3Fifo,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Mc2 => "mc2",
            Self::Lru => "lru",
            Self::Demote => "demote",
            Self::Clock => "clock",
            Self::TwoQ => "2q",
            Self::Mq => "mq",
            Self::Arc => "arc",
            Self::S3Fifo => "s3-fifo",
        }
    }

    /// An empty level of `capacity` blocks.
    pub fn build(self, capacity: u32) -> Box<dyn Policy> {
        match self {
            Self::Mc2 => Box::new(Mc2::new(capacity)),
            Self::Lru => Box::new(Inclusive::<Lru>::new(capacity)),
            Self::Demote => Box::new(Demote::new(capacity)),
            Self::Clock => Box::new(Inclusive::<Clock>::new(capacity)),
            Self::TwoQ => Box::new(Inclusive::<TwoQ>::new(capacity)),
            Self::Mq => Box::new(Inclusive::<Mq>::new(capacity)),
            Self::Arc => Box::new(Inclusive::<Arc>::new(capacity)),
            Self::S3Fifo => Box::new(Inclusive::<S3Fifo>::new(capacity)),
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
