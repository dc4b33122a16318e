//! Turns records into plaintext and back, and keeps count of them. It does no I/O.

use super::backlog::Backlog;
use super::guard::guarded;
use super::unbuffered::Connection;
use crate::Buffer;
use rustls::{Error, ProtocolVersion, SupportedCipherSuite};
use std::{fmt, io};

/// The longest record, with its header (RFC 5246, section 6.2.3).
pub(super) const LONGEST: usize = 5 + (1 << 14) + 2048;
/// A handshake message may span records, which stay with us until it is whole. This is the limit
/// of rustls's buffered connection; the unbuffered one leaves it to its caller.
pub(super) const MOST_UNFINISHED: usize = 64 * 1024;
/// How many records are left to TLS 1.2's keys when the connection is asked to close. They must carry
/// all that is queued before the Close, and are enough for 256 MiB in records of 4 KiB.
const LAST_RECORDS: u64 = 1 << 16;

pub(super) struct Records {
    tls: Connection,
    /// The start of a record or of a handshake message. rustls keeps offsets into it, so every
    /// call must show it these bytes first.
    unfinished: Box<[u8]>,
    peer_closed: bool,
    /// How many records of application data were made. The count stops at `u32::MAX`.
    encrypted: u32,
}

impl Records {
    pub fn new(tls: Connection) -> Self {
        Self { tls, unfinished: Box::default(), peer_closed: false, encrypted: 0 }
    }

    #[inline]
    pub fn state(&self) -> &rustls::CommonState {
        self.tls.state()
    }

    pub fn is_server(&self) -> bool {
        matches!(self.tls, Connection::Server(_))
    }

    /// Whether a server has completed a TLS 1.3 handshake, so that the client waits for nothing that
    /// is left to send. In every other case, the peer may still wait for our Finished.
    pub fn has_only_tickets_left(&self) -> bool {
        self.is_server()
            && !self.state().is_handshaking()
            && self.state().protocol_version() == Some(ProtocolVersion::TLSv1_3)
    }

    pub fn unfinished(&self) -> &[u8] {
        &self.unfinished
    }

    /// Whether close_notify has come.
    pub fn peer_closed(&self) -> bool {
        self.peer_closed
    }

    /// Whether the keys can encrypt only a few more records. TLS 1.3 makes new keys in time, but
    /// TLS 1.2 cannot, and rustls allows its AES-GCM 2^24 records.
    #[inline]
    pub fn is_near_record_limit(&self) -> bool {
        let Some(SupportedCipherSuite::Tls12(suite)) = self.state().negotiated_cipher_suite()
        else {
            return false;
        };
        let limit = suite.common.confidentiality_limit;
        u64::from(self.encrypted) >= limit - LAST_RECORDS.min(limit / 2)
    }

    /// Decrypts `wire`, which begins with the [unfinished](Self::unfinished) bytes. The next
    /// flight of the handshake, or an alert, goes to `answer`. An error ends all use of `self`.
    pub fn decrypt(
        &mut self,
        wire: &mut [u8],
        answer: &mut Backlog,
        plaintext: impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        self.unfinished = Box::default();
        let consumed = guarded(|| {
            self.tls.decrypt(wire, answer, plaintext).inspect_err(|_| self.tls.take_alert(answer))
        })?;
        self.peer_closed |= consumed.is_none();
        consumed.map_or(Ok(()), |consumed| self.keep(&wire[consumed..]))
    }

    fn keep(&mut self, rest: &[u8]) -> Result<(), Error> {
        if rest.len() > MOST_UNFINISHED {
            return Err(rustls::InvalidMessage::HandshakePayloadTooLarge.into());
        }
        self.unfinished = rest.into();
        Ok(())
    }

    /// Appends `plaintext` to `wire` as records. An error ends all use of `self`, but `wire` should
    /// still be sent: if the keys are used up, it ends with close_notify.
    pub fn encrypt(&mut self, plaintext: &[u8], wire: &mut Buffer) -> Result<(), Error> {
        if plaintext.is_empty() {
            return Ok(());
        }
        let start = wire.len();
        self.append(Some(plaintext), wire)?;
        self.encrypted = self.encrypted.saturating_add(count_records(&wire[start..]));
        Ok(())
    }

    /// Appends close_notify to `wire`.
    pub fn close(&mut self, wire: &mut Buffer) -> Result<(), Error> {
        self.append(None, wire)
    }

    fn append(&mut self, plaintext: Option<&[u8]>, wire: &mut Buffer) -> Result<(), Error> {
        if self.state().is_handshaking() {
            return Err(Error::HandshakeNotComplete);
        }
        guarded(|| {
            self.tls.encrypt(&mut self.unfinished, plaintext, wire).inspect_err(|_| {
                let mut alert = Backlog::default();
                self.tls.take_alert(&mut alert);
                wire.extend(alert.bytes());
            })
        })
    }
}

/// How a stream says that its keys [are nearly used up](Records::is_near_record_limit): one flush
/// fails with `Interrupted`, and holds this. So the word passes through any layer above the stream,
/// and costs other streams nothing.
#[derive(Debug)]
pub(crate) struct NearRecordLimit;

impl From<NearRecordLimit> for io::Error {
    fn from(warning: NearRecordLimit) -> Self {
        Self::new(io::ErrorKind::Interrupted, warning)
    }
}

impl fmt::Display for NearRecordLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the keys of TLS 1.2 are nearly used up")
    }
}

impl std::error::Error for NearRecordLimit {}

/// The last two of the five bytes of a record's header are the length of the rest.
fn count_records(mut wire: &[u8]) -> u32 {
    let mut count = 0;
    while let [_, _, _, high, low, rest @ ..] = wire {
        wire = rest.get(usize::from(u16::from_be_bytes([*high, *low]))..).unwrap_or_default();
        count += 1;
    }
    count
}
