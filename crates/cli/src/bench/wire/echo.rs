//! The least that the wire can cost: blocking loops in processes of their own, which pass on as many bytes
//! as hits do and look at none of them.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::thread;

use mlcache_protocol::{ANSWER_HEAD_BYTES, HEADER_BYTES, PAGE_BYTES, ReadItem};
use mlcache_sandbox::{Process, Sandbox, Signal};

#[derive(Clone, Copy, clap::Subcommand)]
pub enum Role {
    /// Its caller is on standard input.
    Answer,
    /// The same, and the next hop is on standard output.
    Relay,
    /// Prints its address, and answers requests for this many pages.
    Listen { pages: usize },
}

/// The bytes of a request, and room for a reply.
struct Exchange(usize, Vec<u8>);

impl Exchange {
    fn of(pages: usize) -> Self {
        Self(
            HEADER_BYTES + pages * size_of::<ReadItem>(),
            vec![0; HEADER_BYTES + pages * (ANSWER_HEAD_BYTES + PAGE_BYTES)],
        )
    }

    fn ask(&mut self, stream: &mut (impl Read + Write)) -> io::Result<()> {
        stream.write_all(&self.1[..self.0])?;
        stream.read_exact(&mut self.1)
    }

    fn answer(
        mut self,
        mut caller: impl Read + Write,
        mut onward: Option<TcpStream>,
    ) -> io::Result<()> {
        let mut request = vec![0; self.0];
        loop {
            caller.read_exact(&mut request)?;
            if let Some(onward) = &mut onward {
                self.ask(onward)?;
            }
            caller.write_all(&self.1)?;
        }
    }
}

/// A Unix socket and then TCP. Its hops end when it is dropped.
pub struct Echo(UnixStream, Exchange);

impl Echo {
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let to_far = TcpStream::connect(listener.local_addr()?)?;
        let (far, _) = listener.accept()?;
        to_far.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let (stream, near) = UnixStream::pair()?;
        spawn("answer", far.into(), Stdio::null())?;
        spawn("relay", near.into(), OwnedFd::from(to_far).into())?;
        Ok(Self(stream, Exchange::of(1)))
    }

    pub fn round_trip(&mut self) -> io::Result<()> {
        self.1.ask(&mut self.0)
    }
}

/// One hop, with a thread for each connection.
pub struct EchoServer {
    pub address: String,
    _process: Process,
}

impl EchoServer {
    pub fn start(sandbox: &Sandbox, pages: usize) -> anyhow::Result<Self> {
        let mut command = sandbox.command(std::env::current_exe()?);
        command.args(["bench", "echo", "listen", &pages.to_string()]);
        let address = |log: &str| Some(log.split_once('\n')?.0.to_owned());
        let (_process, address) = Process::start(
            command,
            &sandbox.path().join("echo.log"),
            Signal::SIGKILL,
            address,
        )?;
        Ok(Self { address, _process })
    }
}

fn spawn(role: &str, caller: OwnedFd, onward: Stdio) -> io::Result<()> {
    let mut hop = Command::new(std::env::current_exe()?);
    hop.args(["bench", "echo", role]).env_clear();
    let mut hop = hop
        .stdin(caller)
        .stdout(onward)
        .stderr(Stdio::null())
        .spawn()?;
    thread::spawn(move || hop.wait());
    Ok(())
}

pub fn play(role: Role) -> io::Result<()> {
    let caller = io::stdin().as_fd().try_clone_to_owned()?;
    let onward = io::stdout().as_fd().try_clone_to_owned()?;
    match role {
        Role::Answer => Exchange::of(1).answer(TcpStream::from(caller), None),
        Role::Relay => Exchange::of(1).answer(UnixStream::from(caller), Some(onward.into())),
        Role::Listen { pages } => {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            println!("{}", listener.local_addr()?);
            loop {
                let (caller, _) = listener.accept()?;
                caller.set_nodelay(true)?;
                thread::spawn(move || Exchange::of(pages).answer(caller, None));
            }
        }
    }
}
