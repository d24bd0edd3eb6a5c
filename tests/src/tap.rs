//! Sits between an instance and its proxy, and tampers with their frames.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use mlcache_protocol::{
    Frame, HEADER_BYTES, Header, InstanceId, Kind, Notice, PAGE_BYTES, ReadItem, Status,
};
use zerocopy::IntoBytes;

use crate::Tier;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tampering {
    #[default]
    None,
    /// Demotions and fills are kept for [`Tap::take_delayed`].
    DelayPages,
    /// One bit is flipped in the first page of each answer.
    CorruptHits,
    /// Of each 8 blocks, those miss whose bits are set in the number of those 8.
    MissInEveryPattern,
    /// Until the tampering changes.
    HoldAnswers,
    /// Half of each body never comes.
    CutAnswers,
    RefuseReads,
    /// The answer before it comes again.
    PreviousAnswer,
    /// The same, under this answer's header.
    PreviousPages,
}

#[derive(Default)]
struct State {
    tampering: Tampering,
    delayed: Vec<u8>,
    answers: usize,
    held: usize,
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
                let (near, Ok(far)) = (listener.accept()?.0, UnixStream::connect(&proxy)) else {
                    continue;
                };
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

    pub fn held_answers(&self) -> usize {
        self.state.lock().unwrap().held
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
    let mut previous: Option<(Header, Vec<u8>)> = None;
    loop {
        let (header, mut body) = read_frame(from)?;
        let mut frame = Vec::new();
        let tampering = {
            let mut state = state.lock().unwrap();
            state.answers += usize::from(header.kind == Kind::Answers);
            state.tampering
        };
        match (tampering, header.kind, &previous) {
            (Tampering::DelayPages, Kind::Store, _) => {
                header.write(&mut state.lock().unwrap().delayed, &body)
            }
            (Tampering::CorruptHits, Kind::Answers, _) if body.len() > PAGE_BYTES => {
                body[PAGE_BYTES - 100] ^= 1;
                header.write(&mut frame, &body);
            }
            (Tampering::MissInEveryPattern, Kind::Read, _) => {
                let items: &[ReadItem] = Frame {
                    header,
                    body: &body,
                }
                .items()
                .unwrap();
                let mut items = items.to_vec();
                for page in items.iter_mut().map(|item| &mut item.page) {
                    let block = page.name.block();
                    page.digest.0[0] ^= (block / 8) as u8 >> (block % 8) & 1;
                }
                header.write(&mut frame, items.as_bytes());
            }
            (Tampering::HoldAnswers, Kind::Answers, _) => {
                state.lock().unwrap().held += 1;
                while state.lock().unwrap().tampering == tampering {
                    thread::sleep(Duration::from_millis(5));
                }
                state.lock().unwrap().held -= 1;
                header.write(&mut frame, &body);
            }
            (Tampering::CutAnswers, Kind::Answers, _) => {
                header.write(&mut frame, &body);
                frame.truncate(HEADER_BYTES + body.len() / 2);
            }
            (Tampering::RefuseReads, Kind::Answers, _) => {
                let reason = "no".to_owned();
                header
                    .reply(Kind::Refused)
                    .write_message(&mut frame, &Notice { reason });
            }
            (Tampering::PreviousAnswer, Kind::Answers, Some((old, pages))) => {
                old.write(&mut frame, pages)
            }
            (Tampering::PreviousPages, Kind::Answers, Some((_, pages))) => {
                header.write(&mut frame, pages)
            }
            _ => header.write(&mut frame, &body),
        }
        to.write_all(&frame)?;
        if header.kind == Kind::Answers {
            previous = Some((header, body));
        }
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
