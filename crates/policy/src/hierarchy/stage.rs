//! Many requests at once. Where levels exchange no tags, nothing that one does depends on those below,
//! so each can work through a whole batch in one tight loop, and leave the next a batch of its own.

use super::{Hierarchy, Tally};
use crate::{Arrival, BlockId, Lookup, Policy, ReadMode, Request, Stored};

/// A read of some mode, or else a demotion.
#[derive(Clone, Copy)]
pub struct Step(Request, Option<ReadMode>);

/// One cache's surroundings while it works through its steps.
pub struct Stage<'a> {
    level: usize,
    /// A level below takes demotions.
    demotes: bool,
    reserved: Option<&'a mut Option<BlockId>>,
    tally: &'a mut Tally,
    below: &'a mut Vec<Step>,
}

impl Stage<'_> {
    /// [`Policy::serve`] has a copy of this for each policy.
    #[inline(always)]
    pub(crate) fn run(&mut self, policy: &mut (impl Policy + ?Sized), steps: &[Step]) {
        for &Step(request, mode) in steps {
            let stored = match mode {
                Some(mode) => self.read(policy, request, mode),
                None => self.demote(policy, request),
            };
            if self.demotes
                && let Stored::Placed {
                    demote: Some(victim),
                    ..
                } = stored
            {
                self.below.push(Step(victim, None));
            }
        }
    }

    #[inline(always)]
    fn read(
        &mut self,
        policy: &mut (impl Policy + ?Sized),
        request: Request,
        mode: ReadMode,
    ) -> Stored {
        let is_reserved = self.reserved.as_deref() == Some(&Some(request.block));
        let lookup = (!is_reserved).then(|| policy.read(request, mode));
        let Some(miss) = lookup.filter(|lookup| !matches!(lookup, Lookup::Hit(_))) else {
            self.tally.of(request.client).count_read(Some(self.level));
            return Stored::Present;
        };
        let stored = match miss.is_wanted() {
            true => policy.store(request, Arrival::Fill(mode)),
            false => Stored::Refused,
        };
        if !miss.is_wanted()
            && let Some(reserved) = &mut self.reserved
        {
            **reserved = Some(request.block);
        }
        self.below.push(Step(request, Some(miss.mode_below(mode))));
        stored
    }

    #[inline(always)]
    fn demote(&mut self, policy: &mut (impl Policy + ?Sized), request: Request) -> Stored {
        let stored = policy.store(request, Arrival::Demote);
        let goes_on = self.demotes && matches!(stored, Stored::Refused);
        if goes_on {
            self.below.push(Step(request, None));
        }
        let is_aborted = !goes_on && !matches!(stored, Stored::Placed { .. });
        self.tally
            .of(request.client)
            .count_demotion(self.level, is_aborted);
        stored
    }
}

impl Hierarchy {
    /// Has the effect of [`Self::access`] on each in turn.
    pub fn access_all(&mut self, requests: impl Iterator<Item = Request>) {
        if self.uses_tags {
            return requests.for_each(|request| _ = self.access(request));
        }
        let [mut steps, mut below] = std::mem::take(&mut self.batches);
        steps.extend(requests.map(|request| Step(request, Some(ReadMode::ReadSave))));
        for level in 0..self.plan.levels.len() {
            let is_private = level == 0 && !self.lower.is_empty();
            let mut rest = &steps[..];
            while let Some(&Step(Request { client, .. }, _)) = rest.first() {
                let other =
                    is_private.then(|| rest.iter().position(|step| step.0.client != client));
                let own = rest
                    .split_off(..other.flatten().unwrap_or(rest.len()))
                    .unwrap_or_default();
                let (policy, reserved) = match level.checked_sub(1) {
                    Some(lower) => (&mut self.lower[lower], None),
                    None => {
                        let index = self.first_index(client);
                        let first = &mut self.first[index];
                        (
                            &mut first.policy,
                            self.reserves_a_buffer.then_some(&mut first.reserved),
                        )
                    }
                };
                let stage = Stage {
                    level,
                    demotes: level + 1 < self.demotable_levels,
                    reserved,
                    tally: &mut self.tally,
                    below: &mut below,
                };
                policy.serve(own, stage);
            }
            steps.clear();
            std::mem::swap(&mut steps, &mut below);
        }
        for Step(request, _) in steps.drain(..) {
            self.tally.of(request.client).count_read(None);
        }
        self.batches = [steps, below];
    }
}
