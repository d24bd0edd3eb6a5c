//! What runs at the levels of one simulated hierarchy.

use std::fmt;
use std::str::FromStr;

use mlcache_policy::PolicyName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contender {
    /// A policy for each level from the top, written `lru+arc`. The last goes on to the bottom.
    Online(Vec<PolicyName>),
    /// Belady's OPT at each level, on the misses of the one above.
    Opt,
    /// Gill's bound, which no policy can beat.
    Bound,
}

impl Contender {
    /// What costs are relative to.
    pub fn lru() -> Self {
        PolicyName::Lru.into()
    }

    pub fn all() -> impl Iterator<Item = Self> {
        let online = PolicyName::ALL.into_iter().map(Self::from);
        online.chain([Self::Opt, Self::Bound])
    }
}

impl From<PolicyName> for Contender {
    fn from(policy: PolicyName) -> Self {
        Self::Online(vec![policy])
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let policy = |name: &str| {
            name.trim().parse().map_err(|error| {
                format!("{name:?} is unknown; {error}, which + joins level by level; and opt, bound and all")
            })
        };
        match text.trim().to_lowercase().as_str() {
            "opt" => Ok(Self::Opt),
            "bound" => Ok(Self::Bound),
            _ => text
                .split('+')
                .map(policy)
                .collect::<Result<_, _>>()
                .map(Self::Online),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Online(policies) => f.write_str(
                &Vec::from_iter(policies.iter().map(|policy| policy.as_str())).join("+"),
            ),
            Self::Opt => f.write_str("opt"),
            Self::Bound => f.write_str("bound"),
        }
    }
}
