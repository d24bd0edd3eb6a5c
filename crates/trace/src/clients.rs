//! Gives a trace's clients dense ids, in the order in which they appear.

use foldhash::HashMap;
use mlcache_policy::ClientId;

/// As many as a server takes.
pub const MAX_CLIENTS: usize = 1024;

#[derive(Default)]
pub struct Clients {
    ids: HashMap<Box<[u8]>, ClientId>,
    pub names: Vec<String>,
}

impl Clients {
    pub fn id(&mut self, label: &[u8]) -> Result<ClientId, String> {
        if let Some(&id) = self.ids.get(label) {
            return Ok(id);
        }
        if self.names.len() == MAX_CLIENTS {
            return Err(format!("a trace may have {MAX_CLIENTS} clients at most"));
        }
        let id = ClientId(self.names.len() as u32);
        self.ids.insert(label.into(), id);
        self.names.push(String::from_utf8_lossy(label).into_owned());
        Ok(id)
    }
}
