//! Accepting new connections, and assigning them to the loops in rotation.
//!
//! The first loop owns the one [`Acceptor`]. When a listener is reported, or [`Acceptor::due`] has
//! come, that loop calls [`Acceptor::accept`], which passes each new socket to a callback together
//! with the number of the loop that will serve it. Clients wait in the listener's queue while only
//! the [`SpareDescriptors`] are free.

use super::descriptors::SpareDescriptors;
#[cfg(unix)]
use super::listener::address_of;
use super::sockets::Accepted;
use super::stream::Stream;
use crate::Time;
use mio::event::Source;
use mio::{Interest, Registry, Token};
use socket2::{SockRef, Socket};
use std::io::{self, ErrorKind};
use std::time::Duration;

/// The token of every listener. There are few listeners, so a report has all of them tried.
pub(super) const LISTENER: Token = Token(usize::MAX - 1);

/// The most connections accepted in one turn, so that those already open are not kept waiting.
const BATCH: usize = 128;
/// How long accepting pauses when there is no descriptor or no memory.
const PAUSE: Duration = Duration::from_millis(50);
/// A shortage of descriptors or memory is logged again only after this long without a shortage.
const QUIET: Duration = Duration::from_secs(60);

/// A listening socket in the form that mio polls.
enum Listening {
    Tcp(mio::net::TcpListener, NoDelay),
    #[cfg(unix)]
    Unix(mio::net::UnixListener),
}

/// Whether connections inherit `TCP_NODELAY` from the listener, which saves a call for each.
#[derive(PartialEq, Eq)]
enum NoDelay {
    No,
    /// Connections that were queued before the option was set lack it. Once the queue has been
    /// found empty, all further ones inherit it.
    Soon,
    Inherited,
}

impl Listening {
    fn new(listener: Socket) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        #[cfg(unix)]
        if address_of(&listener).is_none() {
            return Ok(Self::Unix(mio::net::UnixListener::from(std::os::fd::OwnedFd::from(
                listener,
            ))));
        }
        let inherits = cfg!(target_os = "linux") && listener.set_tcp_nodelay(true).is_ok();
        let no_delay = if inherits { NoDelay::Soon } else { NoDelay::No };
        Ok(Self::Tcp(mio::net::TcpListener::from_std(listener.into()), no_delay))
    }

    fn socket(&self) -> SockRef<'_> {
        match self {
            Self::Tcp(listener, _) => listener.into(),
            #[cfg(unix)]
            Self::Unix(listener) => listener.into(),
        }
    }

    fn source(&mut self) -> &mut dyn Source {
        match self {
            Self::Tcp(listener, _) => listener,
            #[cfg(unix)]
            Self::Unix(listener) => listener,
        }
    }

    /// Linux makes a whole socket before `accept` finds that nobody waits, which costs a tenth of
    /// a short connection. So where a connection is `unlikely`, the listener is asked first.
    fn accept(&mut self, unlikely: bool) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener, no_delay) => {
                let is_idle = unlikely && is_idle(listener);
                let next =
                    if is_idle { Err(ErrorKind::WouldBlock.into()) } else { listener.accept() };
                let (stream, address) = next.inspect_err(|error| {
                    if *no_delay == NoDelay::Soon && error.kind() == ErrorKind::WouldBlock {
                        *no_delay = NoDelay::Inherited;
                    }
                })?;
                if *no_delay != NoDelay::Inherited {
                    let _ = stream.set_nodelay(true);
                }
                Ok((Stream::Tcp(stream), address))
            }
            #[cfg(unix)]
            Self::Unix(listener) => {
                Ok((Stream::Unix(listener.accept()?.0), super::transports::LOCAL))
            }
        }
    }
}

/// Whether no client waits, so that `accept` can be skipped. That is safe only on Linux, where
/// epoll reports each new connection. Elsewhere, mio promises a further report only after an
/// `accept` that would block, so the answer is always no.
fn is_idle(_listener: &mio::net::TcpListener) -> bool {
    cfg_select! { target_os = "linux" => super::linux::has_no_input(_listener), _ => false }
}

pub(super) struct Acceptor {
    listeners: Vec<Listening>,
    loops: usize,
    /// The number of the loop that gets the next connection.
    next: usize,
    /// When to accept again without a report from a listener.
    pub due: Option<Time>,
    last_shortage: Option<Time>,
    pub spare: SpareDescriptors,
}

impl Acceptor {
    pub fn new(listeners: Vec<Socket>, registry: &Registry, loops: usize) -> io::Result<Self> {
        let mut listeners =
            listeners.into_iter().map(Listening::new).collect::<io::Result<Vec<_>>>()?;
        for listener in &mut listeners {
            registry.register(listener.source(), LISTENER, Interest::READABLE)?;
        }
        Ok(Self {
            listeners,
            loops,
            next: 0,
            due: None,
            last_shortage: None,
            spare: SpareDescriptors::default(),
        })
    }

    #[cfg(all(unix, feature = "handover"))]
    pub fn sockets(&self) -> impl Iterator<Item = SockRef<'_>> {
        self.listeners.iter().map(Listening::socket)
    }

    /// Calls `assign` with each new connection, and the number of the loop that it is for.
    pub fn accept(&mut self, now: Time, mut assign: impl FnMut(usize, Accepted)) {
        let dues =
            (0..self.listeners.len()).filter_map(|index| self.accept_on(index, now, &mut assign));
        self.due = dues.min();
    }

    /// Accepts from one listener. Returns the time at which to try that listener again, or `None`
    /// if its queue is empty, so that the next client will be reported.
    fn accept_on(
        &mut self,
        index: usize,
        now: Time,
        assign: &mut impl FnMut(usize, Accepted),
    ) -> Option<Time> {
        let is_alone = self.listeners.len() == 1;
        for taken in 0..BATCH {
            let listener = &mut self.listeners[index];
            let allowed = self.spare.check(listener.socket());
            match allowed.and_then(|()| listener.accept(taken > 0 || !is_alone)) {
                Ok(accepted) => {
                    self.spare.note(accepted.0.socket());
                    assign(self.next, accepted);
                    self.next = (self.next + 1) % self.loops;
                }
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock => return None,
                    ErrorKind::Interrupted | ErrorKind::ConnectionAborted => {}
                    _ => {
                        if self.last_shortage.replace(now).is_none_or(|last| last + QUIET < now) {
                            log::warn!("accepting is paused until there is room: {error}");
                        }
                        return Some(now + PAUSE);
                    }
                },
            }
        }
        Some(now)
    }
}
