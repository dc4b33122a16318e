//! One worker's transports, as the hub sees them.

use super::bell::Bell;
use super::transport::Transport;
use crate::handshake::Response;
use crate::hub::host::{Network, Received};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::sync::Arc;

pub(super) struct Streams {
    bell: Arc<Bell>,
    /// The worker has an event loop of its own, to which sockets are moved.
    pinned: bool,
    transports: Vec<Option<Transport>>,
    /// Of those whose request has not come yet.
    addresses: BTreeMap<usize, SocketAddr>,
}

impl Streams {
    pub fn new(bell: Arc<Bell>, pinned: bool) -> Self {
        Self { bell, pinned, transports: Vec::new(), addresses: BTreeMap::new() }
    }

    pub fn insert(&mut self, slot: usize, mut transport: Transport, address: SocketAddr) {
        transport.attach(self.bell.waker_for(slot));
        self.transports.resize_with(self.transports.len().max(slot + 1), || None);
        self.transports[slot] = Some(transport);
        self.addresses.insert(slot, address);
    }

    /// Call for each slot that was woken, in the context of the worker's own runtime.
    pub fn advance(&mut self, slot: usize) {
        if let Some(Some(transport)) = self.transports.get_mut(slot) {
            transport.advance(self.pinned);
        }
    }

    fn at(&mut self, slot: usize) -> &mut Transport {
        self.transports[slot].as_mut().expect("a live slot")
    }
}

impl Network for Streams {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        self.at(slot).read(buffer)
    }

    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.at(slot).write(slices)
    }

    fn half_close(&mut self, slot: usize) {
        self.at(slot).half_close();
    }

    fn close(&mut self, slot: usize) {
        self.addresses.remove(&slot);
        if let Some(transport) = self.transports[slot].take() {
            transport.close();
        }
    }

    fn address(&mut self, slot: usize) -> io::Result<SocketAddr> {
        self.addresses.remove(&slot).ok_or_else(|| ErrorKind::NotConnected.into())
    }

    fn answer(&mut self, slot: usize, decision: Result<Response, Response>) {
        self.at(slot).answer(decision);
    }

    fn in_flight(&self, slot: usize) -> usize {
        self.transports[slot].as_ref().map_or(0, Transport::in_flight)
    }

    #[inline]
    fn heap_size(&self, slot: usize) -> usize {
        self.transports[slot].as_ref().map_or(0, Transport::heap_size)
    }
}
