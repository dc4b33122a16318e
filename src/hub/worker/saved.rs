//! A connection of the hub as bytes. `docs/restart-format.md` defines the format.

use super::rate_meters::Used;
use crate::hub::client::{self, Client, Details};
use crate::hub::frame_table::FrameTable;
use crate::hub::id::ConnectionId;
use crate::hub::output::queue::Run;
use crate::hub::route_info::RouteInfo;
use crate::record::{CHECKSUM, Parser, Writer, ensure};
use crate::{CloseCode, KeyedFrame, ResumeError};
use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

const MAGIC: &[u8; 4] = b"KHUB";
const VERSION: u8 = 2;
/// The fields of a usual connection take less than this, without its state and its output.
const SHORT_FIELDS: usize = 512;

pub struct Saved<'a> {
    pub id: ConnectionId,
    pub transport: TransportState<'a>,
    /// The rate limit under which the transport's `used` was counted. Version 1 does not name it.
    pub rates: Option<[u32; 2]>,
    pub stage: Stage<'a>,
}

/// How far a connection has come. `engine` is the engine's saved connection.
pub enum Stage<'a> {
    /// The head of the request is unfinished. These bytes have come.
    Request(&'a [u8]),
    Open {
        engine: &'a [u8],
        open: Box<Open<'a>>,
    },
    /// The handler is done with the connection, whose peer is still reading.
    Ended {
        engine: &'a [u8],
        unsent: Vec<Run<'a>>,
    },
}

/// What is saved of a connection at any stage, open or not.
pub struct TransportState<'a> {
    /// The transport was asked to wait for more than one byte.
    pub expecting: bool,
    /// The client's address, if a proxy has named it.
    pub relayed: Option<SocketAddr>,
    /// What has come of a PROXY header that is not whole yet.
    pub preamble: Option<&'a [u8]>,
    /// What the connection has used of its rate limit.
    pub used: Used,
}

pub struct Open<'a> {
    pub state: &'a [u8],
    /// The bytes that the handler says it holds for the connection.
    pub held: u32,
    pub paused: bool,
    pub wants_drained: bool,
    pub client: Option<Client>,
    pub rooms: Vec<&'a str>,
    /// Tokens, and the milliseconds until each is due.
    pub timers: Vec<(u64, u64)>,
    /// The unsent output, in runs that each end at the end of a frame, so that a backlog can still
    /// be cut short.
    pub unsent: Vec<Run<'a>>,
    /// How many bytes of the unsent output are the connection's own replies.
    pub replies: u64,
    /// The frames that wait behind a message in chunks.
    pub waiting: Option<Vec<Run<'a>>>,
    /// A Close behind the waiting frames, and for how many milliseconds it has waited.
    pub close: Option<(CloseCode, &'a str, u64)>,
}

impl<'a> Saved<'a> {
    /// Shared frames go into `table`, or without one into the bytes.
    ///
    /// The engine's bytes have a checksum of their own. They follow the record, which repeats only
    /// that checksum, so that a compression history is hashed once.
    pub fn encode(&self, table: Option<&FrameTable>) -> Vec<u8> {
        let (engine, inside, runs) = match &self.stage {
            Stage::Request(bytes) => (&[][..], *bytes, &[][..]),
            Stage::Open { engine, open } => (*engine, checksum(engine), &open.unsent[..]),
            Stage::Ended { engine, unsent } => (*engine, checksum(engine), &unsent[..]),
        };
        let copied = runs.iter().filter(|run| table.is_none() || matches!(run, Run::Own(_)));
        let output = copied.map(|run| run.unsent().len()).sum::<usize>() + 24 * runs.len();
        let mut saved = Writer::with_capacity(MAGIC, VERSION, SHORT_FIELDS + output + engine.len());
        saved.number(engine.len() as u64);
        saved.number(self.id.as_u64());
        let TransportState { expecting, relayed, preamble, used } = self.transport;
        let is_open = matches!(self.stage, Stage::Open { .. });
        let has_ended = matches!(self.stage, Stage::Ended { .. });
        let parts = [relayed.is_some(), preamble.is_some(), used != [0; 2]];
        saved.flags([is_open, expecting, parts[0], parts[1], parts[2], has_ended]);
        saved.bytes(inside);
        if let Some(address) = relayed {
            write_address(&mut saved, address);
        }
        if let Some(bytes) = preamble {
            saved.bytes(bytes);
        }
        if parts[2] {
            used.into_iter().for_each(|amount| saved.number(amount));
            self.rates.unwrap_or_default().iter().for_each(|rate| saved.array(rate.to_be_bytes()));
        }
        match &self.stage {
            Stage::Request(_) => {}
            Stage::Open { open, .. } => open.write(&mut saved, table),
            Stage::Ended { unsent, .. } => write_runs(&mut saved, unsent, table),
        }
        let mut bytes = saved.finish();
        bytes.extend_from_slice(engine);
        bytes
    }

    /// The entry in the list of clients, if there is one, gets the id `new`.
    pub fn decode(
        bytes: &'a [u8],
        new: ConnectionId,
        table: &FrameTable,
    ) -> Result<Self, ResumeError> {
        let (record, behind) = split(bytes).ok_or(ResumeError::Damaged)?;
        let mut saved = Parser::new(record, MAGIC, VERSION)?;
        let is_v1 = saved.version() == 1;
        if !is_v1 {
            saved.number()?;
        }
        let id = ConnectionId::from_u64(saved.number()?);
        let [is_open, expecting, is_relayed, has_preamble, has_used, has_ended] = saved.flags()?;
        ensure(!has_preamble || !(is_open || is_relayed))?;
        ensure(!has_ended || !(is_open || is_v1))?;
        let inside = saved.bytes()?;
        let transport = TransportState {
            expecting,
            relayed: is_relayed.then(|| read_address(&mut saved)).transpose()?,
            preamble: has_preamble.then(|| saved.bytes()).transpose()?,
            used: if has_used { [saved.number()?, saved.number()?] } else { [0; 2] },
        };
        let mut rate = || saved.array().map(u32::from_be_bytes);
        let rates = if has_used && !is_v1 { Some([rate()?, rate()?]) } else { None };
        let engine = match is_v1 {
            true => Ok(inside),
            false => ensure(checksum(behind) == inside).map(|()| behind),
        };
        let stage = if is_open {
            Stage::Open { engine: engine?, open: Open::read(&mut saved, new, table)?.into() }
        } else if has_ended {
            Stage::Ended { engine: engine?, unsent: read_runs(&mut saved, table, true)? }
        } else {
            ensure(behind.is_empty())?;
            Stage::Request(inside)
        };
        saved.finish().map(|()| Self { id, transport, rates, stage })
    }
}

/// The hub's record, and the engine's bytes that follow it in version 2.
fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let behind = match bytes.strip_prefix(MAGIC) {
        Some([2, fields @ ..]) => u64::from_be_bytes(*fields.first_chunk()?).try_into().ok()?,
        _ => 0,
    };
    Some(bytes.split_at(bytes.len().checked_sub(behind)?))
}

fn checksum(record: &[u8]) -> &[u8] {
    &record[record.len().saturating_sub(CHECKSUM)..]
}

fn write_runs(saved: &mut Writer, runs: &[Run<'_>], table: Option<&FrameTable>) {
    saved.list(runs, |saved, run| {
        let (shared, key) = match run {
            Run::Own(_) => (None, None),
            Run::Shared { frames, written } => (Some((frames, *written)), None),
            Run::Keyed(frame) => (Some((frame.bytes(), 0)), Some(frame.key())),
        };
        let shared = shared.zip(table);
        saved.flags([shared.is_some(), key.is_some()]);
        if let Some(key) = key {
            saved.number(key);
        }
        if let Some(((frames, written), table)) = shared {
            saved.number(table.enter(frames) as u64);
            saved.number(frames.len() as u64);
            saved.number(written as u64);
        } else {
            saved.bytes(run.unsent());
        }
    });
}

/// Only the first run can have been written in part, and only if `may_be_begun`.
fn read_runs<'a>(
    saved: &mut Parser<'a>,
    table: &FrameTable,
    may_be_begun: bool,
) -> Result<Vec<Run<'a>>, ResumeError> {
    let size = |saved: &mut Parser<'_>| saved.number()?.try_into().or(Err(ResumeError::Damaged));
    let runs = saved.list(|saved| {
        let [is_shared, has_key] = if saved.version() == 1 { [false; 2] } else { saved.flags()? };
        let key = has_key.then(|| saved.number()).transpose()?;
        if !is_shared {
            let bytes = saved.bytes()?;
            let Some(key) = key else { return Ok(Run::Own(bytes.into())) };
            ensure(!bytes.is_empty())?;
            return Ok(Run::Keyed(KeyedFrame::new(key, bytes.to_vec().into())));
        }
        let frames = table.get(size(saved)?).ok_or(ResumeError::Damaged)?;
        let (len, written) = (size(saved)?, size(saved)?);
        ensure(len == frames.len() && written < len && (written == 0 || !has_key))?;
        Ok(match key {
            Some(key) => Run::Keyed(KeyedFrame::new(key, frames)),
            None => Run::Shared { frames, written },
        })
    })?;
    let is_begun = |run: &Run<'_>| matches!(run, Run::Shared { written: 1.., .. });
    ensure(!runs.iter().skip(may_be_begun.into()).any(is_begun)).map(|()| runs)
}

impl<'a> Open<'a> {
    fn write(&self, saved: &mut Writer, table: Option<&FrameTable>) {
        let Self { client, waiting, close, .. } = self;
        let parts = [client.is_some(), waiting.is_some(), close.is_some()];
        let proxy = client.as_ref().filter(|it| it.socket_address() != it.address());
        saved.flags([
            self.paused,
            self.wants_drained,
            parts[0],
            parts[1],
            parts[2],
            proxy.is_some(),
        ]);
        if let Some(client) = proxy {
            write_address(saved, client.socket_address());
        }
        saved.bytes(self.state);
        saved.array(self.held.to_be_bytes());
        saved.list(&self.rooms, |saved, room| saved.bytes(room.as_bytes()));
        saved.list(&self.timers, |saved, &(token, left)| {
            saved.number(token);
            saved.number(left);
        });
        write_runs(saved, &self.unsent, table);
        saved.number(self.replies);
        if let Some(client) = client {
            write_client(saved, client);
        }
        if let Some(frames) = waiting {
            write_runs(saved, frames, table);
        }
        if let Some((code, reason, waited)) = close {
            saved.array(code.as_u16().to_be_bytes());
            saved.bytes(reason.as_bytes());
            saved.number(*waited);
        }
    }

    fn read(
        saved: &mut Parser<'a>,
        id: ConnectionId,
        table: &FrameTable,
    ) -> Result<Self, ResumeError> {
        let [paused, wants_drained, is_listed, has_waiting, has_close, has_proxy] =
            saved.flags()?;
        ensure(is_listed || !has_proxy)?;
        let proxy = has_proxy.then(|| read_address(saved)).transpose()?;
        let read_close = |saved: &mut Parser<'a>| {
            let code = CloseCode::new(u16::from_be_bytes(saved.array()?));
            ensure(has_waiting && code.is_sendable())?;
            Ok((code, saved.text()?, saved.number()?))
        };
        let open = Self {
            paused,
            wants_drained,
            state: saved.bytes()?,
            held: if saved.version() == 1 { 0 } else { u32::from_be_bytes(saved.array()?) },
            rooms: saved.list(Parser::text)?,
            timers: saved.list(|saved| Ok((saved.number()?, saved.number()?)))?,
            unsent: read_runs(saved, table, true)?,
            replies: saved.number()?,
            client: is_listed.then(|| read_client(saved, id, proxy)).transpose()?,
            waiting: has_waiting.then(|| read_runs(saved, table, false)).transpose()?,
            close: has_close.then(|| read_close(saved)).transpose()?,
        };
        let unsent = open.unsent.iter().map(|run| run.unsent().len() as u64).sum();
        ensure(open.replies <= unsent).map(|()| open)
    }
}

fn write_client(saved: &mut Writer, client: &Client) {
    let connected = client.connected().duration_since(UNIX_EPOCH).unwrap_or_default();
    write_address(saved, client.address());
    saved.number(connected.as_millis() as u64);
    for text in [client.route(), client.protocol()] {
        saved.list(text.as_slice(), |saved, text| saved.bytes(text.as_bytes()));
    }
    saved.list(&client.params().collect::<Vec<_>>(), |saved, (name, value)| {
        saved.bytes(name.as_bytes());
        saved.bytes(value.as_bytes());
    });
    saved.list(client.query().as_slice(), |saved, query| saved.bytes(query.as_bytes()));
    saved.list(&client.headers().collect::<Vec<_>>(), |saved, (name, value)| {
        saved.bytes(name.as_bytes());
        saved.bytes(value);
    });
}

fn read_client(
    saved: &mut Parser<'_>,
    id: ConnectionId,
    proxy: Option<SocketAddr>,
) -> Result<Client, ResumeError> {
    let address = read_address(saved)?;
    let connected = UNIX_EPOCH.checked_add(Duration::from_millis(saved.number()?));
    Ok(Client::new(client::Entry {
        id,
        address,
        socket_address: proxy.unwrap_or(address),
        connected: connected.ok_or(ResumeError::Damaged)?,
        route: saved.list(Parser::text)?.pop().map(RouteInfo::new),
        protocol: saved.list(Parser::text)?.pop().map(Into::into),
        params: saved.list(|saved| Ok((saved.text()?.into(), saved.text()?.into())))?,
        details: read_details(saved)?,
    }))
}

fn read_details(saved: &mut Parser<'_>) -> Result<Option<Box<Details>>, ResumeError> {
    let query = saved.list(Parser::text)?.pop().map(String::from);
    let headers = saved.list(|saved| Ok((saved.text()?.into(), saved.bytes()?.into())))?;
    let is_any = query.is_some() || !headers.is_empty();
    Ok(is_any.then(|| Box::new(Details { query, headers, published: None })))
}

fn write_address(saved: &mut Writer, address: SocketAddr) {
    saved.bytes(address.to_string().as_bytes());
}

fn read_address(saved: &mut Parser<'_>) -> Result<SocketAddr, ResumeError> {
    saved.text()?.parse().or(Err(ResumeError::Damaged))
}
