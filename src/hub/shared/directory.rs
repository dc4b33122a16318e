//! What all threads know about rooms and clients. It is locked for joins, leaves, opens and
//! closes, and never for a message.

use crate::CloseCode;
use crate::hub::client::Client;
use crate::hub::id::ConnectionId;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Default)]
pub struct Directory {
    rooms: BTreeMap<Arc<str>, BTreeSet<ConnectionId>>,
    clients: BTreeMap<ConnectionId, Client>,
    opened: u64,
    closed: u64,
    closes: BTreeMap<CloseCode, u64>,
}

impl Directory {
    pub fn open(&mut self, client: Option<Client>) {
        self.opened += 1;
        self.clients.extend(client.map(|client| (client.id(), client)));
    }

    pub fn close(&mut self, id: ConnectionId, code: Option<CloseCode>) {
        self.closed += 1;
        if let Some(code) = code {
            *self.closes.entry(code).or_default() += 1;
        }
        self.clients.remove(&id);
    }

    /// Says whether the room is new.
    pub fn join(&mut self, room: &Arc<str>, id: ConnectionId) -> bool {
        let members = self.rooms.entry(room.clone()).or_default();
        members.insert(id) && members.len() == 1
    }

    /// Says whether the room is gone.
    pub fn leave(&mut self, room: &str, id: ConnectionId) -> bool {
        let emptied = self.rooms.get_mut(room).is_some_and(|it| it.remove(&id) && it.is_empty());
        emptied && self.rooms.remove(room).is_some()
    }

    pub fn open_count(&self) -> usize {
        (self.opened - self.closed) as usize
    }

    pub fn opened(&self) -> u64 {
        self.opened
    }

    pub fn closes(&self) -> &BTreeMap<CloseCode, u64> {
        &self.closes
    }

    pub fn clients(&self) -> impl Iterator<Item = &Client> {
        self.clients.values()
    }

    /// By name.
    pub fn rooms(&self) -> impl Iterator<Item = &str> {
        self.rooms.keys().map(|name| &**name)
    }

    pub fn members(&self, room: &str) -> Option<&BTreeSet<ConnectionId>> {
        self.rooms.get(room)
    }
}
