//! The instances that use a level, and the policy's dense ids for them.

use foldhash::HashMap;
use mlcache_policy::ClientId;
use mlcache_protocol::{Counters, InstanceId, MAX_INSTANCES};

/// A running instance reports every second.
const SECONDS_UNTIL_GONE: u32 = 15;

/// Of all instances together. Each takes memory, and time in every second.
const MAX_RANGES: usize = 1 << 17;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the cache already serves its limit of {MAX_INSTANCES} instances")]
    TooManyInstances,
    #[error(
        "the cache's instances would have hints for more than its limit of {MAX_RANGES} ranges"
    )]
    TooManyRanges,
}

#[derive(Default)]
pub struct Instance {
    pub id: InstanceId,
    /// The name and the counters of its last report.
    pub reported: Option<(String, Counters)>,
    pub writes_by_cause: [u64; 4],
    hints: usize,
    silent_seconds: u32,
}

#[derive(Default)]
pub struct Instances {
    clients: HashMap<InstanceId, ClientId>,
    slots: slab::Slab<Instance>,
}

impl Instances {
    /// Finds or adds an instance that has just been heard from.
    pub fn heard(&mut self, id: InstanceId) -> Result<(ClientId, &mut Instance), Refusal> {
        let client = match self.clients.get(&id) {
            Some(&client) => client,
            None if self.slots.len() >= MAX_INSTANCES => return Err(Refusal::TooManyInstances),
            None => {
                let instance = Instance {
                    id,
                    ..Instance::default()
                };
                let client = ClientId(self.slots.insert(instance) as u32);
                self.clients.insert(id, client);
                client
            }
        };
        let instance = &mut self.slots[client.index()];
        instance.silent_seconds = 0;
        Ok((client, instance))
    }

    /// The same, for a report with this many hints.
    pub fn reporting(
        &mut self,
        id: InstanceId,
        hints: usize,
    ) -> Result<(ClientId, &mut Instance), Refusal> {
        let others = self.iter().filter(|(_, other)| other.id != id);
        if others.map(|(_, other)| other.hints).sum::<usize>() + hints > MAX_RANGES {
            return Err(Refusal::TooManyRanges);
        }
        let (client, instance) = self.heard(id)?;
        instance.hints = hints;
        Ok((client, instance))
    }

    pub fn id(&self, client: ClientId) -> Option<InstanceId> {
        self.slots.get(client.index()).map(|instance| instance.id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientId, &Instance)> {
        let slots = self.slots.iter();
        slots.map(|(index, instance)| (ClientId(index as u32), instance))
    }

    /// Counts a second, and removes the instances that have been silent for too long.
    pub fn tick(&mut self, mut gone: impl FnMut(ClientId)) {
        self.slots.retain(|index, instance| {
            instance.silent_seconds += 1;
            let present = instance.silent_seconds < SECONDS_UNTIL_GONE;
            if !present {
                self.clients.remove(&instance.id);
                gone(ClientId(index as u32));
            }
            present
        });
    }
}
