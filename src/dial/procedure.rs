//! The steps from a request to an open connection, written once for all adapters.
//!
//! The functions are `async` only so that an adapter can suspend them. On a blocking [`Network`]
//! they finish at the first poll.

use super::dialer::{Dialer, Route, TlsConfig};
use super::error::{DialError, Failure, Fault, Step};
use super::local::Local;
use super::race::{Race, interleave};
use crate::handshake::{
    ClientRequest, HandshakeError, Proxy, ProxyError, RedirectError, Response, Tunnel, redirect,
};
use crate::{Cause, Config, Time};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

/// The least time that a SOCKS proxy gets for one of a name's addresses, before the next is tried.
const LEAST_SHARE: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, Box<Failure>>;

pub(crate) type Lookup = Box<dyn FnOnce() -> io::Result<Vec<SocketAddr>> + Send>;

/// What an adapter does for a dial. Each call fails with `TimedOut` at its deadline.
pub(crate) trait Network {
    type Stream;
    type WebSocket;

    fn now(&self) -> Time;

    /// Runs `lookup`, which blocks and cannot be cut short, on another thread.
    async fn resolve(&self, lookup: Lookup, deadline: Time) -> io::Result<Vec<SocketAddr>>;

    async fn connect(&self, race: Race, local: &Local) -> io::Result<Self::Stream>;

    #[cfg(unix)]
    async fn connect_unix(
        &self,
        path: &std::path::Path,
        deadline: Time,
    ) -> io::Result<Self::Stream>;

    /// Puts TLS on the stream, which may have a proxy's TLS on it already.
    async fn secure(
        &self,
        stream: Self::Stream,
        config: TlsConfig,
        host: &str,
        deadline: Time,
    ) -> io::Result<Self::Stream>;

    /// Writes and flushes all of `output`, and then reads once.
    async fn exchange(
        &self,
        stream: &mut Self::Stream,
        output: &[u8],
        input: &mut [u8],
        deadline: Time,
    ) -> io::Result<usize>;

    /// The deadline is the handshake timeout of `config`.
    async fn handshake(
        &self,
        stream: Self::Stream,
        request: &ClientRequest,
        config: &Config,
    ) -> std::result::Result<Self::WebSocket, Fault>;
}

/// Opens a connection, with the handshake timeout as the deadline for all of it.
pub(crate) async fn open<N: Network>(
    network: &N,
    dialer: &Dialer,
    request: &ClientRequest,
    config: &Config,
) -> std::result::Result<N::WebSocket, DialError> {
    let dial = Dial { network, dialer, deadline: network.now() + config.handshake_timeout() };
    dial.open(request.clone(), config).await.map_err(Failure::publish)
}

/// Makes only the stream on which the handshake would run, for a dialer with no proxy. The error is
/// that of the system or of TLS, as it came.
pub(crate) async fn reach<N: Network>(
    network: &N,
    dialer: &Dialer,
    request: &ClientRequest,
    timeout: Duration,
) -> io::Result<N::Stream> {
    let dial = Dial { network, dialer, deadline: network.now() + timeout };
    dial.reach(request).await.map_err(|failure| match failure.fault {
        Fault::Io(error) => error,
        _ => io::Error::other(failure.publish()),
    })
}

struct Dial<'a, N> {
    network: &'a N,
    dialer: &'a Dialer,
    deadline: Time,
}

/// The server or the proxy.
struct Peer<'a> {
    host: &'a str,
    port: u16,
    label: String,
}

impl<'a> Peer<'a> {
    fn server(request: &'a ClientRequest) -> Self {
        let (host, port) = (request.host(), request.port());
        let label =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        Self { host, port, label }
    }

    fn proxy(proxy: &'a Proxy) -> Self {
        Self { host: proxy.host(), port: proxy.port(), label: format!("proxy {proxy}") }
    }

    fn blame(&self, step: Step) -> impl FnOnce(io::Error) -> Box<Failure> {
        move |error| Failure::new(step, &self.label, Fault::Io(error))
    }
}

impl<N: Network> Dial<'_, N> {
    async fn open(&self, request: ClientRequest, config: &Config) -> Result<N::WebSocket> {
        let follows = self.dialer.max_redirects > 0;
        let mut request = request.with_redirect_expected(follows);
        let mut followed = 0;
        loop {
            let stream = self.reach(&request).await?;
            let is_proxied = config.proxied() || self.goes_through_proxy(&request);
            let config =
                config.clone().with_handshake_timeout(self.time_left()).with_proxied(is_proxied);
            let fault = match self.network.handshake(stream, &request, &config).await {
                Ok(socket) => return Ok(socket),
                Err(fault) => fault,
            };
            let server = Peer::server(&request).label;
            let response = match &fault {
                Fault::Closed(closed) => closed.response(),
                _ => None,
            };
            let Some(response) = response.filter(|it| follows && it.is_redirect()) else {
                let mut failure = handshake_failure(&server, fault);
                failure.was_plain = !request.is_secure();
                return Err(failure);
            };
            request = self.follow(&request, response, followed).map_err(|error| {
                let fault = Fault::Redirect(error, Box::new(response.clone()));
                Failure::new(Step::Redirect, &server, fault)
            })?;
            followed += 1;
        }
    }

    fn follow(
        &self,
        request: &ClientRequest,
        response: &Response,
        followed: u32,
    ) -> std::result::Result<ClientRequest, RedirectError> {
        let mut locations = response.headers().get_all("Location");
        match (locations.next(), locations.next()) {
            _ if followed == self.dialer.max_redirects => Err(RedirectError::Limit(followed)),
            (Some(location), None) => redirect(request, location),
            _ => Err(RedirectError::Location),
        }
    }

    fn goes_through_proxy(&self, request: &ClientRequest) -> bool {
        match &self.dialer.route {
            Route::Environment(it) => it.proxy_for(request.host(), request.is_secure()).is_some(),
            route => matches!(route, Route::Proxy(_)),
        }
    }

    async fn reach(&self, request: &ClientRequest) -> Result<N::Stream> {
        let server = Peer::server(request);
        let stream = match &self.dialer.route {
            Route::Direct => self.connect(&server).await?,
            Route::Proxy(proxy) => self.connect_through(proxy, &server).await?,
            Route::Environment(it) => match it.proxy_for(server.host, request.is_secure()) {
                None => self.connect(&server).await?,
                Some((_, Ok(proxy))) => self.connect_through(proxy, &server).await?,
                Some((name, Err(error))) => {
                    let peer = format!("proxy ${name}");
                    return Err(Failure::new(Step::Connect, &peer, Fault::Variable(*error)));
                }
            },
            #[cfg(unix)]
            Route::Unix(path) => {
                self.network.connect_unix(path, self.deadline).await.map_err(|error| {
                    Failure::new(Step::Connect, &path.to_string_lossy(), Fault::Io(error))
                })?
            }
        };
        if request.is_secure() {
            self.secure(stream, &self.dialer.tls, &server).await
        } else {
            Ok(stream)
        }
    }

    async fn resolve(&self, peer: &Peer<'_>) -> Result<Vec<SocketAddr>> {
        if let Ok(address) = peer.host.parse::<IpAddr>() {
            return Ok(vec![(address, peer.port).into()]);
        }
        let (resolver, host, port) =
            (self.dialer.resolver.clone(), peer.host.to_owned(), peer.port);
        let lookup = move || {
            let addresses = match resolver {
                Some(resolver) => resolver(&host, port)?,
                None => (host, port).to_socket_addrs()?.collect(),
            };
            if addresses.is_empty() {
                return Err(io::Error::new(ErrorKind::NotFound, "the host has no address"));
            }
            Ok(addresses)
        };
        self.network
            .resolve(Box::new(lookup), self.deadline)
            .await
            .map_err(peer.blame(Step::Resolve))
    }

    async fn connect(&self, peer: &Peer<'_>) -> Result<N::Stream> {
        let local = &self.dialer.local;
        let addresses = local.reachable(self.resolve(peer).await?);
        let race = Race::new(addresses.map_err(peer.blame(Step::Connect))?, self.deadline);
        self.network.connect(race, local).await.map_err(peer.blame(Step::Connect))
    }

    async fn secure(
        &self,
        stream: N::Stream,
        tls: &TlsConfig,
        peer: &Peer<'_>,
    ) -> Result<N::Stream> {
        let secured = self.network.secure(stream, tls.clone(), peer.host, self.deadline).await;
        secured.map_err(peer.blame(Step::Tls))
    }

    async fn connect_through(&self, proxy: &Proxy, server: &Peer<'_>) -> Result<N::Stream> {
        if proxy.resolves_names() {
            return self.tunnel(proxy, server.host, server.port, self.deadline).await;
        }
        // The proxy may lack a family that we have. Each address gets a share of the time.
        let addresses = interleave(self.resolve(server).await?);
        let mut untried = addresses.iter();
        loop {
            let share = (self.time_left() / untried.len() as u32).max(LEAST_SHARE);
            let deadline = self.deadline.min(self.network.now() + share);
            let address = untried.next().expect("the last address's outcome is returned");
            let outcome =
                self.tunnel(proxy, &address.ip().to_string(), address.port(), deadline).await;
            let unreachable = outcome.as_ref().is_err_and(|failure| {
                failure.step == Step::Proxy
                    && matches!(failure.fault, Fault::Proxy(ProxyError::Socks(_)) | Fault::Io(_))
            });
            if !unreachable || untried.len() == 0 || self.time_left().is_zero() {
                return outcome;
            }
        }
    }

    async fn tunnel(
        &self,
        proxy: &Proxy,
        host: &str,
        port: u16,
        deadline: Time,
    ) -> Result<N::Stream> {
        let peer = Peer::proxy(proxy);
        let refused = |error| Failure::new(Step::Proxy, &peer.label, Fault::Proxy(error));
        let (mut input, mut output) = (Vec::new(), Vec::new());
        let mut tunnel = Tunnel::new(proxy, host, port, &mut output).map_err(refused)?;
        let mut stream = self.connect(&peer).await?;
        if proxy.is_secure() {
            stream = self.secure(stream, &self.dialer.proxy_tls, &peer).await?;
        }
        // Reading no more than is wanted leaves the server's bytes in the stream.
        while tunnel.wanted() > 0 {
            input.resize(tunnel.wanted(), 0);
            let read = match self.network.exchange(&mut stream, &output, &mut input, deadline).await
            {
                Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection")),
                read => read,
            };
            let len = read.map_err(peer.blame(Step::Proxy))?;
            output.clear();
            tunnel.receive(&input[..len], &mut output).map_err(refused)?;
        }
        Ok(stream)
    }

    fn time_left(&self) -> Duration {
        self.deadline.duration_since(self.network.now())
    }
}

fn handshake_failure(server: &str, fault: Fault) -> Box<Failure> {
    let (step, fault) = match fault {
        // In TLS 1.3, a server turns our certificate down only after our side has finished.
        #[cfg(feature = "tls")]
        Fault::Io(error) if error.get_ref().is_some_and(|it| it.is::<rustls::Error>()) => {
            (Step::Tls, Fault::Io(error))
        }
        Fault::Closed(closed) if closed.cause() == Cause::Handshake(HandshakeError::Timeout) => {
            (Step::Handshake, Fault::Io(ErrorKind::TimedOut.into()))
        }
        fault => (Step::Handshake, fault),
    };
    Failure::new(step, server, fault)
}
