//! The event loop, on mio.
//!
//! ```no_run
//! use keelws::Message;
//! use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
//! use keelws::server::Server;
//!
//! #[derive(Clone)]
//! struct Echo;
//!
//! impl Handler for Echo {
//!     type State = ();
//!
//!     fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
//!         Ok(Admission::Accept(()))
//!     }
//!
//!     fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
//!         Ok(peer.send(message)?)
//!     }
//! }
//!
//! Server::bind("127.0.0.1:9001", Settings::new())?.run(Echo)?;
//! # Ok::<(), std::io::Error>(())
//! ```

mod acceptor;
mod event_loop;
mod sockets;

use crate::hub::{Handle, Handler, Settings, Shared, Waker};
use acceptor::Acceptor;
use event_loop::{EventLoop, WAKE};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::{fmt, io, thread};

/// A listening socket and the loops that will serve it.
///
/// The first loop accepts, and deals connections out in turn. Each loop then owns its own, and
/// shares no lock with the others on the path of a message.
pub struct Server {
    address: SocketAddr,
    loops: Vec<EventLoop>,
    guard: StopOnDrop,
}

impl Server {
    /// Listens on `address`. With port 0, the system picks [one](Self::local_addr).
    pub fn bind(address: impl ToSocketAddrs, settings: Settings) -> io::Result<Self> {
        let mut outcome =
            Err(io::Error::new(io::ErrorKind::InvalidInput, "no address to listen on"));
        for address in address.to_socket_addrs()? {
            outcome = outcome.or_else(|_| acceptor::listen(address));
        }
        Self::from_listener(outcome?, settings)
    }

    /// Serves a socket that is already listening, such as one inherited from a supervisor.
    pub fn from_listener(listener: TcpListener, settings: Settings) -> io::Result<Self> {
        let address = listener.local_addr()?;
        let polls =
            (0..settings.threads).map(|_| mio::Poll::new()).collect::<io::Result<Vec<_>>>()?;
        let wakers = polls.iter().map(|poll| {
            let waker = mio::Waker::new(poll.registry(), WAKE)?;
            Ok(Box::new(move || _ = waker.wake()) as Waker)
        });
        let (shared, inboxes) = Shared::new(settings, wakers.collect::<io::Result<_>>()?);

        let (senders, receivers): (_, Vec<_>) = polls.iter().map(|_| mpsc::channel()).unzip();
        let mut acceptor = Some(Acceptor::new(listener, polls[0].registry(), senders)?);
        let clock = crate::Clock::start();
        let parts = polls.into_iter().zip(inboxes).zip(receivers).enumerate();
        let loops = parts.map(|(number, ((poll, inbox), dealt))| {
            let sockets = sockets::Sockets::new(poll.registry().try_clone()?);
            let (shared, acceptor) = (shared.clone(), acceptor.take());
            Ok(EventLoop { number, shared, clock, poll, sockets, inbox, dealt, acceptor })
        });
        let loops = loops.collect::<io::Result<_>>()?;
        Ok(Self { address, loops, guard: StopOnDrop(Handle(shared)) })
    }

    /// Serves `wss://`. [`tls::server_config`](crate::tls::server_config) makes the settings.
    #[cfg(feature = "tls")]
    pub fn with_tls(mut self, config: std::sync::Arc<rustls::ServerConfig>) -> Self {
        let acceptor = crate::tls::server::Acceptor::new(&config);
        self.loops.iter_mut().for_each(|it| it.sockets.tls = Some(acceptor.clone()));
        self
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// A handle for other threads. Asking for one makes the server keep its
    /// [list of clients](Handle::clients), which costs memory for each connection.
    pub fn handle(&self) -> Handle {
        self.guard.0.0.lists_all.store(true, Relaxed);
        self.guard.0.clone()
    }

    /// A function that calls [`Handle::shutdown`], for a server that needs no list of clients.
    pub fn stopper(&self) -> impl Fn() + Clone + Send + Sync + use<> {
        let handle = self.guard.0.clone();
        move || handle.shutdown()
    }

    /// Serves until [`Handle::shutdown`]. The first loop runs on this thread, and each other one
    /// on a thread of its own with a clone of `handler`.
    pub fn run<H: Handler + Clone + Send>(mut self, handler: H) -> io::Result<()> {
        let handle = &self.guard.0;
        thread::scope(|scope| {
            // However one loop ends, the others must not be left running.
            let guard = StopOnDrop(handle.clone());
            let mut others = Vec::new();
            for event_loop in self.loops.split_off(1) {
                let (handler, guard) = (handler.clone(), StopOnDrop(handle.clone()));
                let builder = thread::Builder::new().name(format!("keelws-{}", event_loop.number));
                others.push(builder.spawn_scoped(scope, move || {
                    let _guard = guard;
                    event_loop.run(handler)
                })?);
            }
            let first = self.loops.remove(0).run(handler);
            drop(guard);
            let joined = others.into_iter().map(|other| other.join());
            joined
                .map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .fold(first, Result::and)
        })
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}

struct StopOnDrop(Handle);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.shutdown();
    }
}
