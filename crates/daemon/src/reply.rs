//! The reply to one frame. What a session appends to it is sent once the session has returned.

use std::io::IoSlice;
use std::ops::{Deref, DerefMut};
use std::os::fd::BorrowedFd;

use tokio::task::JoinSet;

use crate::buffers;
use crate::peer::Peer;

pub struct Reply<'a> {
    pub(crate) bytes: &'a mut Vec<u8>,
    /// `None` under TLS.
    pub(crate) peer: Option<&'a Peer>,
    /// The bytes that have gone already.
    pub(crate) sent: usize,
    pub(crate) deferred: &'a mut JoinSet<Vec<u8>>,
}

impl Reply<'_> {
    /// Not while the connection has too many replies in the making.
    pub fn can_defer(&self) -> bool {
        const MAX_DEFERRED: usize = 64;
        self.deferred.len() < MAX_DEFERRED
    }

    /// Sends the frame once it has been made. Meanwhile, the connection's next frames are answered.
    pub fn defer(&mut self, frame: impl Future<Output = Vec<u8>> + Send + 'static) {
        self.deferred.spawn(frame);
    }

    /// Sends a whole frame from where its parts lie. Only what the socket does not take at once is copied.
    pub fn send_parts(&mut self, mut parts: &mut [IoSlice<'_>]) {
        // Sending the rest will meet any error again.
        self.sent = self
            .peer
            .and_then(|peer| peer.send_now(parts, None).ok())
            .unwrap_or(0);
        IoSlice::advance_slices(&mut parts, self.sent);
        buffers::make_room(self.bytes, parts.iter().map(|part| part.len()).sum());
        parts
            .iter()
            .for_each(|part| self.bytes.extend_from_slice(part));
    }

    /// Sends a whole frame with a descriptor. If the socket is full, the frame goes without.
    pub fn send_with_file(&mut self, frame: &[u8], file: BorrowedFd<'_>) {
        let sent = self
            .peer
            .and_then(|peer| peer.send_now(&[IoSlice::new(frame)], Some(file)).ok());
        self.bytes.extend_from_slice(&frame[sent.unwrap_or(0)..]);
    }
}

impl Deref for Reply<'_> {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        self.bytes
    }
}

impl DerefMut for Reply<'_> {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        self.bytes
    }
}
