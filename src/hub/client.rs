use super::id::ConnectionId;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

/// An entry in the [list of clients](super::Handle::clients).
#[derive(Clone, Debug)]
pub struct Client(Arc<Entry>);

#[derive(Debug)]
pub(super) struct Entry {
    pub id: ConnectionId,
    pub address: SocketAddr,
    pub route: Option<Arc<str>>,
    pub params: Vec<(String, String)>,
    pub protocol: Option<String>,
    pub connected: SystemTime,
}

impl Client {
    pub(super) fn new(entry: Entry) -> Self {
        Self(Arc::new(entry))
    }

    /// Roughly the memory that it holds.
    pub(super) fn heap_size(&self) -> usize {
        let params = self.params().map(|(name, value)| 64 + name.len() + value.len());
        size_of::<Entry>() + params.sum::<usize>()
    }

    /// Its id.
    pub fn id(&self) -> ConnectionId {
        self.0.id
    }

    /// The address of the transport's other end.
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// The pattern of its route.
    pub fn route(&self) -> Option<&str> {
        self.0.route.as_deref()
    }

    /// The names and decoded values of its route's parameters.
    pub fn params(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.params.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Its subprotocol.
    pub fn protocol(&self) -> Option<&str> {
        self.0.protocol.as_deref()
    }

    /// When it opened.
    pub fn connected(&self) -> SystemTime {
        self.0.connected
    }
}
