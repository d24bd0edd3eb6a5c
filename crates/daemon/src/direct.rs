//! Who is given a level's memory to read.

use std::os::fd::BorrowedFd;

use mlcache_protocol::{Header, Kind, PoolInfo};
use zerocopy::IntoBytes;

use crate::{Caller, Reply};

/// Whoever has the memory can read every page, where a request must name a page's digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DirectReads {
    /// Instances that run as this daemon's user, who could read its memory anyway
    Owner,
    /// Every instance on the socket
    All,
    Off,
}

impl DirectReads {
    pub fn admits(self, caller: Caller<'_>) -> bool {
        match (self, caller) {
            (Self::Owner, Caller::Local { is_owner }) => is_owner,
            (Self::All, Caller::Local { .. }) => true,
            _ => false,
        }
    }
}

/// Answers [`Kind::GetPool`].
pub fn give_pool(request: Header, reply: &mut Reply<'_>, pool: Option<(PoolInfo, BorrowedFd<'_>)>) {
    let (header, mut frame) = (request.reply(Kind::Pool), Vec::new());
    let Some((info, file)) = pool else {
        return header.write(reply, &[]);
    };
    header.write(&mut frame, info.as_bytes());
    reply.send_with_file(&frame, file);
}
