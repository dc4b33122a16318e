//! The hub on a tokio runtime: on listeners of its own, or as a route of an axum `Router`.
//!
//! ```no_run
//! use keelws::app::App;
//! use keelws::hub::Settings;
//! use keelws::server::tokio::Server;
//!
//! # async fn serve(app: App) -> std::io::Result<()> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:9001").await?;
//! Server::new(Settings::new()).with_listener(listener).run(app).await
//! # }
//! ```
//!
//! # Where the handler runs
//!
//! A connection has no task. One worker serves many, and yields to the runtime after each turn.
//!
//! | Method | The first worker runs | Its future is `Send` |
//! |---|---|---|
//! | [`Server::run`] | in the future itself | if the handler's `State` is; an [`App`](crate::app::App)'s is not |
//! | [`Server::run_pinned`] | on a thread of its own | always |
//!
//! With [more threads](crate::hub::Settings::with_threads), each further worker has a thread of its
//! own. Wherever it runs, a handler is in the context of the runtime that polls the future, so it
//! can call `tokio::spawn`. It must not block.

// A connection comes from a `listener`, or with its request from `upgrade`, and the `service` assigns
// it to a worker. That worker's `driver` keeps the connection as a `transport`, which reads and
// writes its `stream` without blocking. When the stream is ready again, its waker puts its slot on
// the `wake_list`, and the driver gives the worker another turn.
mod driver;
mod listener;
mod service;
mod stream;
mod transport;
#[cfg(feature = "axum")]
mod upgrade;
mod wake_list;

pub use service::Service;

use super::descriptors::SpareDescriptors;
use super::layers::Layers;
use super::{LAST_FLUSH, StopOnDrop};
use crate::hub::host::Hub;
use crate::hub::{Counters, Handle, Handler, Settings};
use driver::Driver;
use std::sync::Arc;
use std::{fmt, io};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::Instant;
use wake_list::WakeList;

/// A hub and its workers, which serve nobody until it [runs](Self::run).
pub struct Server {
    drivers: Vec<Driver>,
    listeners: Vec<TcpListener>,
    service: Service,
    layers: Layers,
    spare: SpareDescriptors,
    guard: StopOnDrop,
}

impl Server {
    /// A server with no listener. Give it [one](Self::with_listener), or use its
    /// [service](Self::service).
    pub fn new(settings: Settings) -> Self {
        let wake_lists: Vec<Arc<WakeList>> =
            (0..settings.threads()).map(|_| Arc::default()).collect();
        let (senders, queues): (_, Vec<_>) =
            wake_lists.iter().map(|_| mpsc::unbounded_channel()).unzip();
        let wakers = wake_lists.iter().map(|wake_list| wake_list.clone().into());
        let (origin, (hub, seats)) = (Instant::now(), Hub::new(settings, wakers));
        let driver = |((seat, wake_list), queue)| Driver { seat, wake_list, queue, origin };
        Self {
            drivers: seats.into_iter().zip(wake_lists).zip(queues).map(driver).collect(),
            listeners: Vec::new(),
            service: Service::new(senders),
            layers: Layers::default(),
            spare: SpareDescriptors::default(),
            guard: StopOnDrop(hub),
        }
    }

    /// Accepts HTTP/1.1 connections from `listener`, as well as from those given before.
    pub fn with_listener(mut self, listener: TcpListener) -> Self {
        self.listeners.push(listener);
        self
    }

    /// Like [`with_listener`](Self::with_listener), for sockets from
    /// [`Listener::bind`](super::Listener::bind), which unlike tokio's can serve both families of a
    /// name, or `0.0.0.0` beside `[::]`. It fails outside a runtime, and for a Unix socket.
    pub fn with_listeners(
        mut self,
        listeners: impl IntoIterator<Item = super::Listener>,
    ) -> io::Result<Self> {
        tokio::runtime::Handle::try_current().map_err(io::Error::other)?;
        // An iterator that binds as it goes must finish before any socket is taken.
        for socket in Vec::from_iter(listeners).into_iter().flat_map(super::Listener::into_sockets)
        {
            if super::listener::address_of(&socket).is_none() {
                let advice = "accept from a Unix socket yourself, and use the server's service";
                return Err(io::Error::new(io::ErrorKind::Unsupported, advice));
            }
            socket.set_nonblocking(true)?;
            self.listeners.push(TcpListener::from_std(socket.into())?);
        }
        Ok(self)
    }

    /// Serves `wss://` on its listeners. [`tls::server_config`](crate::tls::server_config) makes
    /// the settings. What comes through the [service](Self::service) is taken as it is.
    #[cfg(feature = "tls")]
    pub fn with_tls(mut self, config: Arc<rustls::ServerConfig>) -> Self {
        self.layers.tls = Some(crate::tls::server::Acceptor::new(&config));
        self
    }

    /// Requires a PROXY header on its listeners, as [the mio server](super::Server::with_proxy_protocol)
    /// can.
    #[cfg(feature = "proxy-protocol")]
    pub fn with_proxy_protocol(mut self) -> Self {
        self.layers.proxy_header = true;
        self
    }

    /// Keeps the last `count` descriptors of the process from its listeners' clients, as
    /// [the mio server](super::Server::with_spare_descriptors) does.
    pub fn with_spare_descriptors(self, count: usize) -> Self {
        Self { spare: SpareDescriptors::new(count), ..self }
    }

    /// The way in for requests of a web server, and for streams that were accepted elsewhere.
    pub fn service(&self) -> Service {
        self.service.clone()
    }

    /// A handle for other tasks and threads. Asking for one makes the server keep its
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

    /// Serves until [`Handle::shutdown`], and returns when every connection has closed. The first
    /// worker runs in this future, and each other one on a thread with a clone of `handler`.
    ///
    /// Dropping the future drops the first worker's connections without a word, and shuts the
    /// other workers down. It fails only if a thread or its event loop cannot be made.
    pub async fn run<H: Handler + Clone + Send + 'static>(mut self, handler: H) -> io::Result<()> {
        let first = self.drivers.remove(0);
        self.run_beside(handler.clone(), first.run(handler, None)).await
    }

    /// Like [`run`](Self::run), but every worker has a thread of its own, which its states never
    /// leave. So this future can be spawned with any handler. Dropping it begins a shutdown.
    pub async fn run_pinned<H>(self, handler: H) -> io::Result<()>
    where
        H: Handler + Clone + Send + 'static,
    {
        self.run_beside(handler, async {}).await
    }

    /// Runs the listeners, and the remaining workers on threads, beside `local`.
    async fn run_beside<H>(self, handler: H, local: impl Future<Output = ()>) -> io::Result<()>
    where
        H: Handler + Clone + Send + 'static,
    {
        let (ended, mut endings) = mpsc::unbounded_channel();
        for driver in self.drivers {
            let (handler, ended) = (handler.clone(), ended.clone());
            // However one worker ends, the others must not be left running.
            let guard = StopOnDrop(self.guard.0.clone());
            driver.spawn_thread(handler, move |outcome| {
                drop(guard);
                let _ = ended.send(outcome);
            })?;
        }
        drop(ended);
        let mut acceptors = tokio::task::JoinSet::new();
        for socket in self.listeners {
            let listener = listener::Listener {
                socket,
                service: self.service.clone(),
                layers: self.layers.clone(),
            };
            acceptors.spawn(listener.run(self.spare.clone()));
        }

        local.await;
        let mut outcome = Ok(());
        while let Some(ending) = endings.recv().await {
            outcome = outcome.and(ending.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        acceptors.shutdown().await;
        let hub = self.guard.0.clone();
        // The task fails only if the runtime is going away, and then nobody waits for the flush.
        let _ = tokio::task::spawn_blocking(move || hub.flush(LAST_FLUSH)).await;
        outcome
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("listeners", &self.listeners).finish_non_exhaustive()
    }
}
