//! How the level is divided between its clients (MC², section 3.2).

use crate::ClientId;
use crate::books::{Links, List, check};

#[derive(Clone, Copy, Default)]
struct Account {
    joined: bool,
    share: u32,
    held: u32,
}

impl Account {
    /// It used space that lay idle, and owes it to the clients that are below their share.
    fn is_overdrawn(self) -> bool {
        self.held > self.share
    }
}

pub struct Shares {
    capacity: u32,
    accounts: Vec<Account>,
    overdrawn: List,
    links: Links,
}

impl Shares {
    pub fn new(capacity: u32) -> Self {
        Self {
            capacity,
            accounts: Vec::new(),
            overdrawn: List::default(),
            links: Links::default(),
        }
    }

    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    pub fn has_joined(&self, client: ClientId) -> bool {
        self.account(client).joined
    }

    pub fn share(&self, client: ClientId) -> u32 {
        self.account(client).share
    }

    pub fn held(&self, client: ClientId) -> u32 {
        self.account(client).held
    }

    /// Gives the newcomer an equal share, to which the others contribute in proportion.
    pub fn join(&mut self, client: ClientId) {
        let others = self.members();
        let clients = others.len() as u32 + 1;
        let mut share = self.capacity;
        for other in others {
            self.update(other, |account| account.share -= account.share / clients);
            share -= self.share(other);
        }
        self.update(client, |own| (own.joined, own.share) = (true, share));
    }

    pub fn leave(&mut self, client: ClientId) {
        let mut left = self.share(client);
        self.update(client, |own| (own.joined, own.share) = (false, 0));
        for (still_to_come, heir) in self.members().into_iter().enumerate().rev() {
            let part = left / (still_to_come as u32 + 1);
            self.update(heir, |account| account.share += part);
            left -= part;
        }
    }

    /// If the client is below its share, a client that is above its own.
    #[inline(always)]
    pub fn debtor_of(&self, client: ClientId) -> Option<ClientId> {
        let owed = self.held(client) < self.share(client);
        self.overdrawn.coldest().filter(|_| owed).map(ClientId)
    }

    /// Notes that `taker` is about to get one of `victim`'s buffers. Unless that only settles a
    /// debt, the share goes with the buffer.
    pub fn take(&mut self, victim: ClientId, taker: ClientId) {
        if self.debtor_of(taker) == Some(victim) {
            self.links.make_hottest(&mut self.overdrawn, victim.0);
        } else if self.share(victim) > 0 {
            self.update(victim, |account| account.share -= 1);
            self.update(taker, |account| account.share += 1);
        }
    }

    pub fn charge(&mut self, client: ClientId) {
        self.update(client, |account| account.held += 1);
    }

    pub fn refund(&mut self, client: ClientId) {
        self.update(client, |account| account.held -= 1);
    }

    pub fn validate(&self) -> Result<(), String> {
        self.links.validate(&self.overdrawn)?;
        let total: u32 = self.accounts.iter().map(|account| account.share).sum();
        check(
            total == self.capacity || self.members().is_empty(),
            "the shares add up to the level",
        )?;
        let mut listed: Vec<u32> = self.links.iter(&self.overdrawn).collect();
        listed.sort_unstable();
        let overdrawn = (0..).zip(&self.accounts).filter(|(_, a)| a.is_overdrawn());
        check(overdrawn.map(|(id, _)| id).eq(listed), "debts are listed")
    }

    fn account(&self, client: ClientId) -> Account {
        let account = self.accounts.get(client.index());
        account.copied().unwrap_or_default()
    }

    fn members(&self) -> Vec<ClientId> {
        let clients = (0..self.accounts.len() as u32).map(ClientId);
        clients.filter(|&client| self.has_joined(client)).collect()
    }

    #[inline(always)]
    fn update(&mut self, client: ClientId, change: impl FnOnce(&mut Account)) {
        if self.accounts.len() <= client.index() {
            self.accounts.resize(client.index() + 1, Account::default());
        }
        let account = &mut self.accounts[client.index()];
        let was_overdrawn = account.is_overdrawn();
        change(account);
        match (was_overdrawn, account.is_overdrawn()) {
            (false, true) => self.links.push_hot(&mut self.overdrawn, client.0),
            (true, false) => self.links.remove(&mut self.overdrawn, client.0),
            _ => {}
        }
    }
}
