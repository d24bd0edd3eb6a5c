//! The policies by name.

use std::fmt;
use std::str::FromStr;

use crate::Policy;
use crate::demote::Demote;
use crate::lru::Lru;
use crate::mc2::Mc2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyName {
    Mc2,
    Lru,
    Demote,
}

#[derive(Debug, thiserror::Error)]
#[error("the policies are {}", PolicyName::ALL.map(PolicyName::as_str).join(", "))]
pub struct UnknownPolicy;

impl PolicyName {
    pub const ALL: [Self; 3] = [Self::Mc2, Self::Lru, Self::Demote];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Mc2 => "mc2",
            Self::Lru => "lru",
            Self::Demote => "demote",
        }
    }

    /// An empty level of `capacity` blocks.
    pub fn build(self, capacity: u32) -> Box<dyn Policy> {
        match self {
            Self::Mc2 => Box::new(Mc2::new(capacity)),
            Self::Lru => Box::new(Lru::new(capacity)),
            Self::Demote => Box::new(Demote::new(capacity)),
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
