//! What all threads know about rooms and clients. It is locked for joins, leaves, opens and
//! closes, and never for a message.

use super::{Arrival, ConnectionId};
use crate::CloseCode;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

#[derive(Default)]
pub(super) struct Directory {
    pub rooms: HashMap<Arc<str>, BTreeSet<ConnectionId>>,
    pub clients: BTreeMap<ConnectionId, Client>,
    pub opened: u64,
    pub closes: BTreeMap<CloseCode, u64>,
}

impl Directory {
    pub fn open_count(&self) -> usize {
        (self.opened - self.closes.values().sum::<u64>()) as usize
    }
}

/// An entry in the [list of clients](super::Handle::clients).
#[derive(Clone, Debug)]
pub struct Client(Arc<Entry>);

#[derive(Debug)]
struct Entry {
    id: ConnectionId,
    address: SocketAddr,
    route: Option<Arc<str>>,
    params: Vec<(String, String)>,
    protocol: Option<String>,
    connected: SystemTime,
}

impl Client {
    pub(super) fn new(arrival: Arrival, protocol: Option<&str>, connected: SystemTime) -> Self {
        let Arrival { id, address, route, params, .. } = arrival;
        let protocol = protocol.map(String::from);
        Self(Arc::new(Entry { id, address, route, params, protocol, connected }))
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
