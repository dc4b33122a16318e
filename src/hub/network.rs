use std::any::Any;
use std::io::{self, IoSlice};
use std::net::SocketAddr;

/// The non-blocking transports of one hub, by slot.
pub(crate) trait Network: Any {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received>;

    /// After a short write, the host reports when the transport is writable again.
    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize>;

    /// Writes what the transport has to say on its own account, such as a TLS handshake.
    fn flush(&mut self, _slot: usize) {}

    fn half_close(&mut self, slot: usize);

    fn close(&mut self, slot: usize);

    fn address(&self, slot: usize) -> io::Result<SocketAddr>;

    /// Asks not to be woken for fewer than `bytes`. It may be ignored.
    fn expect(&mut self, _slot: usize, _bytes: usize) {}

    /// How many written bytes the peer has not taken yet, if that is known.
    fn in_flight(&self, _slot: usize) -> usize {
        0
    }
}

pub(crate) enum Received {
    /// This many bytes, perhaps none, and a report will come when there are more.
    All(usize),
    /// This many bytes, and more may be waiting with no report to come.
    Some(usize),
    Eof,
}
