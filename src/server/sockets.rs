//! The hub's transports, as TCP sockets with or without TLS.

use crate::hub::{Network, Received};
#[cfg(feature = "tls")]
use crate::tls::server::{Acceptor, Rest, ServerSession};
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};

/// Linux promises that a short read has emptied a stream socket (see `epoll(7)`). Elsewhere, mio
/// asks for reading until the call would block.
const SHORT_READ_DRAINS: bool = cfg!(any(target_os = "linux", target_os = "android"));

pub(super) struct Sockets {
    registry: Registry,
    streams: Vec<Option<TcpStream>>,
    #[cfg(feature = "tls")]
    pub tls: Option<Acceptor>,
    /// By slot. Empty without TLS.
    #[cfg(feature = "tls")]
    sessions: Vec<Option<Box<ServerSession>>>,
}

impl Sockets {
    pub fn new(registry: Registry) -> Self {
        Self {
            registry,
            streams: Vec::new(),
            #[cfg(feature = "tls")]
            tls: None,
            #[cfg(feature = "tls")]
            sessions: Vec::new(),
        }
    }

    /// The socket is registered once, for both directions, and never again.
    pub fn insert(&mut self, slot: usize, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        self.registry.register(
            &mut stream,
            Token(slot),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        put(&mut self.streams, slot, stream);
        #[cfg(feature = "tls")]
        if let Some(acceptor) = &self.tls {
            put(&mut self.sessions, slot, Box::new(acceptor.accept()?));
        }
        Ok(())
    }

    fn stream(&self, slot: usize) -> &TcpStream {
        self.streams[slot].as_ref().expect("a live slot")
    }

    #[cfg(feature = "tls")]
    fn session(&mut self, slot: usize) -> Option<(&mut ServerSession, &mut TcpStream)> {
        self.sessions.get_mut(slot)?.as_deref_mut().zip(self.streams[slot].as_mut())
    }
}

fn put<T>(table: &mut Vec<Option<T>>, slot: usize, value: T) {
    table.resize_with(table.len().max(slot + 1), || None);
    table[slot] = Some(value);
}

impl Network for Sockets {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        #[cfg(feature = "tls")]
        if let Some((session, stream)) = self.session(slot) {
            return Ok(match session.read(stream, buffer)? {
                // Bytes that made no plaintext are still progress, and may hide a FIN behind them.
                (len @ 1.., Rest::Short) if SHORT_READ_DRAINS => Received::All(len),
                (len, Rest::Short | Rest::More) => Received::Some(len),
                (len, Rest::Blocked) => Received::All(len),
                (_, Rest::Eof) => Received::Eof,
            });
        }
        match self.stream(slot).read(buffer) {
            Ok(0) => Ok(Received::Eof),
            Ok(len) if len < buffer.len() && SHORT_READ_DRAINS => Ok(Received::All(len)),
            Ok(len) => Ok(Received::Some(len)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Received::All(0)),
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(Received::Some(0)),
            Err(error) => Err(error),
        }
    }

    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some((session, stream)) = self.session(slot) {
            return session.write(stream, slices);
        }
        let mut stream = self.stream(slot);
        let taken = match slices {
            [only] => stream.write(only)?,
            #[cfg(target_os = "linux")]
            _ => socket2::SockRef::from(stream)
                .send_vectored_with_flags(slices, libc::MSG_NOSIGNAL)?,
            #[cfg(not(target_os = "linux"))]
            _ => stream.write_vectored(slices)?,
        };
        // Elsewhere, only a write that would block is sure to be followed by a report.
        if !SHORT_READ_DRAINS && taken < slices.iter().map(|slice| slice.len()).sum() {
            let both = Interest::READABLE | Interest::WRITABLE;
            let stream = self.streams[slot].as_mut().expect("a live slot");
            self.registry.reregister(stream, Token(slot), both)?;
        }
        Ok(taken)
    }

    #[cfg(feature = "tls")]
    fn flush(&mut self, slot: usize) {
        if let Some((session, stream)) = self.session(slot) {
            let _ = session.flush(stream);
        }
    }

    fn half_close(&mut self, slot: usize) {
        #[cfg(feature = "tls")]
        if let Some((session, stream)) = self.session(slot) {
            let _ = session.close(stream);
        }
        let _ = self.stream(slot).shutdown(Shutdown::Write);
    }

    fn close(&mut self, slot: usize) {
        #[cfg(feature = "tls")]
        if let Some((session, stream)) = self.session(slot) {
            let _ = session.close(stream);
            self.sessions[slot] = None;
        }
        // A child process may briefly hold a copy of the descriptor, which would keep reporting.
        if let Some(mut stream) = self.streams.get_mut(slot).and_then(Option::take) {
            let _ = self.registry.deregister(&mut stream);
        }
    }

    fn address(&self, slot: usize) -> io::Result<SocketAddr> {
        self.stream(slot).peer_addr()
    }

    #[cfg(target_os = "linux")]
    fn expect(&mut self, slot: usize, bytes: usize) {
        #[cfg(feature = "tls")]
        let bytes = bytes.saturating_sub(self.session(slot).map_or(0, |it| it.0.buffered())).max(1);
        linux::set_low_water(self.stream(slot), bytes);
    }

    #[cfg(target_os = "linux")]
    fn in_flight(&self, slot: usize) -> usize {
        linux::unacknowledged(self.stream(slot))
    }
}

/// The two calls that neither mio nor socket2 wraps.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod linux {
    use libc::{SO_RCVLOWAT, SOL_SOCKET, TIOCOUTQ, c_int, socklen_t};
    use std::os::fd::AsRawFd;

    /// The kernel grows the receive buffer to fit the mark, so the mark is kept modest.
    const MOST_LOW_WATER: usize = 1 << 20;

    pub fn set_low_water(socket: &impl AsRawFd, bytes: usize) {
        let (bytes, size) = (bytes.min(MOST_LOW_WATER) as c_int, size_of::<c_int>() as socklen_t);
        let value = (&raw const bytes).cast();
        // SAFETY: the option takes an `int`, and `value` points to one.
        unsafe { libc::setsockopt(socket.as_raw_fd(), SOL_SOCKET, SO_RCVLOWAT, value, size) };
    }

    pub fn unacknowledged(socket: &impl AsRawFd) -> usize {
        let mut bytes: c_int = 0;
        // SAFETY: the request writes one `int`, and is given the address of one.
        unsafe { libc::ioctl(socket.as_raw_fd(), TIOCOUTQ, &raw mut bytes) };
        bytes as usize
    }
}
