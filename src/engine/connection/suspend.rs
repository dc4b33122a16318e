//! Saving a connection as bytes, and restoring it. `docs/suspend.md` defines the format.

use super::reader::{Frame, Partial};
use super::send::Outgoing;
use super::timers::Stamp;
use super::{Connection, Input, State, Work};
use crate::engine::buffer::Buffer;
use crate::engine::frame::{MAX_CONTROL, MaskKey, Opcode};
use crate::engine::handshake::Agreement;
use crate::{Config, Role, Time};
use ResumeError::Damaged;
use alloc::vec::Vec;
use core::fmt;
use sha1::{Digest, Sha1};

const MAGIC: &[u8; 4] = b"KEEL";
const VERSION: u8 = 1;
const CHECKSUM: usize = 8;

/// Why a connection cannot be suspended. It is unharmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SuspendError {
    /// The handshake, or a compressed message from the peer, is unfinished. Try again later.
    NotNow,
    /// The connection has ended.
    Ended,
}

/// Why bytes cannot be resumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ResumeError {
    /// They are cut short, changed, or not a suspended connection.
    Damaged,
    /// A later release wrote them, in this version of the format.
    Version(u8),
    /// The unfinished message is over the new settings' size limit.
    OverLimit,
    /// The connection needs the `deflate` feature, or is a client's and has no source of entropy.
    Unsupported,
}

impl Connection {
    /// Saves all that [`resume`](Self::resume) needs to go on, in this process or another.
    ///
    /// Output that is unsent stays the host's to carry, as does input that it has not passed in.
    /// The bytes hold parts of messages in the clear, and their checksum finds damage, not forgery.
    pub fn suspend(&self, now: Time) -> Result<Vec<u8>, SuspendError> {
        let idle = Work::default();
        let work = self.work.as_deref().unwrap_or(&idle);
        let reader = &work.reader;
        if self.state > State::Closing {
            return Err(SuspendError::Ended);
        }
        if self.state < State::Open || reader.message.as_ref().is_some_and(Partial::is_compressed) {
            return Err(SuspendError::NotNow);
        }

        let mut saved = Writer(MAGIC.to_vec());
        saved.byte(VERSION);
        let (client, closing) = (self.role == Role::Client, self.state == State::Closing);
        saved.flags([client, closing, self.pinged, self.backlogged, self.streaming, work.eof]);
        saved.number(self.since.elapsed(now));
        saved.bytes(self.protocol().unwrap_or_default().as_bytes());
        self.save_deflate(&mut saved);

        let (message, frame) = (&reader.message, reader.frame);
        let (outgoing, pong) = (work.outgoing, &work.owed_pong);
        saved.flags([message.is_some(), frame.is_some(), outgoing.is_some(), pong.is_some()]);
        if let Some(message) = message {
            saved.flags([message.opcode == Opcode::Text, message.streamed, message.started]);
            saved.number(message.len);
            saved.bytes(&message.data);
        }
        if let Some(frame) = frame {
            saved.flags([frame.fin]);
            saved.number(frame.missing);
            saved.0.extend(frame.key.to_bytes());
        }
        if let Some(outgoing) = outgoing {
            saved.flags([outgoing.opcode == Opcode::Text, outgoing.compressed]);
            saved.number(outgoing.len);
        }
        if let Some(pong) = pong {
            saved.bytes(pong);
        }
        saved.bytes(reader.stash.as_slice());
        saved.bytes(work.held.rest());

        let checksum = Sha1::digest(&saved.0);
        saved.0.extend_from_slice(&checksum[..CHECKSUM]);
        Ok(saved.0)
    }

    /// Restores what [`suspend`](Self::suspend) saved. Limits and timeouts come from `config`;
    /// timers go on from where they stood, on the clock of `now`.
    ///
    /// Call [`receive`](Self::receive) before waiting for input, as some may have been held.
    pub fn resume(saved: &[u8], config: &Config, now: Time) -> Result<Self, ResumeError> {
        let mut saved = Parser::new(saved)?;
        let [client, closing, pinged, backlogged, streaming, eof] = saved.flags()?;
        let since = Stamp::before(now, saved.number()?);
        let role = if client { Role::Client } else { Role::Server };
        let mut agreement = Agreement::new(role, config).or(Err(ResumeError::Unsupported))?;
        if let name @ [_, ..] = saved.bytes()? {
            let name = str::from_utf8(name).or(Err(Damaged))?;
            agreement = agreement.with_protocol(name).or(Err(Damaged))?;
        }
        let state = if closing { State::Closing } else { State::Open };
        let open = Self::open(agreement, now);
        let mut connection = Self { since, state, pinged, backlogged, streaming, ..open };
        connection.restore_deflate(&mut saved)?;
        connection.restore_work(&mut saved)?;
        connection.work().eof = eof;
        connection.tidy();
        saved.0.is_empty().then_some(connection).ok_or(Damaged)
    }

    fn restore_work(&mut self, saved: &mut Parser<'_>) -> Result<(), ResumeError> {
        let [has_message, has_frame, has_outgoing, has_pong] = saved.flags()?;
        ensure(has_message || !has_frame)?;
        ensure(self.is_open() || !(has_outgoing || has_pong))?;
        let opcode = |text| if text { Opcode::Text } else { Opcode::Binary };
        let mut declared = 0;
        if has_message {
            let [text, streamed, started] = saved.flags()?;
            let (len, data) = (saved.number()?, Buffer::copy_of(saved.bytes()?));
            let mut message =
                Partial { len, data, started, ..Partial::new(opcode(text), streamed) };
            let kept = message.data.len();
            message.check_to(kept).or(Err(Damaged))?;
            // A stream keeps nothing but an unfinished character.
            let is_carry = message.checked == 0 && (text || kept == 0) && kept as u64 <= len;
            ensure(if streamed { is_carry } else { kept as u64 == len })?;
            declared = len;
            self.work().reader.message = Some(message);
        }
        if has_frame {
            let ([fin], missing) = (saved.flags()?, saved.number()?);
            let key = MaskKey::new(saved.array()?);
            declared = declared.checked_add(missing).ok_or(Damaged)?;
            self.work().reader.frame = Some(Frame { missing, key, fin });
        }
        if declared > self.config.max_message() as u64 {
            return Err(ResumeError::OverLimit);
        }
        if has_outgoing {
            let ([text, compressed], len) = (saved.flags()?, saved.number()?);
            ensure(self.can_compress() || !compressed)?;
            self.work().outgoing = Some(Outgoing { opcode: opcode(text), len, compressed });
            self.mid_send = true;
        }
        if has_pong {
            let payload = saved.bytes()?;
            ensure(payload.len() <= MAX_CONTROL)?;
            self.work().owed_pong = Some(Buffer::copy_of(payload));
        }

        let mut stash = Buffer::copy_of(saved.bytes()?);
        ensure(stash.is_empty() || !has_frame)?;
        let (reader, context) = self.reader();
        let rules = reader.rules(&context);
        match reader.stash.top_up(&mut Input::new(&mut stash), rules) {
            Ok(None) => {}
            Err(crate::Violation::MessageTooBig) => return Err(ResumeError::OverLimit),
            _ => return Err(Damaged),
        }
        self.work().held.push(saved.bytes()?);
        Ok(())
    }

    /// The compressor is left behind: a new one merely does not refer to what went before.
    fn save_deflate(&self, saved: &mut Writer) {
        #[cfg(feature = "deflate")]
        if let Some(params) = self.deflate.params {
            saved.byte(params.window_bits);
            saved.flags([params.context_takeover, params.peer_context_takeover]);
            let history = self.deflate.history().map(|history| history.parts());
            return saved.bytes(&history.unwrap_or_default().concat());
        }
        saved.byte(0);
    }

    fn restore_deflate(&mut self, saved: &mut Parser<'_>) -> Result<(), ResumeError> {
        match saved.array()? {
            [0] => Ok(()),
            #[cfg(feature = "deflate")]
            [window_bits @ 8..=15] => {
                use crate::engine::deflate::{History, Params, WINDOW};
                let [context_takeover, peer_context_takeover] = saved.flags()?;
                let params = Params { window_bits, context_takeover, peer_context_takeover };
                self.deflate.params = Some(params);
                if let history @ [_, ..] = saved.bytes()? {
                    ensure(peer_context_takeover && history.len() <= WINDOW)?;
                    self.deflate.keep_history(History::new(history).into());
                }
                Ok(())
            }
            #[cfg(not(feature = "deflate"))]
            [8..=15] => Err(ResumeError::Unsupported),
            _ => Err(Damaged),
        }
    }
}

fn ensure(condition: bool) -> Result<(), ResumeError> {
    condition.then_some(()).ok_or(Damaged)
}

struct Writer(Vec<u8>);

impl Writer {
    fn byte(&mut self, byte: u8) {
        self.0.push(byte);
    }

    fn flags<const N: usize>(&mut self, flags: [bool; N]) {
        self.byte(flags.iter().rev().fold(0, |byte, &flag| byte << 1 | u8::from(flag)));
    }

    fn number(&mut self, number: u64) {
        self.0.extend(number.to_be_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }
}

struct Parser<'a>(&'a [u8]);

impl<'a> Parser<'a> {
    /// Checks the envelope, and starts behind the version.
    fn new(saved: &'a [u8]) -> Result<Self, ResumeError> {
        let (body, checksum) = saved.split_last_chunk::<CHECKSUM>().ok_or(Damaged)?;
        ensure(Sha1::digest(body).starts_with(checksum))?;
        match body.strip_prefix(MAGIC) {
            Some([VERSION, rest @ ..]) => Ok(Self(rest)),
            Some(&[version, ..]) => Err(ResumeError::Version(version)),
            _ => Err(Damaged),
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], ResumeError> {
        let (&array, rest) = self.0.split_first_chunk().ok_or(Damaged)?;
        self.0 = rest;
        Ok(array)
    }

    fn flags<const N: usize>(&mut self) -> Result<[bool; N], ResumeError> {
        let [byte] = self.array()?;
        ensure(byte >> N == 0)?;
        Ok(core::array::from_fn(|bit| byte >> bit & 1 != 0))
    }

    fn number(&mut self) -> Result<u64, ResumeError> {
        self.array().map(u64::from_be_bytes)
    }

    fn bytes(&mut self) -> Result<&'a [u8], ResumeError> {
        let len = usize::try_from(self.number()?).or(Err(Damaged))?;
        self.0.split_off(..len).ok_or(Damaged)
    }
}

impl fmt::Display for SuspendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotNow => "not now: the handshake or a compressed message is unfinished",
            Self::Ended => "the connection has ended",
        })
    }
}

impl core::error::Error for SuspendError {}

impl fmt::Display for ResumeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Damaged => "the saved connection is damaged",
            Self::Version(version) => return write!(f, "unknown format version {version}"),
            Self::OverLimit => "the saved message is over the size limit",
            Self::Unsupported => "the saved connection needs compression or a source of entropy",
        })
    }
}

impl core::error::Error for ResumeError {}
