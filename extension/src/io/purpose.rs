//! Why a block is being read, as far as a file hook can tell.

use mlcache_page_map::Admission;
use mlcache_protocol::{Fork, Part};
use pgrx::pg_sys;

use super::Location;
use super::issuer::Issuer;
use crate::plans;

use crate::shared::RelationState;

/// After this many ascending reads, a reader that nothing else describes counts as a scan.
const SHORTEST_SCAN: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A running plan names the relation, or it needs no hint.
    Planned { through_ring: bool },
    /// One pass that no plan shows: VACUUM, ANALYZE, CLUSTER, an index build or COPY TO.
    Sweep,
    /// At random, and in no plan: TOAST, the indexes under COPY FROM, or a standby's replay.
    Stray,
}

impl Purpose {
    /// `run` is the ascending reads of the file that came just before.
    pub(super) fn of(
        location: &Location,
        run: u32,
        issuer: Issuer,
        relation: Option<&RelationState>,
    ) -> Self {
        let name = location.file.name;
        let through_ring = match issuer.is_other() {
            false => plans::scans_through_ring(name.relation),
            true if issuer.is_sweeping() => None,
            true => relation.and_then(|relation| relation.readers.scan_through_ring()),
        };
        let is_catalog = name.relation.relfilenode < pg_sys::FirstNormalObjectId;
        match through_ring {
            _ if name.fork != Fork::Main => Self::Planned {
                through_ring: false,
            },
            Some(through_ring) => Self::Planned { through_ring },
            None if is_catalog => Self::Planned {
                through_ring: run >= SHORTEST_SCAN,
            },
            None if plans::is_passing_over() && run < SHORTEST_SCAN => {
                match relation
                    .is_some_and(|relation| relation.range(Part::Main).profile.is_planned())
                {
                    true => Self::Planned {
                        through_ring: false,
                    },
                    false => Self::Stray,
                }
            }
            None if issuer.is_sweeping() => Self::Sweep,
            None if plans::is_running() => Self::Stray,
            // It helps with an index build or a VACUUM, which only its leader reports.
            None if issuer.is_parallel_worker() => Self::Sweep,
            None if run >= SHORTEST_SCAN => Self::Sweep,
            // It may be the start of a scan.
            None if run > 0 || location.number() == 0 => Self::Planned {
                through_ring: false,
            },
            None => Self::Stray,
        }
    }

    /// Whose place the block may take in a full page map. `is_wanted` if the tier wants the page.
    pub fn admission(self, is_wanted: bool) -> Admission {
        match self {
            Self::Planned { through_ring: true } if is_wanted => Admission::OverIdle,
            Self::Planned { through_ring: true } | Self::Sweep => Admission::IfRoom,
            Self::Planned { .. } | Self::Stray => Admission::Always,
        }
    }

    /// PostgreSQL will drop the page at once, so the read is a READ-SAVE.
    pub fn is_scan(self) -> bool {
        matches!(self, Self::Planned { through_ring: true } | Self::Sweep)
    }
}
