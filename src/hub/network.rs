//! The transports that a host gives to a worker.

use crate::handshake::Response;
use std::any::Any;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::time::Duration;

/// One worker's non-blocking transports, by the slot that the worker gave each.
///
/// Reports are edge-triggered: the worker remembers what it has not finished, and needs a
/// [report](Readiness) only when that changes. A report that proves false does no harm.
#[allow(unused_variables)]
pub trait Network: Any + Send {
    /// Reads what has arrived. An error ends the connection. The buffer may hold bytes of other
    /// connections, so the count must be of bytes that this call has written.
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received>;

    /// Writes what the transport takes now. After a short write, or one that would block, the host
    /// must report when the transport is writable.
    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize>;

    /// Ends the sending side, behind what was written.
    fn half_close(&mut self, slot: usize);

    /// Drops the transport. The slot may then be given to another.
    fn close(&mut self, slot: usize);

    /// The address of the other end. It is asked once, by the time the request has come. It may be
    /// asked again for a line in the log or after a restore, and may then fail.
    fn address(&mut self, slot: usize) -> io::Result<SocketAddr>;

    /// Takes the decision on a request that was [handed in](super::host::Worker::hand_in), for
    /// the host's HTTP stack to send: `Ok` accepts the upgrade, and `Err` refuses it.
    ///
    /// It comes at most once, and before any write. If the slot is closed without it, answer 503.
    fn answer(&mut self, slot: usize, decision: Result<Response, Response>) {}

    /// The client that the transport's PROXY header has named. It is asked before
    /// [`address`](Self::address), and need not be known once that has been asked.
    fn proxied_address(&self, slot: usize) -> Option<SocketAddr> {
        None
    }

    /// While the transport waits for a PROXY header, the bytes that have come of it. They are
    /// [saved](super::host::Worker::save) with the connection.
    fn preamble(&self, slot: usize) -> Option<&[u8]> {
        None
    }

    /// Gives a restored transport its [`preamble`](Self::preamble). With `None` it is past that.
    fn set_preamble(&mut self, slot: usize, preamble: Option<&[u8]>) {}

    /// The name that the client asked for in its TLS handshake.
    fn server_name(&self, slot: usize) -> Option<&str> {
        None
    }

    /// The client's verified certificates in DER, its own first.
    fn certificates(&self, slot: usize) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Writes what the transport has to say on its own account, such as a TLS handshake. It is
    /// called on a report that it is writable, if the worker has nothing to write.
    fn flush(&mut self, slot: usize) {}

    /// Asks for no report until `bytes` have arrived. It may be ignored.
    fn expect(&mut self, slot: usize, bytes: usize) {}

    /// Called before a read that decides whether the peer is timed out. A host that caches readiness
    /// should let that read ask the system.
    fn forget_readiness(&mut self, slot: usize) {}

    /// Applies a connection's [`max_socket_unsent`](crate::Config::max_socket_unsent), if it has one.
    fn limit_unsent(&mut self, slot: usize, bytes: usize) {}

    /// How many written bytes the peer has not taken yet, or 0 if that is unknown. See
    /// [`Connection::tick_with`](crate::Connection::tick_with).
    fn in_flight(&self, slot: usize) -> usize {
        0
    }

    /// The heap that the transport holds now, such as TLS buffers. It counts towards
    /// [the budget](super::Settings::with_max_buffered), and is asked often.
    fn heap_size(&self, slot: usize) -> usize {
        0
    }

    /// About how long the transports have computed on their own account since the last call, as for
    /// TLS handshakes. The worker asks after it has read from a connection that has not opened, and
    /// leaves further such connections to its next turn once they have had their share of this one.
    fn take_cpu_time(&mut self) -> Duration {
        Duration::ZERO
    }
}

/// The outcome of a [read](Network::read).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Received {
    /// This many bytes, perhaps none, and a report will come when there are more.
    All(usize),
    /// This many bytes, and more may be waiting with no report to come. None means progress that
    /// gave no bytes, such as part of a TLS record.
    Some(usize),
    /// The peer will send no more.
    Eof,
}

/// What a host reports about a transport. Combine them with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Readiness(u8);

impl Readiness {
    /// Nothing.
    pub const NONE: Self = Self(0);
    /// Bytes have arrived.
    pub const READABLE: Self = Self(1);
    /// It takes bytes again.
    pub const WRITABLE: Self = Self(2);
    /// The peer has ended its side or the transport has failed, so it is read to the end.
    pub const HUNG_UP: Self = Self(4);

    /// This if `condition` holds, and otherwise nothing.
    #[inline]
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }

    #[inline]
    pub(super) fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }
}

impl std::ops::BitOr for Readiness {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
