//! Finds room for a block while some client has [`Bounds`].

use super::{Mc2Plus, Use};
use crate::{Bounds, ClientId, Slot};

impl Mc2Plus {
    pub(super) fn room_within_bounds(&mut self, this: Use) -> Option<Slot> {
        let client = this.request.client;
        let (held, bounds) = self.standing(client);
        if held >= bounds.most {
            let (own, gain) = self.worst_of(|_, owner| owner == client)?;
            return self.is_worth(this, gain).then_some(own);
        }
        if let Some(unused) = self.residents.directory.unused_slot() {
            return Some(unused);
        }
        let is_over = |level: &Self, owner: ClientId| {
            let (held, bounds) = level.standing(owner);
            held > bounds.most
        };
        let can_spare = |level: &Self, owner: ClientId| {
            let (held, bounds) = level.standing(owner);
            owner != client && held > bounds.least
        };
        let owed = self
            .worst_of(is_over)
            .or_else(|| (held < bounds.least).then(|| self.worst_of(can_spare))?);
        if let Some((slot, _)) = owed {
            return Some(slot);
        }
        let may_take = |level: &Self, owner: ClientId| owner == client || can_spare(level, owner);
        let usual = self.room_by_gain(this)?;
        if may_take(self, self.residents.directory.owner(usual)) {
            return Some(usual);
        }
        let (slot, gain) = self.worst_of(may_take)?;
        self.is_worth(this, gain).then_some(slot)
    }

    fn standing(&self, client: ClientId) -> (u32, Bounds) {
        let bounds = self.clients.get(client.index()).map(|client| client.bounds);
        (self.residents.held(client), bounds.unwrap_or_default())
    }

    /// The block that gains least, of those in a sample whose owners qualify.
    fn worst_of(&mut self, qualifies: impl Fn(&Self, ClientId) -> bool) -> Option<(Slot, f32)> {
        let slots = self
            .draw()
            .filter(|&slot| qualifies(self, self.residents.directory.owner(slot)));
        slots
            .map(|slot| (slot, self.gain(slot)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }
}
