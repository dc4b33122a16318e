//! The addresses to listen on, as `--listen` or `--metrics` gives them.
//!
//! [`Places::resolve`] reads the flags. A fresh server then [binds](Places::bind) the addresses; one
//! that has inherited its listeners checks them with [`Places::could_be`].

use keelws::hub::Result;
use keelws::server::Listener;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

pub struct Places(Vec<Place>);

enum Place {
    /// The server listens on the first of these addresses that it can bind in each family.
    Tcp(Vec<SocketAddr>),
    #[cfg(unix)]
    Unix(String),
}

impl Places {
    pub fn resolve(flag: &str, texts: &[String]) -> Result<Self> {
        texts.iter().map(|text| Place::resolve(flag, text)).collect::<Result<_>>().map(Self)
    }

    pub fn bind(&self) -> io::Result<Vec<Listener>> {
        self.0.iter().map(Place::bind).collect()
    }

    /// Like [`bind`](Self::bind), but it does not settle for one family of a name while another
    /// process holds the other.
    pub fn bind_whole(&self) -> io::Result<Vec<Listener>> {
        let mut attempts = self.0.iter().flat_map(Place::addresses).map(TcpListener::bind);
        match attempts.any(|it| it.is_err_and(|error| error.kind() == ErrorKind::AddrInUse)) {
            true => Err(ErrorKind::AddrInUse.into()),
            false => self.bind(),
        }
    }

    /// Whether binding could give the listeners that display as `names`.
    pub fn could_be(&self, names: &[&str]) -> bool {
        let most = self.0.iter().map(|place| place.addresses().len().max(1)).sum();
        (self.0.len()..=most).contains(&names.len())
            && self.0.iter().all(|place| names.iter().any(|name| place.could_be(name)))
            && names.iter().all(|name| self.0.iter().any(|place| place.could_be(name)))
    }
}

impl Place {
    fn resolve(flag: &str, text: &str) -> Result<Self> {
        #[cfg(unix)]
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        let addresses = text.to_socket_addrs().map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => format!("{flag} {text}: expected HOST:PORT or unix:PATH"),
            _ => format!("{flag} {text}: {error}"),
        })?;
        Ok(Self::Tcp(addresses.collect()))
    }

    fn addresses(&self) -> &[SocketAddr] {
        match self {
            Self::Tcp(addresses) => addresses,
            #[cfg(unix)]
            Self::Unix(_) => &[],
        }
    }

    fn bind(&self) -> io::Result<Listener> {
        match self {
            Self::Tcp(addresses) => Listener::bind(&addresses[..]),
            #[cfg(unix)]
            Self::Unix(path) => Listener::bind_unix(path),
        }
    }

    fn could_be(&self, name: &str) -> bool {
        match self {
            Self::Tcp(addresses) => name.parse().is_ok_and(|bound: SocketAddr| {
                addresses
                    .iter()
                    .any(|it| it.ip() == bound.ip() && [0, bound.port()].contains(&it.port()))
            }),
            #[cfg(unix)]
            Self::Unix(path) => name.strip_prefix("unix:") == Some(path),
        }
    }
}
