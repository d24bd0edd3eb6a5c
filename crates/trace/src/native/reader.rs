//! Reads our own format.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use mlcache_policy::{BlockId, ClientId, RangeId, Request};

use super::{CAUSES, OUTCOMES, VERSION, is_mark};
use crate::clients::Clients;
use crate::error::quote;
use crate::file::Format;
use crate::lines::Lines;
use crate::table::decimal;
use crate::{About, Event, Hints, Problem, Server};

/// What is left of a line.
struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    fn peek(&self) -> &'a [u8] {
        let rest = self.0.trim_ascii_start();
        &rest[..rest
            .iter()
            .position(u8::is_ascii_whitespace)
            .unwrap_or(rest.len())]
    }

    fn next(&mut self) -> &'a [u8] {
        let word = self.peek();
        self.0 = &self.0.trim_ascii_start()[word.len()..];
        word
    }

    fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0).trim_ascii()
    }

    fn number<T: TryFrom<u64>>(&mut self, what: &str) -> Result<T, String> {
        let word = self.next();
        let number = decimal(word).and_then(|number| number.try_into().ok());
        number.ok_or_else(|| match word {
            [] => format!("{what} is missing"),
            _ => format!("{} is no number for {what}", quote(word)),
        })
    }

    /// Takes the next word if it is one of these.
    fn one_of<T: Copy>(&mut self, words: &[(T, &str)]) -> Option<T> {
        let next = self.peek();
        let &(value, _) = words.iter().find(|(_, word)| word.as_bytes() == next)?;
        self.next();
        Some(value)
    }
}

/// What the lines so far have said.
#[derive(Default)]
struct State {
    server: Option<Server>,
    clients: Clients,
    has_events: bool,
    has_hints: bool,
    /// From the `end` line.
    lost_events: Option<u64>,
}

pub struct Reader {
    lines: Lines,
    state: State,
    /// It was read to see whether the trace has hints.
    first_event: Option<Event>,
}

impl State {
    fn client(&mut self, words: &mut Words<'_>) -> Result<ClientId, String> {
        let label = words.peek();
        words.number::<u64>("the client")?;
        self.clients.id(label)
    }

    fn request(&mut self, words: &mut Words<'_>) -> Result<Request, String> {
        let client = self.client(words)?;
        let (range, block): (u64, u64) = (words.number("the range")?, words.number("the block")?);
        let version: u64 = match words.peek().first().is_some_and(u8::is_ascii_digit) {
            true => words.number("the version")?,
            false => 0,
        };
        let hasher = FixedState::default();
        let block = BlockId::versioned(
            hasher.hash_one((range, block)),
            hasher.hash_one((range, block, version)),
        );
        let range = RangeId(if self.has_hints { range } else { 0 });
        Ok(Request::new(block, client, range))
    }

    fn hints(&mut self, words: &mut Words<'_>) -> Result<Event, String> {
        if self.has_events && !self.has_hints {
            return Err("the first hints must come before all other events".to_owned());
        }
        let client = self.client(words)?;
        let Hints::<u64> { buffers, hints } = serde_json::from_slice(words.rest())
            .map_err(|error| format!("these are no hints: {error}"))?;
        let hints = hints
            .iter()
            .map(|hint| hint.about(RangeId(hint.range)))
            .collect();
        self.has_hints = true;
        Ok(Event::Hints(client, Box::new(Hints { buffers, hints })))
    }

    /// Takes a line that is no event.
    fn declare(&mut self, kind: &[u8], words: &mut Words<'_>) -> Result<(), String> {
        match kind {
            b"server" if self.has_events => {
                return Err("the server must come before all events".to_owned());
            }
            b"server" => {
                let policy = String::from_utf8_lossy(words.next()).into_owned();
                let blocks = words.number("the server's blocks")?;
                self.server = Some(Server { policy, blocks });
            }
            b"client" => {
                let client = self.client(words)?;
                self.clients.names[client.index()] =
                    String::from_utf8_lossy(words.rest()).into_owned();
            }
            b"range" => {
                words.number::<u64>("the range")?;
                words.rest();
            }
            b"end" => self.lost_events = Some(words.number("the count of lost events")?),
            b"evict" | b"resident" => {
                return Err(format!("{} needs a server line above it", quote(kind)));
            }
            _ => {
                return Err(format!(
                    "no line of an mlcache trace starts with {}",
                    quote(kind)
                ));
            }
        }
        Ok(())
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, String> {
        let words = &mut Words(line);
        let is_recording = self.server.is_some();
        let event = match words.next() {
            [] | [b'#', ..] => return Ok(None),
            _ if self.lost_events.is_some() => {
                return Err("the trace goes on after its end".to_owned());
            }
            b"read" => {
                let mut request = self.request(words)?;
                let outcome = is_recording.then(|| words.one_of(&OUTCOMES)).flatten();
                request.scan = words.one_of(&[((), "scan")]).is_some();
                Some(Event::Read(request, outcome))
            }
            b"evict" if is_recording => Some(Event::Evict(self.request(words)?)),
            b"resident" if is_recording => Some(Event::Resident(self.request(words)?)),
            b"write" => {
                let (request, cause) = (self.request(words)?, words.one_of(&CAUSES));
                let causes = || CAUSES.map(|(_, word)| word).join(", ");
                Some(Event::Write(
                    request,
                    cause.ok_or_else(|| format!("a write needs a cause: {}", causes()))?,
                ))
            }
            b"overwritten" => Some(Event::Overwritten(self.request(words)?)),
            b"hints" => Some(self.hints(words)?),
            b"leave" => Some(Event::Leave(self.client(words)?)),
            kind => self.declare(kind, words).map(|()| None)?,
        };
        self.has_events |= event.is_some();
        match words.rest() {
            [] => Ok(event),
            spare => Err(format!(
                "{} does not belong at the end of this line",
                quote(spare)
            )),
        }
    }
}

impl Reader {
    pub fn new(mut lines: Lines) -> Result<Self, Problem> {
        while lines.advance()? && !is_mark(lines.line()) {}
        let words = &mut Words(lines.line());
        words.next();
        let version: u64 = words
            .number("the version")
            .map_err(|why| lines.problem(why))?;
        if version != VERSION {
            let why = format!(
                "this trace is of version {version}, and this mlcache reads version {VERSION}"
            );
            return Err(lines.problem(why));
        }
        let mut reader = Self {
            lines,
            state: State::default(),
            first_event: None,
        };
        reader.first_event = reader.next()?;
        Ok(reader)
    }
}

impl Format for Reader {
    fn next(&mut self) -> Result<Option<Event>, Problem> {
        if let Some(event) = self.first_event.take() {
            return Ok(Some(event));
        }
        while self.lines.advance()? {
            // A recorder that was killed may have left half a line, and half a number is a number.
            let line = self.lines.line();
            if self.lines.is_cut && self.state.server.is_some() && !line.starts_with(b"end ") {
                break;
            }
            if let Some(event) = self
                .state
                .parse(line)
                .map_err(|why| self.lines.problem(why))?
            {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    fn about(&self) -> About {
        let State {
            server,
            clients,
            has_hints,
            lost_events,
            ..
        } = &self.state;
        let note = match lost_events {
            None if server.is_some() => {
                Some("the recording was cut short: it has no end line".to_owned())
            }
            None | Some(0) => None,
            Some(lost) => Some(format!("{lost} events were lost while it was recorded")),
        };
        About {
            title: if server.is_some() {
                "a recording"
            } else {
                "an mlcache trace"
            }
            .to_owned(),
            server: server.clone(),
            has_hints: *has_hints,
            has_versions: true,
            may_have_several_clients: true,
            clients: clients.names.clone(),
            notes: Vec::from_iter(note),
        }
    }
}
