//! Sits between an instance and its proxy, and tampers with their frames.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;

use mlcache_protocol::{Frame, HEADER_BYTES, Header, InstanceId, Kind, PAGE_BYTES, Status};

use crate::Tier;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tampering {
    #[default]
    None,
    /// Demotions and fills are kept for [`Tap::take_delayed`].
    DelayPages,
    /// One bit is flipped in the first page of each answer.
    CorruptHits,
}

#[derive(Default)]
struct State {
    tampering: Tampering,
    delayed: Vec<u8>,
    answers: usize,
}

pub struct Tap {
    pub socket: String,
    proxy: PathBuf,
    state: Arc<Mutex<State>>,
}

impl Tap {
    pub fn new(tier: &Tier) -> Self {
        let socket = tier.sandbox.path().join("tap.sock");
        let listener = UnixListener::bind(&socket).unwrap();
        fs::set_permissions(&socket, Permissions::from_mode(0o666)).unwrap();
        let tap = Self {
            socket: socket.to_str().unwrap().to_owned(),
            proxy: tier.proxy.socket().to_owned(),
            state: Arc::default(),
        };
        let (proxy, state) = (tap.proxy.clone(), tap.state.clone());
        thread::spawn(move || -> io::Result<()> {
            loop {
                let (near, far) = (listener.accept()?.0, UnixStream::connect(&proxy)?);
                for (from, to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                    let state = state.clone();
                    thread::spawn(move || {
                        forward(&from, &to, &state).or(to.shutdown(Shutdown::Both))
                    });
                }
            }
        });
        tap
    }

    pub fn tamper(&self, tampering: Tampering) {
        self.state.lock().unwrap().tampering = tampering;
    }

    /// The round trips for pages so far.
    pub fn answers(&self) -> usize {
        self.state.lock().unwrap().answers
    }

    pub fn delayed_pages(&self) -> usize {
        self.state.lock().unwrap().delayed.len() / PAGE_BYTES
    }

    pub fn take_delayed(&self) -> Vec<u8> {
        std::mem::take(&mut self.state.lock().unwrap().delayed)
    }

    /// Returns the blocks that the server holds once it has handled these frames.
    pub fn deliver(&self, frames: &[u8]) -> u32 {
        let status = Header {
            kind: Kind::GetStatus,
            request: 1,
            instance: InstanceId::default(),
        };
        let mut proxy = UnixStream::connect(&self.proxy).unwrap();
        proxy
            .write_all(&[frames, &status.encode(0)].concat())
            .unwrap();
        let (header, body) = &read_frame(&proxy).unwrap();
        let reply = Frame {
            header: *header,
            body,
        };
        reply.message::<Status>().unwrap().cached_blocks
    }
}

fn forward(from: &UnixStream, mut to: &UnixStream, state: &Mutex<State>) -> io::Result<()> {
    loop {
        let (header, mut body) = read_frame(from)?;
        let mut frame = Vec::new();
        {
            let mut state = state.lock().unwrap();
            state.answers += usize::from(header.kind == Kind::Answers);
            match (state.tampering, header.kind) {
                (Tampering::DelayPages, Kind::Store) => header.write(&mut state.delayed, &body),
                (Tampering::CorruptHits, Kind::Answers) if body.len() > PAGE_BYTES => {
                    body[PAGE_BYTES - 100] ^= 1;
                    header.write(&mut frame, &body);
                }
                _ => header.write(&mut frame, &body),
            }
        }
        to.write_all(&frame)?;
    }
}

fn read_frame(mut stream: &UnixStream) -> io::Result<(Header, Vec<u8>)> {
    let mut head = [0; HEADER_BYTES];
    stream.read_exact(&mut head)?;
    let (header, bytes) = Header::decode(&head).map_err(io::Error::other)?;
    let mut body = vec![0; bytes];
    stream.read_exact(&mut body)?;
    Ok((header, body))
}
