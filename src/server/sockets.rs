//! The mio host's [`Transport`]: a connected socket that is registered with the poll of its loop.
//!
//! The second half of the file lets a handover move such a socket to another process.

#[cfg(all(unix, feature = "handover"))]
use super::layers::Layers;
use super::stream::Stream;
use super::transports::{Transport, Transports};
use mio::{Interest, Registry, Token};
use socket2::SockRef;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};
#[cfg(all(unix, feature = "handover"))]
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// Linux promises that a short read has emptied a stream socket (see `epoll(7)`). Elsewhere, mio
/// asks for reading until the call would block.
const SHORT_READ_DRAINS: bool = cfg!(any(target_os = "linux", target_os = "android"));

const BOTH: Interest = Interest::READABLE.add(Interest::WRITABLE);

/// A new connection, and the address of its other end.
pub(super) type Accepted = (Stream, SocketAddr);

/// The connections of one event loop.
pub(super) type Sockets = Transports<Socket>;

pub(super) struct Socket {
    stream: Stream,
    /// Most sockets never refuse a write, and so need no reports that they are writable.
    reports_writable: bool,
}

impl Socket {
    pub fn new(stream: Stream) -> Self {
        Self { stream, reports_writable: false }
    }

    /// Makes sure that a report follows a write that the socket did not take in full.
    #[cold]
    fn await_writable(&mut self, registry: &Registry, slot: usize) -> io::Result<()> {
        // Except on Linux, only a write that would block is sure to be followed by a report.
        if !std::mem::replace(&mut self.reports_writable, true) || !SHORT_READ_DRAINS {
            registry.reregister(self.stream.source(), Token(slot), BOTH)?;
        }
        Ok(())
    }
}

impl Transport for Socket {
    type Poller = Registry;

    fn register(&mut self, registry: &Registry, slot: usize, has_tls: bool) -> io::Result<()> {
        self.reports_writable = has_tls;
        let interest = if has_tls { BOTH } else { Interest::READABLE };
        registry.register(self.stream.source(), Token(slot), interest)
    }

    #[inline]
    fn short_read_drained(&self) -> bool {
        SHORT_READ_DRAINS
    }

    #[inline]
    fn write_plain(
        &mut self,
        registry: &Registry,
        slot: usize,
        slices: &[IoSlice<'_>],
    ) -> io::Result<usize> {
        let outcome = match slices {
            [only] => self.stream.write(only),
            _ => self.stream.write_vectored(slices),
        };
        let left_some = match &outcome {
            Ok(taken) => *taken < slices.iter().map(|slice| slice.len()).sum(),
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        };
        if left_some {
            self.await_writable(registry, slot)?;
        }
        outcome
    }

    fn half_close(&mut self) {
        let _ = self.stream.socket().shutdown(Shutdown::Write);
    }

    fn close(mut self, registry: &Registry) {
        // On Linux, closing deregisters. While a child process that is being started holds a copy
        // of the descriptor, false reports may come for the slot, and the hub allows for those.
        if !cfg!(target_os = "linux") {
            let _ = registry.deregister(self.stream.source());
        }
    }

    #[inline]
    fn socket(&self) -> Option<SockRef<'_>> {
        Some(self.stream.socket())
    }

    fn limit_unsent(&mut self, bytes: usize) {
        crate::socket::limit_unsent(&*self.stream.socket(), bytes);
    }

    #[cfg(target_os = "linux")]
    fn expect(&mut self, bytes: usize) {
        super::linux::set_low_water(&*self.stream.socket(), bytes);
    }
}

impl Read for Socket {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(all(unix, feature = "handover"))]
impl Sockets {
    /// Whether the connection can go to another process. A TLS session cannot be saved.
    pub fn can_move(&self, slot: usize) -> bool {
        !self.has_tls(slot)
    }

    pub fn descriptor(&self, slot: usize) -> BorrowedFd<'_> {
        self.transport(slot).stream.as_fd()
    }

    /// What [`adopt`](Self::adopt) needs besides the descriptor, as `docs/restart-format.md` has it.
    pub fn describe(&self, slot: usize) -> Vec<u8> {
        let is_unix = matches!(self.transport(slot).stream, Stream::Unix(_));
        let address = self.stored_address(slot).map(|it| it.to_string()).unwrap_or_default();
        [&[is_unix.into()], address.as_bytes()].concat()
    }

    /// Takes in a socket of another process. The hub restores an unfinished PROXY header itself.
    pub fn adopt(&mut self, slot: usize, socket: OwnedFd, description: &[u8]) -> io::Result<()> {
        let (stream, address) = match description {
            [0, address @ ..] => (Stream::Tcp(socket.into()), address),
            [1, address @ ..] => (Stream::Unix(socket.into()), address),
            _ => return Err(ErrorKind::InvalidData.into()),
        };
        let address = str::from_utf8(address).ok().and_then(|text| text.parse().ok());
        self.insert(slot, Socket::new(stream), address, &Layers::default())
    }

    /// Stops the reports for a socket that lives on in another process.
    pub fn disown(&mut self, slot: usize) {
        if let Some((socket, registry)) = self.get_mut(slot) {
            let _ = registry.deregister(socket.stream.source());
        }
    }
}
