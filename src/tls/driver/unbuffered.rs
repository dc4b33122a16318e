//! Every call of rustls's unbuffered API, in both roles. That API is not to last, and its successor
//! should need a change to this file alone.

use super::backlog::Backlog;
use crate::Buffer;
use rustls::client::{ClientConnectionData, UnbufferedClientConnection};
use rustls::pki_types::ServerName;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncodeTlsData, EncryptError, UnbufferedStatus,
};
use rustls::{ClientConfig, CommonState, Error, ServerConfig};
use std::sync::Arc;

/// rustls keeps offsets into input that it has not consumed. So each `wire` that it decrypts, and
/// each `unfinished`, must begin with those bytes. An error ends all use of the connection.
pub(super) enum Connection {
    Client(UnbufferedClientConnection),
    Server(UnbufferedServerConnection),
}

macro_rules! either {
    ($connection:expr, $tls:ident => $action:expr) => {
        match $connection {
            Connection::Client($tls) => $action,
            Connection::Server($tls) => $action,
        }
    };
}

impl Connection {
    /// The first call of [`decrypt`](Self::decrypt) gives the ClientHello.
    pub fn client(config: Arc<ClientConfig>, name: ServerName<'static>) -> Result<Self, Error> {
        UnbufferedClientConnection::new(config, name).map(Self::Client)
    }

    pub fn server(config: Arc<ServerConfig>) -> Result<Self, Error> {
        UnbufferedServerConnection::new(config).map(Self::Server)
    }

    #[inline]
    pub fn state(&self) -> &CommonState {
        either!(self, tls => tls)
    }

    /// Returns how much of `wire` is consumed, or `None` once close_notify has come. The next
    /// flight of the handshake, or an alert, goes to `answer`.
    pub fn decrypt(
        &mut self,
        wire: &mut [u8],
        answer: &mut Backlog,
        plaintext: impl FnMut(&[u8]),
    ) -> Result<Option<usize>, Error> {
        either!(self, tls => decrypt(tls, wire, answer, plaintext))
    }

    /// Appends `plaintext` to `wire` as records, or with `None` appends close_notify.
    pub fn encrypt(
        &mut self,
        unfinished: &mut [u8],
        plaintext: Option<&[u8]>,
        wire: &mut Buffer,
    ) -> Result<(), Error> {
        either!(self, tls => encrypt(tls, unfinished, plaintext, wire))
    }

    /// Moves the alert that rustls has queued for an error to `answer`.
    #[cold]
    pub fn take_alert(&mut self, answer: &mut Backlog) {
        // rustls gives up what it has queued before it looks at any input.
        either!(self, tls => while tls.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(alert)) = tls.process(&mut []).state
            && encode(alert, answer).is_ok()
        {});
    }
}

/// The one call that rustls defines for each role separately.
trait Role {
    type Data;

    fn process<'c, 'i>(&'c mut self, wire: &'i mut [u8]) -> UnbufferedStatus<'c, 'i, Self::Data>;
}

impl Role for UnbufferedClientConnection {
    type Data = ClientConnectionData;

    fn process<'c, 'i>(&'c mut self, wire: &'i mut [u8]) -> UnbufferedStatus<'c, 'i, Self::Data> {
        self.process_tls_records(wire)
    }
}

impl Role for UnbufferedServerConnection {
    type Data = ServerConnectionData;

    fn process<'c, 'i>(&'c mut self, wire: &'i mut [u8]) -> UnbufferedStatus<'c, 'i, Self::Data> {
        self.process_tls_records(wire)
    }
}

fn decrypt(
    tls: &mut impl Role,
    wire: &mut [u8],
    answer: &mut Backlog,
    mut plaintext: impl FnMut(&[u8]),
) -> Result<Option<usize>, Error> {
    let mut consumed = 0;
    loop {
        let UnbufferedStatus { discard, state } = tls.process(&mut wire[consumed..]);
        consumed += discard;
        match state? {
            ConnectionState::ReadTraffic(mut traffic) => {
                while let Some(record) = traffic.next_record().transpose()? {
                    consumed += record.discard;
                    plaintext(record.payload);
                }
            }
            ConnectionState::EncodeTlsData(record) => encode(record, answer)?,
            ConnectionState::TransmitTlsData(flight) => flight.done(),
            ConnectionState::PeerClosed | ConnectionState::Closed => return Ok(None),
            ConnectionState::WriteTraffic(_) | ConnectionState::BlockedHandshake => {
                return Ok(Some(consumed));
            }
            other => return Err(unexpected(other)),
        }
    }
}

fn encrypt(
    tls: &mut impl Role,
    unfinished: &mut [u8],
    plaintext: Option<&[u8]>,
    wire: &mut Buffer,
) -> Result<(), Error> {
    // `decrypt` has taken all that was whole, so this call consumes nothing.
    let mut traffic = match tls.process(unfinished).state? {
        ConnectionState::WriteTraffic(traffic) => traffic,
        other => return Err(unexpected(other)),
    };
    let mut write = |space: &mut [u8]| match plaintext {
        Some(plaintext) => traffic.encrypt(plaintext, space),
        None => traffic.queue_close_notify(space),
    };
    // This much is enough for records of the full size. If it is not, rustls says what is.
    let len = plaintext.map_or(0, <[u8]>::len);
    let mut space = len + len / 512 + 32;
    loop {
        // SAFETY: rustls only writes records to the space, and returns their length.
        #[allow(unsafe_code)]
        let written = unsafe { wire.append_with_uncleared(space, &mut write) };
        match written {
            Ok(_) => return Ok(()),
            Err(EncryptError::InsufficientSize(size)) => space = size.required_size,
            Err(error) => return Err(general(error)),
        }
    }
}

fn encode<Data>(mut record: EncodeTlsData<'_, Data>, answer: &mut Backlog) -> Result<(), Error> {
    let Err(EncodeError::InsufficientSize(size)) = record.encode(&mut []) else { return Ok(()) };
    let mut bytes = Buffer::default();
    bytes.append_with(size.required_size, |space| record.encode(space)).map_err(general)?;
    answer.push(&bytes);
    Ok(())
}

fn unexpected<Data>(state: ConnectionState<'_, '_, Data>) -> Error {
    general(format_args!("the TLS session is in the state {state:?}"))
}

fn general(error: impl ToString) -> Error {
    Error::General(error.to_string())
}
