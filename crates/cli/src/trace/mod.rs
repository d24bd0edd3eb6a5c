//! `mlcache trace`.

mod transcript;

use std::fs::{File, OpenOptions};
use std::io::{BufWriter, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use mlcache_client::Connection;
use mlcache_config::{Size, parse_duration};
use mlcache_protocol::{Frame, MAX_LISTED_SLOTS, Status, TraceBatch, TraceRequest};
use mlcache_trace::{Server, Writer};

use self::transcript::Transcript;
use crate::interrupt;
use crate::server::{ServerFlags, deadline, harmless};

const POLL: Duration = Duration::from_millis(20);
/// Instances report at least once a second, and the answer starts their events.
const LONGEST_START: Duration = Duration::from_secs(2);
/// For the last events to reach the server.
const GRACE: Duration = Duration::from_millis(250);
const MOST_REPLIES_AT_ONCE: u32 = 16;
const LEAST_SIZE: Size = Size(1 << 10);

#[derive(clap::Args)]
#[command(
    after_help = "Example: mlcache trace today.trace --duration 10min && mlcache sim today.trace"
)]
pub struct Flags {
    /// Where to write the trace
    file: PathBuf,
    #[command(flatten)]
    server: ServerFlags,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Stop before the file is larger than this
    #[arg(long, value_name = "SIZE", default_value = "1GB")]
    max_size: Size,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

/// The server's one recording, for as long as this lives.
struct Recorder {
    connection: Connection,
    request: TraceRequest,
    lost_in_server: u64,
}

impl Recorder {
    /// Hands on what the server has, and returns whether there was anything.
    fn fetch(
        &mut self,
        first_slot: Option<u32>,
        take: impl FnMut(Frame<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<bool> {
        let request = TraceRequest {
            first_slot,
            ..self.request
        };
        let (header, body) = &self
            .connection
            .trace(request, deadline())
            .map_err(harmless)?;
        let batch = TraceBatch::decode(Frame {
            header: *header,
            body,
        })?;
        self.request.start = false;
        self.lost_in_server = self.lost_in_server.max(batch.lost_events);
        batch.frames.iter().copied().try_for_each(take)?;
        Ok(!batch.frames.is_empty())
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // If this fails, the server stops by itself in a few seconds.
        let _ = self.connection.trace(
            TraceRequest {
                start: false,
                stop: true,
                ..self.request
            },
            deadline(),
        );
    }
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    ensure!(
        flags.max_size >= LEAST_SIZE,
        "--max-size must be {LEAST_SIZE} or more"
    );
    interrupt::catch()?;
    let (connection, status) = flags.server.connect()?;
    let request = TraceRequest {
        recorder: rand::random(),
        start: true,
        ..TraceRequest::default()
    };
    let mut recorder = Recorder {
        connection,
        request,
        lost_in_server: 0,
    };
    // Past the last slot there is nothing to list, so this only starts the recording.
    recorder
        .fetch(Some(u32::MAX), |_| Ok(()))
        .context("cannot start recording")?;

    let server = Server {
        policy: status.policy.clone(),
        blocks: status.capacity_blocks,
    };
    let path = flags.file.display();
    let writer = Writer::new(BufWriter::new(create(flags)?), &server, flags.max_size.0)?;
    let mut transcript = Transcript::new(writer);
    let recorded = record(flags, &status, &mut recorder, &mut transcript);
    let (summary, finished) = transcript.finish(recorder.lost_in_server);
    if let Err(error) = recorded.and(finished.map_err(Into::into)) {
        bail!("the recording broke off: {error:#}\n{path} has what came before: {summary}");
    }
    Ok(format!("{path}: {summary}"))
}

fn create(flags: &Flags) -> anyhow::Result<File> {
    let path = flags.file.display();
    let mut options = OpenOptions::new();
    // It shows which blocks each instance uses, and when.
    options.mode(0o600);
    options
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(!flags.force);
    match options.open(&flags.file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{path} exists; give another name, or --force to replace it")
        }
        opened => opened.with_context(|| format!("cannot write to {path}")),
    }
}

fn record(
    flags: &Flags,
    status: &Status,
    recorder: &mut Recorder,
    transcript: &mut Transcript,
) -> anyhow::Result<()> {
    let started = Instant::now();
    for first in (0..status.cached_blocks).step_by(MAX_LISTED_SLOTS as usize) {
        recorder.fetch(Some(first), |frame| transcript.hold_residents(frame))?;
    }
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let (mut all_on_since, mut ends_at) = (None, None);
    while !transcript.is_full() && ends_at.is_none_or(|end| Instant::now() < end) {
        sleep(POLL);
        // A backlog can take several replies.
        for _ in 0..MOST_REPLIES_AT_ONCE {
            if !recorder.fetch(None, |frame| transcript.add(frame))? {
                break;
            }
        }
        transcript.flush()?;
        let are_all_on = status
            .instances
            .iter()
            .all(|instance| transcript.has_heard(instance.id));
        if all_on_since.is_none() && (are_all_on || started.elapsed() > LONGEST_START) {
            all_on_since = Some(Instant::now());
            bar.suspend(|| eprintln!("recording from {}; Ctrl-C stops it", flags.server.peer()));
        }
        let is_over = all_on_since
            .zip(flags.duration)
            .is_some_and(|(since, most)| since.elapsed() >= most);
        if is_over || interrupt::check().is_err() {
            ends_at.get_or_insert(Instant::now() + GRACE);
        }
        bar.set_message(transcript.summary());
        bar.tick();
    }
    Ok(())
}
