//! A client's choices.

use super::environment::Environment;
use super::local::Local;
use crate::handshake::Proxy;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::{fmt, io};

/// `None` stands for the system's roots.
#[cfg(feature = "tls")]
pub(crate) type TlsConfig = Option<Arc<rustls::ClientConfig>>;
#[cfg(not(feature = "tls"))]
pub(crate) type TlsConfig = Option<Arc<std::convert::Infallible>>;

type Resolver = dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync;

/// How to reach servers. By default: directly, following no redirect, trusting the system's roots.
///
/// A proxy, the environment and a Unix socket exclude each other; the last one set counts.
#[derive(Clone, Default)]
pub struct Dialer {
    pub(super) route: Route,
    pub(super) max_redirects: u32,
    pub(super) resolver: Option<Arc<Resolver>>,
    pub(super) local: Local,
    pub(super) tls: TlsConfig,
    pub(super) proxy_tls: TlsConfig,
}

#[derive(Clone, Debug, Default)]
pub(super) enum Route {
    #[default]
    Direct,
    Proxy(Proxy),
    Environment(Box<Environment>),
    #[cfg(unix)]
    Unix(std::path::PathBuf),
}

impl Dialer {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Goes through this proxy to every server.
    pub fn with_proxy(self, proxy: Proxy) -> Self {
        Self { route: Route::Proxy(proxy), ..self }
    }

    /// Takes the proxies from this process's `wss_proxy`, `ws_proxy`, `https_proxy`, `http_proxy`,
    /// `all_proxy` and `no_proxy`, which are read now, by curl's rules. The choice is made anew
    /// after a redirect.
    pub fn with_env_proxy(self) -> Self {
        self.with_proxy_variables(|name| Some(std::env::var_os(name)?.to_string_lossy().into()))
    }

    /// Like [`with_env_proxy`](Self::with_env_proxy), with `variable` giving the value for a name.
    pub fn with_proxy_variables(self, variable: impl Fn(&str) -> Option<String>) -> Self {
        Self { route: Route::Environment(Box::new(Environment::read(variable))), ..self }
    }

    /// Connects to this Unix socket, after a redirect too. The URL still gives the `Host`, the
    /// target, and whether to use TLS.
    #[cfg(unix)]
    pub fn with_unix_socket(self, path: impl Into<std::path::PathBuf>) -> Self {
        Self { route: Route::Unix(path.into()), ..self }
    }

    /// Follows up to this many redirects, by the rules of [`redirect`](super::redirect()). With the
    /// default of 0, a redirect is a refusal like any other.
    pub fn with_max_redirects(self, max_redirects: u32) -> Self {
        Self { max_redirects, ..self }
    }

    /// Asks `resolver` instead of the system for the addresses of a name and port, best first. It
    /// runs on a thread of its own, so it may block.
    pub fn with_resolver(
        self,
        resolver: impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static,
    ) -> Self {
        Self { resolver: Some(Arc::new(resolver)), ..self }
    }

    /// Connects from this address, to the server or to the proxy. With port 0 the system chooses a
    /// port. Of a name's addresses, only those of the same family are tried.
    pub fn with_local_address(mut self, address: SocketAddr) -> Self {
        self.local.address = Some(address);
        self
    }

    /// Has `set` prepare each TCP socket before it is bound and connected, and tells it the address
    /// that the socket is for. An error fails the attempt on that address.
    ///
    /// `TCP_NODELAY` is on by then. For the options that the standard library lacks, such as
    /// keepalive or the buffers' sizes, pass the socket to `socket2::SockRef::from`.
    pub fn with_socket_options(
        mut self,
        set: impl Fn(&TcpStream, SocketAddr) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.local.options = Some(Arc::new(set));
        self
    }

    /// The TLS settings for `wss://`, with the client's certificate if it has one.
    #[cfg(feature = "tls")]
    pub fn with_tls(self, config: Arc<rustls::ClientConfig>) -> Self {
        Self { tls: Some(config), ..self }
    }

    /// The TLS settings for an `https://` proxy, which never gets those for the server.
    #[cfg(feature = "tls")]
    pub fn with_proxy_tls(self, config: Arc<rustls::ClientConfig>) -> Self {
        Self { proxy_tls: Some(config), ..self }
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialer")
            .field("route", &self.route)
            .field("max_redirects", &self.max_redirects)
            .field("local_address", &self.local.address)
            .finish_non_exhaustive()
    }
}
