//! One worker's connections as the hub sees them, on mio and on tokio alike.
//!
//! A host supplies a [`Transport`] for each connection, which only moves bytes. [`Transports`] keeps
//! those by slot and puts the [`Layers`] on top. Input passes from the transport through the PROXY
//! header and then the TLS session to the hub. Output passes through the TLS session alone.
//!
//! Each layer keeps its state in a table of its own, which stays empty while the layer is switched
//! off. So a plain connection pays no memory for a layer that it does not use.

use super::layers::Layers;
#[cfg(feature = "proxy-protocol")]
use super::proxy_protocol::{ProxyHeader, Stripped};
use crate::handshake::Response;
use crate::hub::host::{Network, Received};
use crate::socket;
#[cfg(feature = "tls")]
use crate::tls::driver::{ReadStatus, Session, take_handshake_time};
#[cfg(feature = "tls")]
use crate::tls::server::Acceptor;
#[cfg(feature = "tls")]
use crate::{Time, hub::Handler, hub::host::Worker};
use socket2::SockRef;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

/// The address of every peer on a Unix socket.
pub(super) const LOCAL: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));

/// One connection's stream of bytes, whose calls never block.
///
/// All input comes through `Read`. Ciphertext leaves through `Write`, and the output of a connection
/// without TLS through [`write_plain`](Self::write_plain).
pub(super) trait Transport: Read + Write + Send + 'static {
    /// What tells a worker which of its transports are ready.
    type Poller: Send + 'static;

    /// Starts the readiness reports for `slot`. A TLS session writes without being asked to, and
    /// does not say when a write was refused, so with `has_tls` writability must always be reported.
    fn register(&mut self, poller: &Self::Poller, slot: usize, has_tls: bool) -> io::Result<()>;

    /// Whether further input will be reported, given that the last read left space in its buffer.
    fn short_read_drained(&self) -> bool;

    /// Does what [`Network::write`] asks for.
    fn write_plain(
        &mut self,
        poller: &Self::Poller,
        slot: usize,
        slices: &[IoSlice<'_>],
    ) -> io::Result<usize>;

    /// Ends the sending side, behind what was written.
    fn half_close(&mut self);

    fn close(self, poller: &Self::Poller);

    /// The system's socket, if the stream is one.
    fn socket(&self) -> Option<SockRef<'_>>;

    /// See [`Network::limit_unsent`].
    fn limit_unsent(&mut self, bytes: usize);

    /// See [`Network::expect`].
    fn expect(&mut self, _bytes: usize) {}

    /// See [`Network::forget_readiness`].
    fn forget_readiness(&mut self) {}

    /// See [`Network::answer`].
    fn answer(&mut self, _decision: Result<Response, Response>) {}
}

pub(super) struct Transports<T: Transport> {
    poller: T::Poller,
    transports: Vec<Option<T>>,
    /// A peer's address stays here until the hub has asked for it. The address stays for good if
    /// the transport has no socket that could be asked again.
    addresses: BTreeMap<usize, SocketAddr>,
    /// A header stays here until it is whole and the hub has asked for the address.
    #[cfg(feature = "proxy-protocol")]
    headers: BTreeMap<usize, ProxyHeader>,
    #[cfg(feature = "tls")]
    sessions: Vec<Option<Box<Session>>>,
    /// The slots whose sessions are near their record limit, until [`close_expiring`] closes them.
    #[cfg(feature = "tls")]
    expiring: Vec<usize>,
}

impl<T: Transport> Transports<T> {
    pub fn new(poller: T::Poller) -> Self {
        Self {
            poller,
            transports: Vec::new(),
            addresses: BTreeMap::new(),
            #[cfg(feature = "proxy-protocol")]
            headers: BTreeMap::new(),
            #[cfg(feature = "tls")]
            sessions: Vec::new(),
            #[cfg(feature = "tls")]
            expiring: Vec::new(),
        }
    }

    /// Puts a connection into a free slot. Without an `address`, the socket is asked for one.
    #[cfg_attr(not(any(feature = "tls", feature = "proxy-protocol")), expect(unused_variables))]
    pub fn insert(
        &mut self,
        slot: usize,
        mut transport: T,
        address: Option<SocketAddr>,
        layers: &Layers,
    ) -> io::Result<()> {
        #[cfg(feature = "tls")]
        let session = layers.tls.as_ref().map(Acceptor::accept).transpose()?;
        let has_tls = cfg_select! { feature = "tls" => session.is_some(), _ => false };
        transport.register(&self.poller, slot, has_tls)?;
        put(&mut self.transports, slot, transport);
        self.addresses.extend(address.map(|address| (slot, address)));
        #[cfg(feature = "proxy-protocol")]
        if layers.proxy_header {
            self.headers.insert(slot, ProxyHeader::default());
        }
        #[cfg(feature = "tls")]
        if let Some(session) = session {
            put(&mut self.sessions, slot, Box::new(session));
        }
        Ok(())
    }

    /// The transport in a slot that is in use.
    #[inline]
    pub fn transport(&self, slot: usize) -> &T {
        self.transports[slot].as_ref().expect("a live slot")
    }

    /// The transport in `slot` and its poller, or `None` if the slot is free.
    #[cfg(any(feature = "tokio", all(unix, feature = "handover")))]
    pub fn get_mut(&mut self, slot: usize) -> Option<(&mut T, &T::Poller)> {
        Some((self.transports.get_mut(slot)?.as_mut()?, &self.poller))
    }

    /// The peer's address, if the hub has yet to ask for it.
    #[cfg(all(unix, feature = "handover"))]
    pub fn stored_address(&self, slot: usize) -> Option<SocketAddr> {
        self.addresses.get(&slot).copied()
    }

    #[cfg(all(unix, feature = "handover"))]
    pub fn has_tls(&self, _slot: usize) -> bool {
        cfg_select! { feature = "tls" => self.session(_slot).is_some(), _ => false }
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn session(&self, slot: usize) -> Option<&Session> {
        self.sessions.get(slot)?.as_deref()
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn session_mut(&mut self, slot: usize) -> Option<(&mut Session, &mut T)> {
        Some((self.sessions.get_mut(slot)?.as_deref_mut()?, live(&mut self.transports, slot)))
    }

    /// Sends close_notify, if the connection has TLS.
    fn end_session(&mut self, _slot: usize) {
        #[cfg(feature = "tls")]
        if let Some((session, transport)) = self.session_mut(_slot) {
            let _ = session.close(transport);
        }
    }
}

impl<T: Transport> Network for Transports<T> {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        let transport = live(&mut self.transports, slot);
        // Taking the header off shortens a read, so a short read proves nothing here.
        #[cfg(feature = "proxy-protocol")]
        if let Some(header) = self.headers.get_mut(&slot).filter(|it| it.pending().is_some()) {
            let mut stream = Stripped(header, transport);
            #[cfg(feature = "tls")]
            if let Some(Some(session)) = self.sessions.get_mut(slot) {
                return Ok(received_tls(session.read(&mut stream, buffer)?, false));
            }
            return received_plain(stream.read(buffer), buffer.len(), false);
        }
        #[cfg(feature = "tls")]
        if let Some(Some(session)) = self.sessions.get_mut(slot) {
            let outcome = session.read(transport, buffer)?;
            return Ok(received_tls(outcome, transport.short_read_drained()));
        }
        received_plain(transport.read(buffer), buffer.len(), transport.short_read_drained())
    }

    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some((session, transport)) = self.session_mut(slot) {
            let outcome = session.write(transport, slices);
            if session.take_limit_warning() {
                self.expiring.push(slot);
            }
            return outcome;
        }
        live(&mut self.transports, slot).write_plain(&self.poller, slot, slices)
    }

    #[cfg(feature = "tls")]
    fn flush(&mut self, slot: usize) {
        if let Some((session, transport)) = self.session_mut(slot) {
            let _ = session.flush(transport);
        }
    }

    fn half_close(&mut self, slot: usize) {
        self.end_session(slot);
        live(&mut self.transports, slot).half_close();
    }

    fn close(&mut self, slot: usize) {
        self.end_session(slot);
        #[cfg(feature = "tls")]
        if let Some(session) = self.sessions.get_mut(slot).and_then(Option::take) {
            session.discard();
            self.expiring.retain(|&other| other != slot);
        }
        #[cfg(feature = "proxy-protocol")]
        self.headers.remove(&slot);
        self.addresses.remove(&slot);
        if let Some(transport) = self.transports[slot].take() {
            transport.close(&self.poller);
        }
    }

    fn address(&mut self, slot: usize) -> io::Result<SocketAddr> {
        #[cfg(feature = "proxy-protocol")]
        if self.preamble(slot).is_none() {
            self.headers.remove(&slot);
        }
        let Some(socket) = self.transports[slot].as_ref().and_then(T::socket) else {
            return self.addresses.get(&slot).copied().ok_or(ErrorKind::NotConnected.into());
        };
        match self.addresses.remove(&slot) {
            Some(address) => Ok(address),
            None => Ok(socket.peer_addr()?.as_socket().unwrap_or(LOCAL)),
        }
    }

    #[cfg(feature = "proxy-protocol")]
    fn proxied_address(&self, slot: usize) -> Option<SocketAddr> {
        self.headers.get(&slot)?.source()
    }

    #[cfg(feature = "proxy-protocol")]
    fn preamble(&self, slot: usize) -> Option<&[u8]> {
        self.headers.get(&slot)?.pending()
    }

    #[cfg(feature = "proxy-protocol")]
    fn set_preamble(&mut self, slot: usize, preamble: Option<&[u8]>) {
        self.headers.remove(&slot);
        self.headers.extend(preamble.map(|bytes| (slot, ProxyHeader::resume(bytes))));
    }

    #[cfg(feature = "tls")]
    fn server_name(&self, slot: usize) -> Option<&str> {
        self.session(slot)?.server_name()
    }

    #[cfg(feature = "tls")]
    fn certificates(&self, slot: usize) -> Vec<Vec<u8>> {
        let chain = self.session(slot).map_or(&[][..], Session::peer_certificates);
        chain.iter().map(|certificate| certificate.to_vec()).collect()
    }

    #[cfg(any(feature = "tls", feature = "proxy-protocol"))]
    #[inline]
    fn heap_size(&self, slot: usize) -> usize {
        let mut size = 0;
        #[cfg(feature = "tls")]
        if let Some(session) = self.session(slot) {
            size += session.heap_size();
        }
        #[cfg(feature = "proxy-protocol")]
        if let Some(header) = self.headers.get(&slot) {
            size += header.heap_size();
        }
        size
    }

    #[cfg(feature = "tls")]
    fn take_cpu_time(&mut self) -> std::time::Duration {
        take_handshake_time()
    }

    fn expect(&mut self, slot: usize, bytes: usize) {
        // The bytes that a session holds have left the socket, which must not wait for them.
        #[cfg(feature = "tls")]
        let bytes = bytes.saturating_sub(self.session(slot).map_or(0, |it| it.buffered())).max(1);
        live(&mut self.transports, slot).expect(bytes);
    }

    fn forget_readiness(&mut self, slot: usize) {
        live(&mut self.transports, slot).forget_readiness();
    }

    fn answer(&mut self, slot: usize, decision: Result<Response, Response>) {
        live(&mut self.transports, slot).answer(decision);
    }

    fn limit_unsent(&mut self, slot: usize, bytes: usize) {
        live(&mut self.transports, slot).limit_unsent(bytes);
    }

    fn in_flight(&self, slot: usize) -> usize {
        self.transport(slot).socket().map_or(0, |it| socket::in_flight(&*it))
    }
}

/// Closes the connections whose TLS keys are nearly used up, with the code 1012 that invites a client
/// to connect again. A host calls this after each turn.
#[cfg(feature = "tls")]
pub(super) fn close_expiring<H: Handler, T: Transport>(
    worker: &mut Worker<H, Transports<T>>,
    now: Time,
) {
    while let Some(slot) = worker.network().expiring.pop() {
        log::debug!("closing a connection that is near the record limit of TLS 1.2");
        worker.dismiss_with_reason(now, slot, "the TLS keys are nearly used up");
    }
}

#[inline]
fn live<T>(table: &mut [Option<T>], slot: usize) -> &mut T {
    table[slot].as_mut().expect("a live slot")
}

fn put<T>(table: &mut Vec<Option<T>>, slot: usize, value: T) {
    table.resize_with(table.len().max(slot + 1), || None);
    table[slot] = Some(value);
}

/// Tells the hub the `outcome` of a read into `space` bytes.
#[inline(always)]
fn received_plain(
    outcome: io::Result<usize>,
    space: usize,
    short_read_drained: bool,
) -> io::Result<Received> {
    match outcome {
        Ok(0) => Ok(Received::Eof),
        Ok(len) if len < space && short_read_drained => Ok(Received::All(len)),
        Ok(len) => Ok(Received::Some(len)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Received::All(0)),
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(Received::Some(0)),
        Err(error) => Err(error),
    }
}

/// Tells the hub the `outcome` of a read from a TLS session.
#[cfg(feature = "tls")]
#[inline(always)]
fn received_tls(outcome: (usize, ReadStatus), short_read_drained: bool) -> Received {
    match outcome {
        (len @ 1.., ReadStatus::Short) if short_read_drained => Received::All(len),
        // Bytes that made no plaintext are still progress, and may hide a FIN behind them.
        (len, ReadStatus::Short | ReadStatus::More) => Received::Some(len),
        (len, ReadStatus::Blocked) => Received::All(len),
        (_, ReadStatus::Eof) => Received::Eof,
    }
}
