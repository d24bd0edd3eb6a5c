//! A stretch of network on the loopback address, which can be slowed or cut.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Sound,
    /// Everything from the far end is this late.
    Slow(Duration),
    /// Nothing gets through, and neither end is told. What is lost ends its connection afterwards.
    Cut,
}

pub struct Wire {
    address: String,
    condition: Arc<Mutex<Condition>>,
}

impl Wire {
    pub fn to(far: &str) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let wire = Self {
            address: listener.local_addr()?.to_string(),
            condition: Arc::default(),
        };
        let (far, condition) = (far.to_owned(), Arc::downgrade(&wire.condition));
        thread::spawn(move || {
            for near in listener
                .incoming()
                .take_while(|_| condition.strong_count() > 0)
            {
                // The near end then sees its connection closed.
                let _unreachable =
                    near.and_then(|near| join(near, TcpStream::connect(&far)?, &condition));
            }
        });
        Ok(wire)
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn set(&self, condition: Condition) {
        *self
            .condition
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = condition;
    }
}

fn join(near: TcpStream, far: TcpStream, condition: &Weak<Mutex<Condition>>) -> io::Result<()> {
    for (from, to, is_reply) in [
        (near.try_clone()?, far.try_clone()?, false),
        (far, near, true),
    ] {
        to.set_nodelay(true)?;
        let condition = condition.clone();
        thread::spawn(move || {
            let _ended = carry(&from, &to, is_reply, &condition);
            to.shutdown(Shutdown::Both)
        });
    }
    Ok(())
}

fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    is_reply: bool,
    condition: &Weak<Mutex<Condition>>,
) -> io::Result<()> {
    let current = || Some(*condition.upgrade()?.lock().ok()?);
    let mut buffer = vec![0; 1 << 20];
    while let bytes @ 1.. = from.read(&mut buffer)? {
        match current() {
            Some(Condition::Slow(delay)) if is_reply => thread::sleep(delay),
            Some(Condition::Sound | Condition::Slow(_)) => {}
            Some(Condition::Cut) | None => {
                while current() == Some(Condition::Cut) {
                    thread::sleep(Duration::from_millis(10));
                }
                break;
            }
        }
        to.write_all(&buffer[..bytes])?;
    }
    Ok(())
}
