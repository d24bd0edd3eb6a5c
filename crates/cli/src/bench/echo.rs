//! The least that two hops can cost: blocking threads that pass on as many bytes as a hit moves,
//! over a Unix socket and then TCP, and look at none of them.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::thread;

use mlcache_protocol::{HEADER_BYTES, PAGE_BYTES, ReadItem};

const REQUEST_BYTES: usize = HEADER_BYTES + size_of::<ReadItem>();
const REPLY_BYTES: usize = HEADER_BYTES + 1 + PAGE_BYTES;

/// Its threads end when it is dropped.
pub struct Echo {
    stream: UnixStream,
    buffer: [u8; REPLY_BYTES],
}

impl Echo {
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let mut to_far = TcpStream::connect(listener.local_addr()?)?;
        let (mut far, _) = listener.accept()?;
        to_far.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let (stream, mut near) = UnixStream::pair()?;
        let mut buffer = [0; REPLY_BYTES];
        thread::spawn(move || -> io::Result<()> {
            loop {
                far.read_exact(&mut buffer[..REQUEST_BYTES])?;
                far.write_all(&buffer)?;
            }
        });
        thread::spawn(move || -> io::Result<()> {
            loop {
                near.read_exact(&mut buffer[..REQUEST_BYTES])?;
                exchange(&mut to_far, &mut buffer)?;
                near.write_all(&buffer)?;
            }
        });
        Ok(Self { stream, buffer })
    }

    pub fn round_trip(&mut self) -> io::Result<()> {
        exchange(&mut self.stream, &mut self.buffer)
    }
}

fn exchange(stream: &mut (impl Read + Write), buffer: &mut [u8; REPLY_BYTES]) -> io::Result<()> {
    stream.write_all(&buffer[..REQUEST_BYTES])?;
    stream.read_exact(buffer)
}
