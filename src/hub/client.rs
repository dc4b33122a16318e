use super::id::ConnectionId;
use super::route_info::{RouteInfo, SharedValue};
use std::any::Any;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

/// An entry in the [list of clients](super::Handle::clients).
#[derive(Clone, Debug)]
pub struct Client(Arc<Entry>);

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub id: ConnectionId,
    pub address: SocketAddr,
    pub socket_address: SocketAddr,
    pub route: Option<RouteInfo>,
    pub params: Vec<(String, String)>,
    pub protocol: Option<String>,
    pub connected: SystemTime,
    pub details: Option<Box<Details>>,
}

/// What an entry has only if the application asks for it.
#[derive(Clone, Default)]
pub(super) struct Details {
    pub query: Option<String>,
    pub headers: Vec<(String, Vec<u8>)>,
    pub published: Option<SharedValue>,
}

/// A query or a header may hold a credential, which must not reach a log.
impl fmt::Debug for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Details").finish_non_exhaustive()
    }
}

impl Client {
    pub(super) fn new(entry: Entry) -> Self {
        Self(Arc::new(entry))
    }

    /// Roughly the memory that it holds.
    pub(super) fn heap_size(&self) -> usize {
        let params = self.params().map(|(name, value)| 64 + name.len() + value.len());
        let headers = self.headers().map(|(name, value)| 64 + name.len() + value.len());
        size_of::<Entry>() + self.query().map_or(0, str::len) + params.chain(headers).sum::<usize>()
    }

    /// The patterns and names by which it is found.
    pub(super) fn route_keys(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0.route.iter().flat_map(RouteInfo::keys)
    }

    /// The same entry on another route.
    pub(super) fn on_route(&self, route: RouteInfo) -> Self {
        Self::new(Entry { route: Some(route), ..Entry::clone(&self.0) })
    }

    /// The same entry with another published value.
    pub(super) fn publishing(&self, value: SharedValue) -> Self {
        let mut entry = Entry::clone(&self.0);
        entry.details.get_or_insert_default().published = Some(value);
        Self::new(entry)
    }

    /// Its id.
    pub fn id(&self) -> ConnectionId {
        self.0.id
    }

    /// Its [address](super::Arrival::address), behind any proxies.
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// The address of the transport's other end.
    pub fn socket_address(&self) -> SocketAddr {
        self.0.socket_address
    }

    /// The pattern of its route.
    pub fn route(&self) -> Option<&str> {
        self.route_info().map(RouteInfo::pattern)
    }

    /// Its route, with the name and the metadata.
    pub fn route_info(&self) -> Option<&RouteInfo> {
        self.0.route.as_ref()
    }

    /// The query of its request, still encoded, after
    /// [`Arrival::list_query`](super::Arrival::list_query).
    pub fn query(&self) -> Option<&str> {
        self.0.details.as_ref()?.query.as_deref()
    }

    /// The headers that [`Arrival::list_header`](super::Arrival::list_header) chose, with their
    /// names in lower case.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let headers = self.0.details.iter().flat_map(|it| &it.headers);
        headers.map(|(name, value)| (name.as_str(), value.as_slice()))
    }

    /// What [`Arrival::publish`](super::Arrival::publish) or
    /// [`Peer::publish`](super::Peer::publish) had last left when this entry was taken, if that is
    /// of this type.
    pub fn published<T: Any>(&self) -> Option<&T> {
        self.0.details.as_ref()?.published.as_ref()?.get()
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
