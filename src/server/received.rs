//! What a read from a stream means to the hub. With `short_drains`, one that leaves room in the
//! buffer has emptied the stream.

use crate::hub::host::Received;
#[cfg(feature = "tls")]
use crate::tls::server::Rest;
use std::io::{self, ErrorKind, Read};

#[inline(always)]
pub(super) fn read_plain(
    io: &mut impl Read,
    buffer: &mut [u8],
    short_drains: bool,
) -> io::Result<Received> {
    match io.read(buffer) {
        Ok(0) => Ok(Received::Eof),
        Ok(len) if len < buffer.len() && short_drains => Ok(Received::All(len)),
        Ok(len) => Ok(Received::Some(len)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Received::All(0)),
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(Received::Some(0)),
        Err(error) => Err(error),
    }
}

#[cfg(feature = "tls")]
#[inline(always)]
pub(super) fn decrypted(read: (usize, Rest), short_drains: bool) -> Received {
    match read {
        // Bytes that made no plaintext are still progress, and may hide a FIN behind them.
        (len @ 1.., Rest::Short) if short_drains => Received::All(len),
        (len, Rest::Short | Rest::More) => Received::Some(len),
        (len, Rest::Blocked) => Received::All(len),
        (_, Rest::Eof) => Received::Eof,
    }
}
