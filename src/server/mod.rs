//! The event loop, on mio.
//!
//! A [`Server`] takes [`Listener`]s and runs one loop for each thread. The first loop accepts each
//! client and assigns it to a loop, which from then on reads its socket, calls the [`Handler`] and
//! writes the replies.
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

// The `acceptor` takes a `stream` from a `listener` and assigns it to an `event_loop`. That loop
// keeps the stream among its `sockets`, and the hub reads and writes those through `transports`,
// which applies the `layers`: `proxy_protocol` and TLS. The `tokio` host shares `transports` and
// what lies behind it. `handover` moves listeners and sockets to another process, and
// `descriptors` tells both hosts when to stop accepting.
mod acceptor;
mod descriptors;
mod event_loop;
#[cfg(all(unix, feature = "handover"))]
mod handover;
mod layers;
#[cfg(target_os = "linux")]
mod linux;
mod listener;
mod mode;
#[cfg(feature = "proxy-protocol")]
mod proxy_protocol;
mod sockets;
mod stream;
#[cfg(feature = "tokio")]
pub mod tokio;
mod transports;
mod trimmer;

#[cfg(all(unix, feature = "handover"))]
pub use handover::Handover;
pub use listener::Listener;

use crate::hub::host::Hub;
use crate::hub::{Counters, Handle, Handler, Settings};
use acceptor::Acceptor;
use descriptors::SpareDescriptors;
use event_loop::{CommandSender, EventLoop};
use layers::Layers;
use mode::Mode;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::mpsc;
use std::{fmt, io, thread};

/// How long a server that has stopped waits for its backplane.
const LAST_FLUSH: std::time::Duration = std::time::Duration::from_secs(5);

/// Listening sockets and the loops that will serve them.
///
/// The first loop accepts connections, and assigns them to the loops in rotation. Each loop owns
/// its connections, and shares no lock with the other loops on the path of a message.
pub struct Server {
    address: SocketAddr,
    names: Vec<String>,
    loops: Vec<EventLoop>,
    guard: StopOnDrop,
    #[cfg(all(unix, feature = "handover"))]
    coordinator: Option<handover::Coordinator>,
}

impl Server {
    /// Listens on `address`, as [`Listener::bind`] does. With port 0, the system picks
    /// [one](Self::local_addr).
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
        let server = Self::without_backplane(listeners.into_iter().collect(), settings)?;
        server.guard.0.start_backplane();
        Ok(server)
    }

    /// Makes a server whose backplane the caller has yet to start.
    fn without_backplane(listeners: Vec<Listener>, settings: Settings) -> io::Result<Self> {
        let listeners: Vec<_> = listeners.into_iter().flat_map(Listener::into_sockets).collect();
        if listeners.is_empty() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "no socket to listen on"));
        }
        let address = listeners.iter().find_map(listener::address_of).unwrap_or(transports::LOCAL);
        let names = listeners.iter().map(listener::name_of).collect();
        let polls =
            (0..settings.threads()).map(|_| mio::Poll::new()).collect::<io::Result<Vec<_>>>()?;
        let wakers = polls.iter().map(event_loop::waker).collect::<io::Result<Vec<_>>>()?;
        let (queues, receivers): (Vec<_>, Vec<_>) = polls.iter().map(|_| mpsc::channel()).unzip();
        let senders = queues
            .into_iter()
            .zip(wakers.clone())
            .map(|(queue, waker)| CommandSender { queue, waker });
        let mut senders: Vec<_> = senders.collect();
        let mut acceptor = Some(Acceptor::new(listeners, polls[0].registry(), polls.len())?);

        let (clock, (hub, seats)) = (crate::Clock::start(), Hub::successor(settings, wakers));
        let loops = polls.into_iter().zip(seats).zip(receivers).map(|((poll, seat), commands)| {
            let sockets = sockets::Sockets::new(poll.registry().try_clone()?);
            let (senders, acceptor) = (std::mem::take(&mut senders), acceptor.take());
            Ok(EventLoop {
                seat,
                clock,
                poll,
                sockets,
                layers: Layers::default(),
                commands,
                senders,
                acceptor,
                mode: Mode::Serving,
            })
        });
        let loops = loops.collect::<io::Result<_>>()?;
        Ok(Self {
            address,
            names,
            loops,
            guard: StopOnDrop(hub),
            #[cfg(all(unix, feature = "handover"))]
            coordinator: None,
        })
    }

    /// A server that can be restarted without dropping a connection.
    ///
    /// If an old server waits at the handover's path, the new server gets the old one's listeners
    /// now and its connections in [`run`](Self::run), after which the old server's `run` returns.
    /// If none waits, `listen` is called. Either way, the new server then waits at that path for a
    /// successor of its own.
    ///
    /// A connection moves if its handler can [save](Handler::save) and restore it, and its TLS does
    /// not end here. Any other is closed with 1012. If this function or `run` fails, the old server
    /// goes on.
    #[cfg(all(unix, feature = "handover"))]
    pub fn with_handover(
        handover: Handover,
        settings: Settings,
        listen: impl FnOnce() -> io::Result<Vec<Listener>>,
    ) -> io::Result<Self> {
        let (coordinator, listeners) = handover::Coordinator::new(handover, listen)?;
        let mut server = Self::without_backplane(listeners, settings)?;
        if coordinator.has_predecessor() {
            server.loops.iter_mut().for_each(|it| it.mode = Mode::Frozen);
        } else {
            server.guard.0.start_backplane();
        }
        server.coordinator = Some(coordinator);
        Ok(server)
    }

    /// Serves `wss://`. [`tls::server_config`](crate::tls::server_config) makes the settings.
    #[cfg(feature = "tls")]
    pub fn with_tls(mut self, config: std::sync::Arc<rustls::ServerConfig>) -> Self {
        let acceptor = crate::tls::server::Acceptor::new(&config);
        self.loops.iter_mut().for_each(|it| it.layers.tls = Some(acceptor.clone()));
        self
    }

    /// Requires a PROXY header, version 1 or 2, in front of TLS or HTTP, and takes the client's
    /// address from it. Whoever can connect can name any address, so only proxies may be able to.
    #[cfg(feature = "proxy-protocol")]
    pub fn with_proxy_protocol(mut self) -> Self {
        self.loops.iter_mut().for_each(|it| it.layers.proxy_header = true);
        self
    }

    /// Makes new clients wait while only the last `count` descriptors under the process's limit
    /// are free, so that a full server can still dial its backplane or open a file. The default
    /// is 16, or a quarter of the limit if that is less. It has no effect except on Unix.
    ///
    /// A second server in the process, such as one for metrics, goes on answering while the first
    /// is full if it is given a smaller count.
    pub fn with_spare_descriptors(mut self, count: usize) -> Self {
        if let Some(acceptor) = &mut self.loops[0].acceptor {
            acceptor.spare = SpareDescriptors::new(count);
        }
        self
    }

    /// Each address that the server listens on, as a [`Listener`] displays it. A name that was
    /// bound in both families has two.
    pub fn listeners(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    /// The first TCP address that the server listens on, or port 0 of 127.0.0.1 if there is none.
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
    pub fn run<H: Handler + Clone + Send>(self, handler: H) -> io::Result<()> {
        self.run_with_ready(handler, || ())
    }

    /// Like [`run`](Self::run), and calls `ready` once clients are this server's to serve, for
    /// example to tell a supervisor. A successor is ready when it has taken the old server's
    /// connections over, and never if that fails. `ready` should return soon.
    pub fn run_with_ready<H: Handler + Clone + Send>(
        mut self,
        handler: H,
        ready: impl FnOnce() + Send,
    ) -> io::Result<()> {
        let (hub, mut ready) = (&self.guard.0, Some(ready));
        thread::scope(|scope| {
            // However one loop ends, the others must not be left running.
            let guard = StopOnDrop(hub.clone());
            let mut others = Vec::new();
            #[cfg(all(unix, feature = "handover"))]
            let stop_guard = self.coordinator.as_ref().map(handover::Coordinator::stop_guard);
            #[cfg(all(unix, feature = "handover"))]
            if let Some(coordinator) = self.coordinator.take() {
                let send = |sender: CommandSender| {
                    Box::new(move |it| sender.send(event_loop::Command::Job(it))) as _
                };
                let loops =
                    handover::Loops(self.loops[0].senders.iter().cloned().map(send).collect());
                let builder = thread::Builder::new().name("keelws-handover".into());
                let ready = ready.take();
                let run = move || coordinator.run(hub, &loops, ready);
                others.push(builder.spawn_scoped(scope, run)?);
            }
            for (event_loop, number) in self.loops.split_off(1).into_iter().zip(1..) {
                let (handler, guard) = (handler.clone(), StopOnDrop(hub.clone()));
                let builder = thread::Builder::new().name(format!("keelws-{number}"));
                others.push(builder.spawn_scoped(scope, move || {
                    let _guard = guard;
                    event_loop.run(handler)
                })?);
            }
            if let Some(ready) = ready.take() {
                ready();
            }
            let first = self.loops.remove(0).run(handler);
            drop(guard);
            #[cfg(all(unix, feature = "handover"))]
            drop(stop_guard);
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

/// Shuts the hub down when it is dropped.
struct StopOnDrop(Hub);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.shutdown();
    }
}
