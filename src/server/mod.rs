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
#[cfg(all(unix, feature = "handover"))]
mod handover;
#[cfg(target_os = "linux")]
mod linux;
mod listener;
#[cfg(feature = "proxy-protocol")]
mod proxy_protocol;
mod received;
mod sockets;
mod stance;
mod stream;
#[cfg(feature = "tokio")]
pub mod tokio;

#[cfg(all(unix, feature = "handover"))]
pub use handover::Handover;
pub use listener::Listener;

use crate::hub::host::Hub;
use crate::hub::{Counters, Handle, Handler, Settings};
use acceptor::Acceptor;
use event_loop::{Door, EventLoop};
use stance::Stance;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::mpsc;
use std::{fmt, io, thread};

/// How long a server that has stopped waits for its backplane.
const LAST_FLUSH: std::time::Duration = std::time::Duration::from_secs(5);

/// Listening sockets and the loops that will serve them.
///
/// The first loop accepts, and deals connections out in turn. Each loop then owns its own, and
/// shares no lock with the others on the path of a message.
pub struct Server {
    address: SocketAddr,
    names: Vec<String>,
    loops: Vec<EventLoop>,
    guard: StopOnDrop,
    #[cfg(all(unix, feature = "handover"))]
    conductor: Option<handover::Conductor>,
}

impl Server {
    /// Listens on `address`. With port 0, the system picks [one](Self::local_addr).
    pub fn bind(address: impl ToSocketAddrs, settings: Settings) -> io::Result<Self> {
        Self::from_listeners([Listener::bind(address)?], settings)
    }

    /// Serves a socket that is already listening, such as one inherited from a supervisor.
    pub fn from_listener(listener: TcpListener, settings: Settings) -> io::Result<Self> {
        Self::from_listeners([listener.into()], settings)
    }

    /// Serves several sockets, whose clients share rooms and limits.
    pub fn from_listeners(
        listeners: impl IntoIterator<Item = Listener>,
        settings: Settings,
    ) -> io::Result<Self> {
        let listeners: Vec<_> = listeners.into_iter().collect();
        if listeners.is_empty() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "no socket to listen on"));
        }
        let address = listeners.iter().find_map(Listener::local_addr).unwrap_or(stream::LOCAL);
        let names = listeners.iter().map(Listener::to_string).collect();
        let polls =
            (0..settings.threads()).map(|_| mio::Poll::new()).collect::<io::Result<Vec<_>>>()?;
        let wakers = polls.iter().map(event_loop::waker).collect::<io::Result<Vec<_>>>()?;
        let (senders, receivers): (Vec<_>, Vec<_>) = polls.iter().map(|_| mpsc::channel()).unzip();
        let doors = senders.into_iter().zip(wakers.clone()).map(|(mail, waker)| Door(mail, waker));
        let mut doors: Vec<_> = doors.collect();
        let mut acceptor = Some(Acceptor::new(listeners, polls[0].registry(), polls.len())?);

        let (clock, (hub, seats)) = (crate::Clock::start(), Hub::new(settings, wakers));
        let loops = polls.into_iter().zip(seats).zip(receivers).map(|((poll, seat), mail)| {
            let sockets = sockets::Sockets::new(poll.registry().try_clone()?);
            let (doors, acceptor) = (std::mem::take(&mut doors), acceptor.take());
            Ok(EventLoop {
                seat,
                clock,
                poll,
                sockets,
                mail,
                doors,
                acceptor,
                stance: Stance::Serving,
            })
        });
        let loops = loops.collect::<io::Result<_>>()?;
        Ok(Self {
            address,
            names,
            loops,
            guard: StopOnDrop(hub),
            #[cfg(all(unix, feature = "handover"))]
            conductor: None,
        })
    }

    /// A server that can be restarted without dropping a connection.
    ///
    /// If a server waits for a successor at the handover's path, this one gets its listeners now
    /// and its connections in [`run`](Self::run), after which the other's `run` returns. Otherwise
    /// it calls `listen`. Either way it then waits for a successor in its turn.
    ///
    /// A connection moves if its handler can [save](Handler::save) and restore it, and its TLS does
    /// not end here. Any other is closed with 1012. If this or `run` fails, the old server goes on.
    #[cfg(all(unix, feature = "handover"))]
    pub fn with_handover(
        handover: Handover,
        settings: Settings,
        listen: impl FnOnce() -> io::Result<Vec<Listener>>,
    ) -> io::Result<Self> {
        let (conductor, listeners) = handover::Conductor::new(handover, listen)?;
        let mut server = Self::from_listeners(listeners, settings)?;
        if conductor.has_predecessor() {
            server.loops.iter_mut().for_each(|it| it.stance = Stance::Frozen);
        }
        server.conductor = Some(conductor);
        Ok(server)
    }

    /// Serves `wss://`. [`tls::server_config`](crate::tls::server_config) makes the settings.
    #[cfg(feature = "tls")]
    pub fn with_tls(mut self, config: std::sync::Arc<rustls::ServerConfig>) -> Self {
        let acceptor = crate::tls::server::Acceptor::new(&config);
        self.loops.iter_mut().for_each(|it| it.sockets.tls = Some(acceptor.clone()));
        self
    }

    /// Requires a PROXY header, version 1 or 2, in front of TLS or HTTP, and takes the client's
    /// address from it. Whoever can connect can name any address, so only proxies may be able to.
    #[cfg(feature = "proxy-protocol")]
    pub fn with_proxy_protocol(mut self) -> Self {
        self.loops.iter_mut().for_each(|it| it.sockets.expects_proxy_header = true);
        self
    }

    /// All that it listens on, as each [`Listener`] displays itself.
    pub fn listeners(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    /// The first TCP address that it listens on, or port 0 of 127.0.0.1 if there is none.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// A handle for other threads. Asking for one makes the server keep its
    /// [list of clients](Handle::clients), which costs memory for each connection.
    pub fn handle(&self) -> Handle {
        self.guard.0.handle()
    }

    /// A function that calls [`Handle::shutdown`], for a server that needs no list of clients.
    pub fn stopper(&self) -> impl Fn() + Clone + Send + Sync + use<> {
        let hub = self.guard.0.clone();
        move || hub.shutdown()
    }

    /// A function that calls [`Handle::counters`], for a server that needs no list of clients.
    pub fn counter_reader(&self) -> impl Fn() -> Counters + Clone + Send + Sync + use<> {
        let hub = self.guard.0.clone();
        move || hub.counters()
    }

    /// Serves until [`Handle::shutdown`]. The first loop runs on this thread, and each other one
    /// on a thread of its own with a clone of `handler`.
    pub fn run<H: Handler + Clone + Send>(mut self, handler: H) -> io::Result<()> {
        let hub = &self.guard.0;
        thread::scope(|scope| {
            // However one loop ends, the others must not be left running.
            let guard = StopOnDrop(hub.clone());
            let mut others = Vec::new();
            #[cfg(all(unix, feature = "handover"))]
            let dismissal = self.conductor.as_ref().map(handover::Conductor::dismissal);
            #[cfg(all(unix, feature = "handover"))]
            if let Some(conductor) = self.conductor.take() {
                let send =
                    |door: Door| Box::new(move |it| door.send(event_loop::Mail::Errand(it))) as _;
                let crew = handover::Crew(self.loops[0].doors.iter().cloned().map(send).collect());
                let builder = thread::Builder::new().name("keelws-handover".into());
                others.push(builder.spawn_scoped(scope, move || conductor.run(hub, &crew))?);
            }
            for (event_loop, number) in self.loops.split_off(1).into_iter().zip(1..) {
                let (handler, guard) = (handler.clone(), StopOnDrop(hub.clone()));
                let builder = thread::Builder::new().name(format!("keelws-{number}"));
                others.push(builder.spawn_scoped(scope, move || {
                    let _guard = guard;
                    event_loop.run(handler)
                })?);
            }
            let first = self.loops.remove(0).run(handler);
            drop(guard);
            #[cfg(all(unix, feature = "handover"))]
            drop(dismissal);
            let joined = others.into_iter().map(|other| other.join());
            let outcome = joined
                .map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .fold(first, Result::and);
            hub.flush(LAST_FLUSH);
            outcome
        })
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}

struct StopOnDrop(Hub);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.shutdown();
    }
}
