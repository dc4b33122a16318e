//! The listening socket.

use super::sockets::Accepted;
use crate::Time;
use mio::net::TcpListener;
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockRef, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::mpsc::Sender;
use std::task::Waker;
use std::time::Duration;

pub(super) const LISTENER: Token = Token(usize::MAX - 1);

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
    /// The way to each loop but the first, which is the one that accepts.
    others: Vec<(Sender<Accepted>, Waker)>,
    next: usize,
    /// Whether connections inherit `TCP_NODELAY`, which saves a call for each.
    inherits: bool,
    will_inherit: bool,
    /// When to accept again without a report from the listener.
    pub due: Option<Time>,
    last_shortage: Option<Time>,
}

impl Acceptor {
    pub fn new(
        listener: std::net::TcpListener,
        registry: &Registry,
        others: Vec<(Sender<Accepted>, Waker)>,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let will_inherit =
            cfg!(target_os = "linux") && SockRef::from(&listener).set_tcp_nodelay(true).is_ok();
        let mut listener = TcpListener::from_std(listener);
        registry.register(&mut listener, LISTENER, Interest::READABLE)?;
        Ok(Self {
            listener,
            others,
            next: 0,
            inherits: false,
            will_inherit,
            due: None,
            last_shortage: None,
        })
    }

    /// Deals new connections out, and calls `keep` with those for the first loop.
    pub fn accept(&mut self, now: Time, mut keep: impl FnMut(Accepted)) {
        self.due = Some(now);
        for _ in 0..BATCH {
            match self.listener.accept() {
                Ok(accepted) => {
                    if !self.inherits {
                        let _ = accepted.0.set_nodelay(true);
                    }
                    match self.next.checked_sub(1).map(|other| &self.others[other]) {
                        Some((sender, waker)) => {
                            let _ = sender.send(accepted);
                            waker.wake_by_ref();
                        }
                        None => keep(accepted),
                    }
                    self.next = (self.next + 1) % (self.others.len() + 1);
                }
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock => {
                        // Those that were waiting before the option was set have all been taken.
                        self.inherits = self.will_inherit;
                        return self.due = None;
                    }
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
