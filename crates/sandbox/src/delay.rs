//! A TCP relay that adds a fixed time to every round trip, for kernels that lack netem.
//!
//! It holds each reply for that time from its own arrival, so that replies overlap as they would on
//! a long cable. Requests pass at once, which saves a timer for each.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::prctl::set_timerslack;

const CHUNK_BYTES: usize = 256 << 10;
/// With this many chunks on their way, the sender has to wait.
const MOST_CHUNKS: usize = 256;

#[derive(Default)]
struct State {
    is_closed: AtomicBool,
    chunks: AtomicU64,
    held_nanos: AtomicU64,
}

pub struct DelayLine {
    address: SocketAddr,
    state: Arc<State>,
}

impl DelayLine {
    /// Listens on a free port of `near`, and joins each connection to `far`.
    pub fn new(near: IpAddr, far: SocketAddr, delay: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind((near, 0))?;
        let line = Self {
            address: listener.local_addr()?,
            state: Arc::default(),
        };
        let state = line.state.clone();
        thread::spawn(move || {
            for near in listener
                .incoming()
                .take_while(|_| !state.is_closed.load(Relaxed))
            {
                // The near end then sees its connection closed.
                let _unreachable = near.and_then(|near: TcpStream| {
                    join(near, TcpStream::connect(far)?, delay, &state)
                });
            }
        });
        Ok(line)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How long replies have really been held, on average. A busy machine makes that longer.
    pub fn mean_delay(&self) -> Option<Duration> {
        let (nanos, chunks) = (
            self.state.held_nanos.load(Relaxed),
            self.state.chunks.load(Relaxed),
        );
        nanos.checked_div(chunks).map(Duration::from_nanos)
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.state.is_closed.store(true, Relaxed);
        // A last connection wakes the thread that accepts them.
        let _ = TcpStream::connect_timeout(&self.address, Duration::from_secs(1));
    }
}

fn join(near: TcpStream, far: TcpStream, delay: Duration, state: &Arc<State>) -> io::Result<()> {
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (mut from, mut to, state) = (near.try_clone()?, far.try_clone()?, state.clone());
    thread::spawn(move || {
        let _ended = io::copy(
            &mut io::BufReader::with_capacity(CHUNK_BYTES, &mut from),
            &mut to,
        );
        to.shutdown(Shutdown::Both)
    });
    thread::spawn(move || {
        let _ended = carry_late(&far, &near, delay, &state);
        near.shutdown(Shutdown::Both)
    });
    Ok(())
}

fn carry_late(
    mut from: &TcpStream,
    mut to: &TcpStream,
    delay: Duration,
    state: &State,
) -> io::Result<()> {
    // By default the kernel lets a timer be 50µs late.
    set_timerslack(1)?;
    let mut buffer = vec![0; CHUNK_BYTES];
    let mut held: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut is_open = true;
    while is_open || !held.is_empty() {
        if let Some((arrived, _)) = held.front() {
            let (waited, can_read) = (arrived.elapsed(), is_open && held.len() < MOST_CHUNKS);
            let Some(left) = delay.checked_sub(waited) else {
                state.chunks.fetch_add(1, Relaxed);
                state
                    .held_nanos
                    .fetch_add(waited.as_nanos() as u64, Relaxed);
                to.write_all(&held[0].1)?;
                held.pop_front();
                continue;
            };
            let mut socket = [PollFd::new(from.as_fd(), PollFlags::POLLIN)];
            let watched = &mut socket[..usize::from(can_read)];
            if !ppoll(watched, Some(left.into()), None).is_ok_and(|ready: i32| ready > 0) {
                continue;
            }
        }
        match from.read(&mut buffer)? {
            0 => is_open = false,
            bytes => held.push_back((Instant::now(), buffer[..bytes].to_vec())),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn replies_arrive_whole_and_in_order_and_never_early() {
        const DELAY: Duration = Duration::from_millis(5);
        let far = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let line =
            DelayLine::new(Ipv4Addr::LOCALHOST.into(), far.local_addr().unwrap(), DELAY).unwrap();
        let sent = Vec::from_iter((0..1_000_000_u32).map(|number: u32| (number % 251) as u8));
        let (reply, mut received, started) = (sent.clone(), Vec::new(), Instant::now());
        thread::spawn(move || far.accept().unwrap().0.write_all(&reply));
        TcpStream::connect(line.address())
            .unwrap()
            .read_to_end(&mut received)
            .unwrap();
        assert!(received == sent);
        assert!(started.elapsed() >= DELAY && line.mean_delay().unwrap() >= DELAY);
    }
}
