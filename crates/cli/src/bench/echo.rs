//! The least that two hops can cost: blocking loops that pass on as many bytes as a hit moves,
//! over a Unix socket and then TCP, and look at none of them.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::thread;

use mlcache_protocol::{ANSWER_HEAD_BYTES, HEADER_BYTES, PAGE_BYTES, ReadItem};

const REQUEST_BYTES: usize = HEADER_BYTES + size_of::<ReadItem>();
const REPLY_BYTES: usize = HEADER_BYTES + ANSWER_HEAD_BYTES + PAGE_BYTES;

#[derive(Clone, Copy)]
pub enum Hops {
    /// As a proxy and a server are.
    Processes,
    /// Spares the switches between address spaces.
    Threads,
}

/// Its hops end when it is dropped.
pub struct Echo {
    stream: UnixStream,
    buffer: [u8; REPLY_BYTES],
}

impl Echo {
    pub fn start(hops: Hops) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let to_far = TcpStream::connect(listener.local_addr()?)?;
        let (far, _) = listener.accept()?;
        to_far.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let (stream, near) = UnixStream::pair()?;
        match hops {
            Hops::Threads => {
                thread::spawn(move || answer(far));
                thread::spawn(move || relay(near, to_far));
            }
            Hops::Processes => {
                spawn(&[], far.into(), Stdio::null())?;
                spawn(&["--relay"], near.into(), OwnedFd::from(to_far).into())?;
            }
        }
        let buffer = [0; REPLY_BYTES];
        Ok(Self { stream, buffer })
    }

    pub fn round_trip(&mut self) -> io::Result<()> {
        exchange(&mut self.stream, &mut self.buffer)
    }
}

fn spawn(flags: &[&str], caller: OwnedFd, onward: Stdio) -> io::Result<()> {
    let mut hop = Command::new(std::env::current_exe()?);
    hop.args(["bench", "echo-hop"]).args(flags).env_clear();
    let mut hop = hop
        .stdin(caller)
        .stdout(onward)
        .stderr(Stdio::null())
        .spawn()?;
    thread::spawn(move || hop.wait());
    Ok(())
}

/// One hop as a process. Its caller is on standard input, and the next hop on standard output.
pub fn hop(relays: bool) -> io::Result<()> {
    let caller = io::stdin().as_fd().try_clone_to_owned()?;
    let onward = io::stdout().as_fd().try_clone_to_owned()?;
    match relays {
        true => relay(caller.into(), onward.into()),
        false => answer(caller.into()),
    }
}

fn answer(mut caller: TcpStream) -> io::Result<()> {
    let mut buffer = [0; REPLY_BYTES];
    loop {
        caller.read_exact(&mut buffer[..REQUEST_BYTES])?;
        caller.write_all(&buffer)?;
    }
}

fn relay(mut caller: UnixStream, mut onward: TcpStream) -> io::Result<()> {
    let mut buffer = [0; REPLY_BYTES];
    loop {
        caller.read_exact(&mut buffer[..REQUEST_BYTES])?;
        exchange(&mut onward, &mut buffer)?;
        caller.write_all(&buffer)?;
    }
}

fn exchange(stream: &mut (impl Read + Write), buffer: &mut [u8; REPLY_BYTES]) -> io::Result<()> {
    stream.write_all(&buffer[..REQUEST_BYTES])?;
    stream.read_exact(buffer)
}
