//! The listening socket.

use super::event_loop::LISTENER;
use crate::Time;
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry};
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::mpsc::Sender;
use std::time::Duration;

/// The most connections accepted in one turn, so that those already open are not kept waiting.
const BATCH: usize = 128;
/// How long accepting pauses when there is no descriptor or no memory.
const PAUSE: Duration = Duration::from_millis(50);
/// A shortage is logged again only after this long without one.
const QUIET: Duration = Duration::from_secs(60);

/// Without `SO_REUSEPORT`, so that a second server on the port fails instead of sharing it.
pub(super) fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let attempt = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // On Windows this option would allow exactly that.
        socket.set_reuse_address(!cfg!(windows))?;
        socket.bind(&address.into())?;
        socket.listen(i32::MAX)?;
        Ok(socket.into())
    };
    attempt().map_err(|error: io::Error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

pub(super) struct Acceptor {
    listener: TcpListener,
    /// The way to each loop.
    loops: Vec<Sender<TcpStream>>,
    next: usize,
    /// When to accept again without a report from the listener.
    pub due: Option<Time>,
    last_shortage: Option<Time>,
}

impl Acceptor {
    pub fn new(
        listener: std::net::TcpListener,
        registry: &Registry,
        loops: Vec<Sender<TcpStream>>,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let mut listener = TcpListener::from_std(listener);
        registry.register(&mut listener, LISTENER, Interest::READABLE)?;
        Ok(Self { listener, loops, next: 0, due: None, last_shortage: None })
    }

    /// Deals new connections out, and calls `wake` with the number of each loop that got one.
    pub fn accept(&mut self, now: Time, mut wake: impl FnMut(usize)) {
        self.due = Some(now);
        for _ in 0..BATCH {
            match self.listener.accept() {
                Ok((stream, _)) => {
                    let _ = self.loops[self.next].send(stream);
                    wake(self.next);
                    self.next = (self.next + 1) % self.loops.len();
                }
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock => return self.due = None,
                    ErrorKind::Interrupted | ErrorKind::ConnectionAborted => {}
                    _ => {
                        if self.last_shortage.replace(now).is_none_or(|last| last + QUIET < now) {
                            log::warn!("accepting is paused until there is room: {error}");
                        }
                        return self.due = Some(now + PAUSE);
                    }
                },
            }
        }
    }
}
