//! `mlcache top`: a cache's rates, redrawn until a key ends it.

mod screen;

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{cursor, execute, queue, style};
use mlcache_config::parse_duration;
use mlcache_protocol::Status;

use crate::interrupt;
use crate::server::ServerFlags;

/// How often a wait looks for a signal.
const GLANCE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mlcache top\n  mlcache top --socket /run/mlcache/proxy.sock   # all of a proxy's servers, added up"
)]
pub struct Flags {
    #[command(flatten)]
    server: ServerFlags,
    /// The time between two looks
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    /// Print one interval and end, as it does without a terminal
    #[arg(long)]
    once: bool,
}

struct Sample {
    at: Instant,
    status: Status,
}

fn sample(flags: &Flags) -> anyhow::Result<Sample> {
    let (_, status) = flags.server.connect()?;
    Ok(Sample {
        at: Instant::now(),
        status,
    })
}

/// The terminal is as it was once this is dropped.
struct Terminal;

impl Terminal {
    fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let taken = Self;
        execute!(
            io::stdout(),
            EnterAlternateScreen,
            DisableLineWrap,
            cursor::Hide
        )?;
        Ok(taken)
    }

    fn draw(&self, text: &str) -> io::Result<()> {
        let (mut out, (_, rows)) = (io::stdout().lock(), terminal::size()?);
        for (row, line) in (0..rows).zip(text.lines().chain(std::iter::repeat(""))) {
            queue!(
                out,
                cursor::MoveTo(0, row),
                Clear(ClearType::CurrentLine),
                style::Print(line)
            )?;
        }
        out.flush()
    }

    /// Shows the text for so long. Returns false if the user has had enough.
    fn show(&self, text: &str, span: Duration) -> io::Result<bool> {
        let until = Instant::now() + span;
        self.draw(text)?;
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            if interrupt::check().is_err() {
                return Ok(false);
            }
            match event::poll(left.min(GLANCE))?
                .then(event::read)
                .transpose()?
            {
                Some(Event::Key(key)) => match (key.code, key.modifiers) {
                    (KeyCode::Char('q') | KeyCode::Esc, _)
                    | (KeyCode::Char('c'), KeyModifiers::CONTROL) => return Ok(false),
                    _ => {}
                },
                Some(Event::Resize(..)) => self.draw(text)?,
                _ => {}
            }
        }
        Ok(true)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // The terminal may have gone.
        let _ = execute!(
            io::stdout(),
            cursor::Show,
            EnableLineWrap,
            LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let (mut last, peer) = (sample(flags)?, flags.server.peer());
    if flags.once || !io::stdout().is_terminal() {
        std::thread::sleep(flags.interval);
        return Ok(screen::render(&peer, &last, &sample(flags)?));
    }
    interrupt::catch()?;
    let (terminal, mut text) = (Terminal::take()?, screen::render(&peer, &last, &last));
    while terminal.show(&format!("q quits. {text}"), flags.interval)? {
        text = match sample(flags) {
            Ok(now) => screen::render(&peer, &std::mem::replace(&mut last, now), &last),
            Err(error) => format!("{error:#}"),
        };
    }
    Ok(String::new())
}
