//! Moves one connection's records to and from its transport.

use super::backlog::Backlog;
use super::guard::guarded;
use super::pacer::{self, Pacer};
use super::records::{self, Records};
use super::unbuffered::Connection;
use super::{name, stopwatch};
use crate::Buffer;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ServerConfig};
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::{fmt, mem};

/// The most ciphertext in one read or write, and so the most that a full transport leaves with us.
const WIRE: usize = 128 * 1024;
/// Shorter slices are copied together, which is cheaper than a record for each.
const GATHER_BELOW: usize = 4 * 1024;
/// About what rustls and its provider allocate for a session, mostly for keys. Neither reports its size.
const RUSTLS_HEAP: usize = 3 * 1024;

const _: () = assert!(WIRE >= records::MOST_UNFINISHED + records::LONGEST);
const _: () = assert!(WIRE >= pacer::LARGEST + 16 * 1024, "room for the overhead of records");

pub(crate) struct Session {
    records: Records,
    /// Plaintext for which the caller had no room.
    unread: Backlog,
    /// Ciphertext for which the transport had no room.
    unsent: Backlog,
    pacer: Pacer,
    /// `unsent` holds session tickets that were never offered, so that they share the next write.
    tickets_wait: bool,
    /// The first byte of the caller's next write is already in `unsent`.
    ///
    /// When all of a write is encrypted but not all has left, its last byte is reported as not
    /// taken. So the caller's own count of unsent bytes reaches zero only when all has left.
    is_one_byte_ahead: bool,
    /// Nothing more may be encrypted: close_notify is on its way, or the session has failed.
    closed: bool,
    /// Input is read only so that closing the socket sends no reset.
    discards_input: bool,
    has_warned_of_limit: bool,
    /// A failure is reported once the plaintext that came before it has been read.
    failure: Option<io::Error>,
    name: Option<Box<str>>,
}

/// What may follow the bytes that a read has returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadStatus {
    /// Read again without waiting for the transport.
    More,
    /// The session has no more, and the transport gave less than it was asked for.
    Short,
    /// The session has no more, and the transport would block.
    Blocked,
    /// The stream has ended. This comes with no bytes.
    Eof,
}

/// The transport has ended without close_notify, which anyone on the way can bring about.
#[derive(Debug)]
pub(crate) struct CutShort;

impl CutShort {
    pub fn is(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}

impl fmt::Display for CutShort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the connection was closed without TLS's close_notify")
    }
}

impl std::error::Error for CutShort {}

impl Session {
    fn new(tls: Connection, pacer: Pacer) -> Self {
        Self {
            records: Records::new(tls),
            unread: Backlog::default(),
            unsent: Backlog::default(),
            pacer,
            tickets_wait: false,
            is_one_byte_ahead: false,
            closed: false,
            discards_input: false,
            has_warned_of_limit: false,
            failure: None,
            name: None,
        }
    }

    /// A server's session. `refused` is the count that its [`Pacer`] shares with the server's others.
    pub(in crate::tls) fn server(
        config: Arc<ServerConfig>,
        refused: Arc<AtomicUsize>,
    ) -> io::Result<Self> {
        let tls = guarded(|| Connection::server(config)).map_err(io::Error::other)?;
        Ok(Self::new(tls, Pacer::new(Some(refused))))
    }

    /// A client's session with `host`, which begins with a [`handshake`](Self::handshake).
    pub fn client(config: Arc<ClientConfig>, host: &str) -> io::Result<Self> {
        let name = String::from(host).try_into().map_err(io::Error::other)?;
        let tls = guarded(|| Connection::client(config, name)).map_err(io::Error::other)?;
        let mut session = Self::new(tls, Pacer::new(None));
        session.records.decrypt(&mut [], &mut session.unsent, |_| {}).map_err(io::Error::other)?;
        Ok(session)
    }

    /// Goes on with the handshake until it is complete, or fails with `WouldBlock`.
    pub fn handshake(&mut self, io: &mut (impl Read + Write)) -> io::Result<()> {
        loop {
            // This sends the next flight, or the alert. If that fails, the peer's alert says why.
            let _ = self.flush(io);
            if let Some(failure) = self.failure.as_ref().filter(|_| self.unread.is_empty()) {
                return Err(repeat(failure));
            }
            if !self.records.state().is_handshaking() {
                return Ok(());
            }
            match self.receive(io, &mut { WIRE }, &mut [], &mut 0) {
                ReadStatus::Blocked => return Err(ErrorKind::WouldBlock.into()),
                ReadStatus::Eof if self.failure.is_none() => {
                    let cause = "the TLS handshake was cut off";
                    return Err(io::Error::new(ErrorKind::UnexpectedEof, cause));
                }
                _ => {}
            }
        }
    }

    /// Like [`read`](Self::read), with the outcomes of [`Read`]: 0 is the end of the stream. Its
    /// reader may have no framing of its own, so an end without close_notify is [`CutShort`].
    #[inline]
    pub fn read_some(
        &mut self,
        io: &mut (impl Read + Write),
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        while !buffer.is_empty() {
            match self.read_timed(io, buffer, false)? {
                (0, ReadStatus::More | ReadStatus::Short) => {}
                (0, ReadStatus::Blocked) => return Err(ErrorKind::WouldBlock.into()),
                (0, ReadStatus::Eof) if !self.records.peer_closed() => {
                    return Err(io::Error::new(ErrorKind::UnexpectedEof, CutShort));
                }
                (len, _) => return Ok(len),
            }
        }
        Ok(0)
    }

    /// Decrypts into `buffer` and returns the length, which is 0 for bytes that make no plaintext
    /// yet. It takes little more from the transport than `buffer` holds, and answers a handshake.
    pub fn read(
        &mut self,
        io: &mut (impl Read + Write),
        buffer: &mut [u8],
    ) -> io::Result<(usize, ReadStatus)> {
        self.read_timed(io, buffer, true)
    }

    /// A stream's handshakes are not timed, or a hub on the same thread would count them as its own.
    fn read_timed(
        &mut self,
        io: &mut (impl Read + Write),
        buffer: &mut [u8],
        is_timed: bool,
    ) -> io::Result<(usize, ReadStatus)> {
        let mut len = self.unread.pop_into(buffer);
        let (mut rest, mut allowance) = (ReadStatus::More, buffer.len() - len + records::LONGEST);
        let mut established = false;
        while rest == ReadStatus::More && len < buffer.len() && allowance > 0 && !self.has_ended() {
            let handshaking = self.records.state().is_handshaking();
            let mut receive = || self.receive(io, &mut allowance, buffer, &mut len);
            rest = if handshaking && is_timed { stopwatch::timed(receive) } else { receive() };
            if handshaking && self.records.has_only_tickets_left() {
                established = true;
                // The request follows Finished at once, and has often come while tickets were made.
                rest = if len == 0 { ReadStatus::More } else { rest };
            }
        }
        // With no request yet, the tickets must go: under Nagle's algorithm, the client holds its
        // request back until something acknowledges its Finished.
        self.tickets_wait = established && len > 0 && !self.closed;
        if !self.tickets_wait {
            // A transport that cannot be written may still have something to read.
            let _ = self.flush(io);
        }

        let ended = rest == ReadStatus::Eof || self.has_ended();
        match &self.failure {
            _ if !self.unread.is_empty() || (ended && len > 0) => Ok((len, ReadStatus::More)),
            Some(failure) => Err(repeat(failure)),
            // A missing close_notify cuts nothing short unseen: the Close frame tells.
            None => Ok((len, if ended { ReadStatus::Eof } else { rest })),
        }
    }

    fn has_ended(&self) -> bool {
        self.records.peer_closed() || self.failure.is_some()
    }

    /// Reads the transport once, and decrypts into `buffer[*len..]`.
    fn receive(
        &mut self,
        io: &mut impl Read,
        allowance: &mut usize,
        buffer: &mut [u8],
        len: &mut usize,
    ) -> ReadStatus {
        let mut wire = Buffer::with_capacity(WIRE);
        wire.extend(self.records.unfinished());
        let asked = (WIRE - wire.len()).min(*allowance);
        // SAFETY: a host's transport only writes to the space.
        #[allow(unsafe_code)]
        let read = unsafe { wire.append_with_uncleared(asked, |space| retry(|| io.read(space))) };
        let got = match read {
            Ok(0) => return ReadStatus::Eof,
            Ok(got) => got,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return ReadStatus::Blocked,
            // The transport is a proxy's session. Our own close_notify tells what we need.
            Err(error) if CutShort::is(&error) => return ReadStatus::Eof,
            Err(error) => {
                self.closed = true;
                self.failure = Some(error);
                return ReadStatus::Eof;
            }
        };
        *allowance -= got;
        let status = if got < asked { ReadStatus::Short } else { ReadStatus::More };
        if self.discards_input {
            return status;
        }

        let handshaking = self.records.state().is_handshaking();
        let mut decrypt = || {
            self.records.decrypt(&mut wire, &mut self.unsent, |plaintext| {
                let (fits, excess) = plaintext.split_at(plaintext.len().min(buffer.len() - *len));
                buffer[*len..][..fits.len()].copy_from_slice(fits);
                *len += fits.len();
                self.unread.push(excess);
            })
        };
        let (outcome, name) =
            if handshaking { name::record_during(decrypt) } else { (decrypt(), None) };
        if name.is_some() {
            self.name = name;
        }
        if let Err(error) = outcome {
            self.fail(error);
            self.name_other_protocol(&wire);
        }
        status
    }

    /// To rustls, a client that does not speak TLS at all has sent a corrupt message. If `wire` is
    /// the start of such a client's input, the failure is made to say so.
    #[cold]
    fn name_other_protocol(&mut self, wire: &[u8]) {
        if !self.records.is_server() || self.records.state().protocol_version().is_some() {
            return;
        }
        let cause = match wire {
            [b'P', b'R', b'O', b'X', ..] | [b'\r', b'\n', b'\r', b'\n', ..] => {
                "a PROXY header came where TLS was expected"
            }
            [b'A'..=b'Z', ..] => "plain HTTP came to a TLS port: the client should use wss://",
            _ => return,
        };
        self.failure = Some(io::Error::new(ErrorKind::InvalidData, cause));
    }

    #[cold]
    fn fail(&mut self, error: rustls::Error) -> io::Error {
        self.closed = true;
        repeat(self.failure.insert(io::Error::new(ErrorKind::InvalidData, error)))
    }

    /// Returns how many bytes were taken. It is short only when the transport would block, and the
    /// next write must then begin with the first byte that was not taken.
    ///
    /// It fails before the handshake is complete. A WebSocket server never speaks first.
    pub fn write(&mut self, io: &mut impl Write, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        if self.closed {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let total: usize = slices.iter().map(|slice| slice.len()).sum();
        let shares = mem::take(&mut self.tickets_wait) && total > 0;
        let mut tickets = if shares { mem::take(&mut self.unsent) } else { Backlog::default() };
        self.flush(io)?;
        let mut taken = usize::from(total > 0 && mem::take(&mut self.is_one_byte_ahead));
        while taken < total && self.unsent.is_empty() {
            let mut wire = Buffer::with_capacity(WIRE);
            wire.extend(mem::take(&mut tickets).bytes());
            let batch = taken..taken + self.pacer.batch(taken);
            match self.encrypt(slices, batch, &mut wire) {
                Ok(len) => taken += len,
                Err(error) => {
                    // The records before the failure are good, and close_notify may follow them.
                    self.unsent.push(&wire);
                    let _ = self.flush(io);
                    return Err(self.fail(error));
                }
            }
            // Records that are lost leave a gap, behind which the peer could decrypt nothing.
            let sent = send(io, &wire).inspect_err(|_| self.closed = true)?;
            self.unsent.push(&wire[sent..]);
        }
        self.pacer.wrote(taken, self.unsent.capacity());
        if taken == total && !self.unsent.is_empty() {
            (self.is_one_byte_ahead, taken) = (true, taken - 1);
        }
        if taken == 0 && total > 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(taken) }
    }

    /// Like [`write`](Self::write), for a caller that flushes. It reports every byte that it has
    /// taken, so the next write may begin with any.
    #[inline]
    pub fn write_buffered(
        &mut self,
        io: &mut impl Write,
        slices: &[IoSlice<'_>],
    ) -> io::Result<usize> {
        let outcome = self.write(io, slices);
        if mem::take(&mut self.is_one_byte_ahead) { Ok(outcome.unwrap_or(0) + 1) } else { outcome }
    }

    /// Encrypts as much of the range `batch` as `slices` have, and returns its length.
    fn encrypt(
        &mut self,
        slices: &[IoSlice<'_>],
        batch: Range<usize>,
        wire: &mut Buffer,
    ) -> Result<usize, rustls::Error> {
        let (mut gathered, mut len, mut skip) = (Buffer::default(), 0, batch.start);
        for slice in slices {
            let skipped = skip.min(slice.len());
            skip -= skipped;
            let piece = &slice[skipped..slice.len().min(skipped + batch.len() - len)];
            len += piece.len();
            if piece.len() < GATHER_BELOW && slices.len() > 1 {
                gathered.extend(piece);
            } else {
                self.records.encrypt(&mem::take(&mut gathered), wire)?;
                self.records.encrypt(piece, wire)?;
            }
        }
        self.records.encrypt(&gathered, wire)?;
        Ok(len)
    }

    /// Writes the ciphertext that the transport had refused, or fails with `WouldBlock`.
    #[inline]
    pub fn flush(&mut self, io: &mut impl Write) -> io::Result<()> {
        if !self.unsent.is_empty() {
            self.unsent.advance(send(io, self.unsent.bytes())?);
            self.pacer.holds(self.unsent.capacity());
        }
        if self.unsent.is_empty() { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    /// Sends close_notify, once, and flushes. Later reads discard what comes, until the stream ends.
    pub fn close(&mut self, io: &mut impl Write) -> io::Result<()> {
        self.discards_input = true;
        self.half_close(io)
    }

    /// Like [`close`](Self::close), but later reads still decrypt. A damaged record then makes rustls
    /// send a second alert, at which its debug builds panic; the guard makes an error of that.
    pub fn half_close(&mut self, io: &mut impl Write) -> io::Result<()> {
        let mut wire = Buffer::default();
        // During the handshake there are no keys to send close_notify under.
        if !mem::replace(&mut self.closed, true) && self.records.close(&mut wire).is_ok() {
            self.unsent.push(&wire);
        }
        self.flush(io)
    }

    /// Drops the session, whose keys and certificates may be of the application's types.
    pub fn discard(self) {
        let _ = guarded(|| {
            drop(self);
            Ok(())
        });
    }

    /// Returns `true` once, when the session can encrypt little more. The caller should then close
    /// the connection, while there are still records left for saying so.
    #[inline]
    pub fn take_limit_warning(&mut self) -> bool {
        self.records.is_near_record_limit() && !mem::replace(&mut self.has_warned_of_limit, true)
    }

    /// Bytes that have left the transport and that no read has returned yet. A caller that needs
    /// `n` more bytes of plaintext needs at least `n` less these from the transport.
    pub fn buffered(&self) -> usize {
        self.records.unfinished().len() + self.unread.bytes().len()
    }

    /// The bytes that a boxed session holds now. Buffers count exactly, rustls's state by estimate.
    pub fn heap_size(&self) -> usize {
        let chain: usize = self.peer_certificates().iter().map(|it| it.len()).sum();
        let buffers =
            self.records.unfinished().len() + self.unread.capacity() + self.unsent.capacity();
        size_of::<Self>() + RUSTLS_HEAP + chain + buffers
    }

    /// The peer's verified chain, its own certificate first. Empty if it has shown none.
    pub fn peer_certificates(&self) -> &[CertificateDer<'static>] {
        self.records.state().peer_certificates().unwrap_or_default()
    }

    /// The protocol that ALPN has agreed on.
    pub fn alpn_protocol(&self) -> Option<&[u8]> {
        self.records.state().alpn_protocol()
    }

    /// The name that the client asked for (SNI), in lower case.
    pub fn server_name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}

/// A copy of an error, with the system's code or rustls's value, by which callers tell its cause.
#[cold]
fn repeat(error: &io::Error) -> io::Error {
    let of_tls = error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>());
    match (error.raw_os_error(), of_tls) {
        (Some(code), _) => io::Error::from_raw_os_error(code),
        (_, Some(of_tls)) => io::Error::new(error.kind(), of_tls.clone()),
        _ => io::Error::new(error.kind(), error.to_string()),
    }
}

/// Writes until all has left or the transport would block, and returns how much has left.
///
/// It never uses `write_vectored`, which on a socket is `writev` and so may raise SIGPIPE.
fn send(io: &mut impl Write, bytes: &[u8]) -> io::Result<usize> {
    let mut sent = 0;
    while sent < bytes.len() {
        match retry(|| io.write(&bytes[sent..])) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(len) => sent += len,
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => return Err(error),
        }
    }
    Ok(sent)
}

fn retry(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}
