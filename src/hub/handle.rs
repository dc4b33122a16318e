//! Reaching a server from outside its loops.

use super::mailbox::{Command, Order};
use super::{Audience, Client, ConnectionId, PostError, Shared};
use crate::{CloseCode, Message, Prepared};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A way to reach a server's connections from any thread. It is cheap to clone, and never waits
/// for a loop.
///
/// What one thread sends arrives in its order. An id whose connection has closed reaches nobody.
/// Counts and lists are of this node alone.
#[derive(Clone, Debug)]
pub struct Handle(pub(crate) Arc<Shared>);

/// A server's totals since it started. Those of messages and bytes lag by a turn of the loop.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Connections that are open now.
    pub connections: usize,
    /// Connections that ever opened.
    pub opened: u64,
    /// Messages from clients.
    pub messages_received: u64,
    /// Messages queued for clients. A broadcast counts once for each.
    pub messages_sent: u64,
    /// Bytes from clients, framing and handshakes included.
    pub bytes_received: u64,
    /// Bytes written to clients, framing and handshakes included.
    pub bytes_sent: u64,
    /// Bytes held now for unfinished input and unsent output.
    pub buffered: usize,
    /// How many connections ended with each code.
    pub closes: BTreeMap<CloseCode, u64>,
}

impl Handle {
    /// Sends a message to one connection.
    pub fn send<'m>(
        &self,
        id: ConnectionId,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        self.0.post_to(id, Order::Send(message.into().into_owned()))
    }

    /// Sends a message to many.
    pub fn broadcast<'m>(
        &self,
        audience: Audience<'_>,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        let message = Prepared::new(message);
        self.0.post_broadcast(&audience, &message, None)?;
        self.0.publish(&audience, &message);
        Ok(())
    }

    /// Begins to close one connection, behind what was sent to it.
    pub fn close(&self, id: ConnectionId, code: CloseCode, reason: &str) -> Result<(), PostError> {
        self.0.post_to(id, Order::Close(sendable(code)?, reason.into()))
    }

    /// Begins to close every open connection. The server goes on accepting new ones.
    pub fn close_all(&self, code: CloseCode, reason: &str) -> Result<(), PostError> {
        let code = sendable(code)?;
        self.0.post_to_others(None, || Command::CloseAll(code, reason.into()))
    }

    /// Stops accepting and closes everyone with 1001, behind what was sent before. The server's
    /// `run` returns when all have closed, which takes at most the close timeout.
    pub fn shutdown(&self) {
        if !self.0.stopping.swap(true, Relaxed) {
            self.0.threads.iter().for_each(|thread| thread.mailbox.push(Command::Shutdown));
        }
    }

    /// How many connections are open.
    pub fn count(&self) -> usize {
        self.0.directory().open_count()
    }

    /// The open connections, by id.
    ///
    /// The list costs memory for each connection, so a server keeps it only for routed
    /// connections, or for all once [`Server::handle`](crate::server::Server::handle) was called.
    pub fn clients(&self) -> Vec<Client> {
        self.0.directory().clients.values().cloned().collect()
    }

    /// The rooms that have members, by name.
    pub fn rooms(&self) -> Vec<String> {
        let mut names: Vec<_> = self.0.directory().rooms.keys().map(|it| it.to_string()).collect();
        names.sort_unstable();
        names
    }

    /// The members of a room, by id.
    pub fn members(&self, room: &str) -> Vec<ConnectionId> {
        self.0.directory().rooms.get(room).into_iter().flatten().copied().collect()
    }

    /// How many members a room has.
    pub fn member_count(&self, room: &str) -> usize {
        self.0.directory().rooms.get(room).map_or(0, |members| members.len())
    }

    /// The totals.
    pub fn counters(&self) -> Counters {
        let total = |at: usize| self.0.threads.iter().map(|it| it.totals[at].load(Relaxed)).sum();
        let [messages_received, messages_sent, bytes_received, bytes_sent] =
            [0, 1, 2, 3].map(total);
        let directory = self.0.directory();
        Counters {
            connections: directory.open_count(),
            opened: directory.opened,
            messages_received,
            messages_sent,
            bytes_received,
            bytes_sent,
            buffered: self.0.buffered.iter().map(|bytes| bytes.load(Relaxed)).sum(),
            closes: directory.closes.clone(),
        }
    }
}

pub(super) fn sendable(code: CloseCode) -> Result<CloseCode, PostError> {
    code.is_sendable().then_some(code).ok_or(PostError::InvalidCloseCode)
}
