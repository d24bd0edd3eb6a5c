//! The set-ups that are compared.

use std::fmt;

use mlcache_policy::PolicyName;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// No extension; a quarter of the memory is `shared_buffers`, and the OS cache has the rest.
    StockQuarter,
    /// No extension; nearly all the memory is `shared_buffers`.
    StockMost,
    Tier(PolicyName),
    /// No extension, and no limit on memory or reads.
    AllInRam,
}

impl Contender {
    pub const STOCK: [Self; 2] = [Self::StockQuarter, Self::StockMost];
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::StockQuarter => "stock, 25% buffers",
            Self::StockMost => "stock, most buffers",
            Self::Tier(policy) => policy.as_str(),
            Self::AllInRam => "all in RAM",
        })
    }
}
