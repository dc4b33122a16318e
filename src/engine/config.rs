//! Limits, timers and what to negotiate.

#[cfg(feature = "deflate")]
use crate::Compression;
use crate::engine::connection::most_reading_millis;
use crate::engine::entropy::Entropy;
use crate::engine::handshake::{InvalidInput, Origins, is_token};
use crate::engine::sync::Arc;
use crate::engine::time::millis;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

/// Stands for a timer that is turned off.
pub(super) const NEVER: u64 = u64::MAX;
const MIN_READ_RATE: u32 = 8 << 10;

/// The settings of a connection. Clones share one copy, so a connection pays only for a pointer.
///
/// ```
/// use keelws::{Config, handshake::Origins};
/// use std::time::Duration;
///
/// let config = Config::new()
///     .with_max_message(64 * 1024)
///     .with_heartbeat(Some(Duration::from_secs(5)))
///     .with_origins(Origins::only(["https://example.com"])?)
///     .with_protocols(["chat.v2", "chat.v1"])?;
/// assert_eq!(config.max_message(), 65_536);
/// # Ok::<(), keelws::handshake::InvalidInput>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config(pub(super) Arc<Values>);

/// Times are in milliseconds.
#[derive(Clone, Debug)]
pub(super) struct Values {
    pub max_message: usize,
    limits_sends: bool,
    pub max_send_queue: usize,
    pub heartbeat: u64,
    pub idle_timeout: u64,
    pub close_timeout: u64,
    pub handshake_timeout: u64,
    min_read_rate: Option<u32>,
    /// The most extra time that `min_read_rate` can give.
    pub most_reading_millis: u64,
    proxied: bool,
    max_socket_unsent: Option<usize>,
    queue_policy: QueuePolicy,
    max_handshake: usize,
    max_headers: usize,
    max_http_body: Option<usize>,
    origins: Origins,
    pub protocols: Vec<Arc<String>>,
    protocol_required: bool,
    #[cfg(feature = "deflate")]
    compression: Option<Compression>,
    pub entropy: Entropy,
}

/// What a send does when more than [`Config::max_send_queue`] bytes are already waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum QueuePolicy {
    /// It fails, and the connection is closed with 1013. The peer never misses a message unawares.
    #[default]
    Close,
    /// It fails and changes nothing. The sender may drop the message, or wait for the queue.
    Error,
}

impl Config {
    /// The defaults, which each `with_` method states.
    pub fn new() -> Self {
        Self(Arc::new(Values {
            max_message: 16 << 20,
            limits_sends: true,
            max_send_queue: 16 << 20,
            heartbeat: 20_000,
            idle_timeout: 60_000,
            close_timeout: 5_000,
            handshake_timeout: 10_000,
            min_read_rate: Some(MIN_READ_RATE),
            most_reading_millis: most_reading_millis(MIN_READ_RATE),
            proxied: false,
            max_socket_unsent: None,
            queue_policy: QueuePolicy::Close,
            max_handshake: 32 << 10,
            max_headers: 128,
            max_http_body: None,
            origins: Origins::same_host(),
            protocols: Vec::new(),
            protocol_required: false,
            #[cfg(feature = "deflate")]
            compression: None,
            entropy: Entropy::default(),
        }))
    }

    /// Whether the two are clones of one value, so that what was derived from one holds for both.
    pub fn ptr_eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    fn change(mut self, change: impl FnOnce(&mut Values)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// The largest message, in either direction and after inflation; beyond it the connection is
    /// closed with 1009. The default of 16 MiB is also the most that a peer can make us hold for
    /// one message.
    pub fn with_max_message(self, bytes: usize) -> Self {
        self.change(|values| values.max_message = bytes)
    }

    /// Whether [`max_message`](Self::with_max_message) also holds for what a connection is asked to
    /// send. It does by default, as a peer with the same settings would refuse such a message.
    pub fn with_limited_sends(self, limited: bool) -> Self {
        self.change(|values| values.limits_sends = limited)
    }

    /// How many unsent bytes may already be waiting when a message is sent; beyond it the
    /// [`QueuePolicy`] applies. The default is 16 MiB. A slow peer can cost this plus one message.
    pub fn with_max_send_queue(self, bytes: usize) -> Self {
        self.change(|values| values.max_send_queue = bytes)
    }

    /// What happens to a send that finds the queue full. The default closes with 1013.
    pub fn with_queue_policy(self, policy: QueuePolicy) -> Self {
        self.change(|values| values.queue_policy = policy)
    }

    /// The silence after which we ping the peer, or `None` for no pings. The default of 20 s is
    /// below the 30 to 60 s after which proxies commonly drop a quiet connection.
    pub fn with_heartbeat(self, silence: Option<Duration>) -> Self {
        self.change(|values| values.heartbeat = silence.map_or(NEVER, millis))
    }

    /// How long a peer may neither send a byte nor work through our output before it is closed with
    /// 1001, or `None` for ever. The default of 60 s leaves 40 s to answer the heartbeat.
    pub fn with_idle_timeout(self, timeout: Option<Duration>) -> Self {
        self.change(|values| values.idle_timeout = timeout.map_or(NEVER, millis))
    }

    /// How long closing may stand still before the transport is dropped. The default is 5 s.
    ///
    /// Output that moves towards the peer starts it again, and input does not. After a failure, a
    /// violation or [`hurry`](crate::Connection::hurry) it is a fixed limit.
    pub fn with_close_timeout(self, timeout: Duration) -> Self {
        self.change(|values| values.close_timeout = millis(timeout))
    }

    /// The bytes a second that a peer is assumed to read while its progress cannot be seen, or
    /// `None` (or 0) to give no time for that. The default of 8 KiB is below a poor mobile link.
    ///
    /// Written bytes can wait out of sight: in a transport that the host cannot
    /// [look into](crate::Connection::tick_with), in a proxy, or in the peer's own kernel. The idle
    /// and close timeouts then wait for as long as such a reader needs for what was written since
    /// the peer last answered a ping. At most 8 MiB count, which is 17 minutes at the default.
    pub fn with_min_read_rate(self, bytes_per_second: Option<u32>) -> Self {
        self.change(|values| {
            values.min_read_rate = bytes_per_second.filter(|&rate| rate > 0);
            values.most_reading_millis = values.min_read_rate.map_or(0, most_reading_millis);
        })
    }

    /// Says that a proxy stands between us and the peer. A proxy takes our output in bursts, so the
    /// peer gets the time of [`with_min_read_rate`](Self::with_min_read_rate) even while the
    /// transport is seen to stand still.
    ///
    /// By default a server assumes so only if the request has `X-Forwarded-For`, `Forwarded` or
    /// `Via`, or a PROXY header came before it, and a client only if it was dialled through a proxy.
    pub fn with_proxied(self, proxied: bool) -> Self {
        self.change(|values| values.proxied = proxied)
    }

    /// About how many bytes the kernel may hold that it has not begun to send. The default, `None`,
    /// leaves that to the system, which takes up to megabytes.
    ///
    /// A small value keeps a slow peer's backlog in our own queue, where
    /// [`max_send_queue`](Self::with_max_send_queue) sees it, at the price of more system calls for
    /// large messages. The servers and the adapters set `TCP_NOTSENT_LOWAT` from it, on Linux.
    pub fn with_max_socket_unsent(self, bytes: Option<usize>) -> Self {
        self.change(|values| values.max_socket_unsent = bytes)
    }

    /// How long the whole opening handshake may take; a server then answers 408. The default is
    /// 10 s. Progress does not extend it, so a trickle of bytes cannot hold a connection.
    pub fn with_handshake_timeout(self, timeout: Duration) -> Self {
        self.change(|values| values.handshake_timeout = millis(timeout))
    }

    /// The largest HTTP head; a server answers 431 beyond it. The default of 32 KiB fits large
    /// cookies and tokens. A client also keeps this much of the body of a refusal.
    pub fn with_max_handshake(self, bytes: usize) -> Self {
        self.change(|values| values.max_handshake = bytes)
    }

    /// The most header lines in an HTTP head; a server answers 431 beyond it. The default is 128.
    pub fn with_max_headers(self, count: usize) -> Self {
        self.change(|values| values.max_headers = count)
    }

    /// With `Some`, a plain HTTP request becomes an [`Event::Http`](crate::Event::Http), and one
    /// with a larger body gets 413. With `None`, the default, plain HTTP gets 426.
    pub fn with_max_http_body(self, bytes: Option<usize>) -> Self {
        self.change(|values| values.max_http_body = bytes)
    }

    /// The pages from which a browser may connect; a server answers others with 403. The default
    /// is [`Origins::same_host`], since a browser sends its user's cookies from any page.
    pub fn with_origins(self, origins: Origins) -> Self {
        self.change(|values| values.origins = origins)
    }

    /// The subprotocols that a client offers, best first, or that a server speaks. A server picks
    /// the first of the client's that it speaks. The default is none.
    pub fn with_protocols(
        self,
        names: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self, InvalidInput> {
        let mut protocols: Vec<Arc<String>> = Vec::new();
        for name in names.into_iter().map(Into::into) {
            if !is_token(name.as_bytes()) {
                return Err(InvalidInput::Protocol);
            }
            // RFC 6455 section 4.1: the names in an offer are unique.
            if !protocols.iter().any(|known| **known == name) {
                protocols.push(Arc::new(name));
            }
        }
        Ok(self.change(|values| values.protocols = protocols))
    }

    /// Whether the handshake fails if no subprotocol is agreed; a server answers 400. The default
    /// is to go on without one.
    pub fn with_protocol_required(self, required: bool) -> Self {
        self.change(|values| values.protocol_required = required)
    }

    /// Offers or accepts permessage-deflate. The default is `None`, as compression costs far more
    /// CPU than the rest of the protocol.
    #[cfg(feature = "deflate")]
    pub fn with_compression(self, compression: Option<Compression>) -> Self {
        self.change(|values| values.compression = compression)
    }

    /// Where a client gets its masking keys and its handshake nonce. `source` fills the slice
    /// with bytes that no one can predict (RFC 6455 section 10.3).
    ///
    /// The default is ChaCha12, seeded for each thread by the operating system. Without the `std`
    /// feature there is no default, and a client cannot be made until this is set.
    pub fn with_entropy(self, source: impl Fn(&mut [u8]) + Send + Sync + 'static) -> Self {
        self.change(|values| values.entropy = Entropy::new(source))
    }

    /// See [`with_max_message`](Self::with_max_message).
    pub fn max_message(&self) -> usize {
        self.0.max_message
    }

    /// See [`with_limited_sends`](Self::with_limited_sends).
    pub fn limited_sends(&self) -> bool {
        self.0.limits_sends
    }

    /// See [`with_max_send_queue`](Self::with_max_send_queue).
    pub fn max_send_queue(&self) -> usize {
        self.0.max_send_queue
    }

    /// See [`with_queue_policy`](Self::with_queue_policy).
    pub fn queue_policy(&self) -> QueuePolicy {
        self.0.queue_policy
    }

    /// See [`with_heartbeat`](Self::with_heartbeat).
    pub fn heartbeat(&self) -> Option<Duration> {
        (self.0.heartbeat != NEVER).then(|| Duration::from_millis(self.0.heartbeat))
    }

    /// See [`with_idle_timeout`](Self::with_idle_timeout).
    pub fn idle_timeout(&self) -> Option<Duration> {
        (self.0.idle_timeout != NEVER).then(|| Duration::from_millis(self.0.idle_timeout))
    }

    /// See [`with_close_timeout`](Self::with_close_timeout).
    pub fn close_timeout(&self) -> Duration {
        Duration::from_millis(self.0.close_timeout)
    }

    /// See [`with_min_read_rate`](Self::with_min_read_rate).
    #[inline]
    pub fn min_read_rate(&self) -> Option<u32> {
        self.0.min_read_rate
    }

    /// See [`with_proxied`](Self::with_proxied).
    pub fn proxied(&self) -> bool {
        self.0.proxied
    }

    /// See [`with_max_socket_unsent`](Self::with_max_socket_unsent).
    pub fn max_socket_unsent(&self) -> Option<usize> {
        self.0.max_socket_unsent
    }

    /// See [`with_handshake_timeout`](Self::with_handshake_timeout).
    pub fn handshake_timeout(&self) -> Duration {
        Duration::from_millis(self.0.handshake_timeout)
    }

    /// See [`with_max_handshake`](Self::with_max_handshake).
    pub fn max_handshake(&self) -> usize {
        self.0.max_handshake
    }

    /// See [`with_max_headers`](Self::with_max_headers).
    pub fn max_headers(&self) -> usize {
        self.0.max_headers
    }

    /// See [`with_max_http_body`](Self::with_max_http_body).
    pub fn max_http_body(&self) -> Option<usize> {
        self.0.max_http_body
    }

    /// See [`with_origins`](Self::with_origins).
    pub fn origins(&self) -> &Origins {
        &self.0.origins
    }

    /// See [`with_protocols`](Self::with_protocols).
    pub fn protocols(&self) -> impl Iterator<Item = &str> {
        self.0.protocols.iter().map(|name| name.as_str())
    }

    /// See [`with_protocol_required`](Self::with_protocol_required).
    pub fn protocol_required(&self) -> bool {
        self.0.protocol_required
    }

    /// See [`with_compression`](Self::with_compression).
    #[cfg(feature = "deflate")]
    pub fn compression(&self) -> Option<Compression> {
        self.0.compression
    }

    /// Draws from the source of [`with_entropy`](Self::with_entropy), so that a host's own random
    /// choices, such as the jitter of a backoff, follow the same source.
    #[cfg(feature = "std")]
    pub fn fill_random(&self, bytes: &mut [u8]) {
        for part in bytes.chunks_mut(4) {
            part.copy_from_slice(&self.0.entropy.next()[..part.len()]);
        }
    }

    /// The name as it is kept here, so that connections that agree on it share it.
    pub(super) fn known_protocol(&self, name: &[u8]) -> Option<Arc<String>> {
        self.0.protocols.iter().find(|known| known.as_bytes() == name).cloned()
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}
