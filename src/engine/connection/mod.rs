//! The state machine of one connection.

mod closing;
#[cfg(feature = "deflate")]
mod compression;
mod event;
mod framing;
#[cfg(all(test, feature = "deflate"))]
mod heap_tests;
mod in_flight;
mod input;
mod mode;
mod opening;
mod prepared;
mod progress;
mod reader;
mod receive;
mod run;
mod send;
mod suspend;
mod timers;
mod work;

pub use closing::Transport;
pub use event::{Cause, Closed, Event};
pub use framing::Framing;
pub use input::Input;
pub use prepared::Prepared;
pub(super) use progress::most_reading_millis;
pub use run::MessageRun;
pub use send::SendError;
pub use suspend::SuspendError;

use crate::engine::handshake::Agreement;
use crate::engine::sync::Arc;
use crate::{Config, Role, Time};
use alloc::boxed::Box;
use alloc::string::String;
use core::fmt;
use mode::{Mode, State};
use progress::{Fact, Progress};
use work::Work;

/// One end of a WebSocket connection. It does no I/O and reads no clock.
///
/// - **Start** with [`server`](Self::server), [`client`](Self::client), [`open`](Self::open) or
///   [`resume`](Self::resume).
/// - **Inputs** say what happened: [`receive`](Self::receive), [`receive_eof`](Self::receive_eof),
///   [`wrote`](Self::wrote), [`tick_with`](Self::tick_with) and [`abort`](Self::abort).
/// - **Commands** say what the application wants: [`accept`](Self::accept),
///   [`respond`](Self::respond), [`send`](Self::send), [`ping`](Self::ping),
///   [`close`](Self::close) and their variants.
/// - **Outputs** are the events that `receive` returns, the bytes in the
///   [`Output`](crate::Output), the [`deadline`](Self::deadline), and what to do with the
///   [`transport`](Self::transport).
///
/// Every event comes out of `receive`, whichever call caused it. While the
/// [last one waits](Self::has_last_event), the deadline is in the past. The [front page](crate) has
/// a whole host.
pub struct Connection {
    config: Config,
    progress: Progress,
    /// Whatever is unfinished. An idle connection has none.
    work: Option<Box<Work>>,
    protocol: Option<Arc<String>>,
    #[cfg(feature = "deflate")]
    deflate: compression::Deflate,
    mode: Mode,
}

impl Connection {
    /// A connection whose handshake is already done. Pass any bytes that were read past the
    /// handshake to [`receive`](Self::receive).
    pub fn open(agreement: Agreement, now: Time) -> Self {
        let mut connection = Self::new(agreement.role, &agreement.config, now);
        connection.begin(agreement, now);
        connection
    }

    fn new(role: Role, config: &Config, now: Time) -> Self {
        Self {
            config: config.clone(),
            progress: Progress::new(now),
            work: None,
            protocol: None,
            #[cfg(feature = "deflate")]
            deflate: compression::Deflate::default(),
            mode: Mode { state: State::Opening, role, streaming: false, mid_send: false },
        }
    }

    fn begin(&mut self, agreement: Agreement, now: Time) {
        self.config = agreement.config;
        self.protocol = agreement.protocol;
        #[cfg(feature = "deflate")]
        {
            self.deflate.params = agreement.deflate;
        }
        self.mode.state = State::Open;
        self.progress.saw_life(now);
        self.progress.set(Fact::Proxied, agreement.proxied);
    }

    /// Which end this is.
    pub fn role(&self) -> Role {
        self.mode.role
    }

    /// The settings in force.
    #[inline]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The subprotocol, if one was agreed.
    pub fn protocol(&self) -> Option<&str> {
        self.protocol.as_ref().map(|name| name.as_str())
    }

    /// Whether permessage-deflate was agreed.
    #[inline]
    pub fn is_compressed(&self) -> bool {
        cfg_select! {
            feature = "deflate" => self.deflate.params.is_some(),
            _ => false,
        }
    }

    /// Whether a proxy is known to stand between us and the peer. See [`Config::with_proxied`].
    pub fn is_proxied(&self) -> bool {
        self.progress.is(Fact::Proxied) || self.config.proxied()
    }

    /// Whether messages can be sent: the handshake is done, and no Close was sent or received.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.mode.state == State::Open
    }

    /// Whether the connection has ended: its last event has come, or waits. Output may be left.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.mode.state > State::Closing
    }

    /// Whether the connection [has ended](Self::has_ended) and given up on its transport, so that
    /// no more output will leave.
    #[inline]
    pub fn has_given_up(&self) -> bool {
        self.mode.state == State::Done
    }

    /// Whether messages arrive as [`Event::Chunk`]s while their bytes come in, instead of whole.
    /// A change applies from the next message that begins.
    pub fn set_streaming(&mut self, streaming: bool) {
        self.mode.streaming = streaming;
    }

    /// The bytes of heap that hold unfinished input. Compression contexts are not counted.
    #[inline]
    pub fn buffered(&self) -> usize {
        self.work.as_ref().map_or(0, |work| work.buffered())
    }

    /// The bytes of heap that the connection owns: unfinished work and compression state.
    /// The settings and the subprotocol's name are shared, and not counted.
    #[inline]
    pub fn heap_size(&self) -> usize {
        self.idle_heap_size() + self.work.as_ref().map_or(0, |work| work.heap_size())
    }

    /// The part of [`heap_size`](Self::heap_size) that stays while the connection is idle: the
    /// compression contexts that it has taken over.
    #[inline]
    pub fn idle_heap_size(&self) -> usize {
        cfg_select! {
            feature = "deflate" => self.deflate.heap_size(),
            _ => 0,
        }
    }

    /// The most that [`idle_heap_size`](Self::idle_heap_size) can become under what the handshake
    /// has agreed.
    pub fn max_idle_heap_size(&self) -> usize {
        cfg_select! {
            feature = "deflate" => self.deflate.max_heap_size(),
            _ => 0,
        }
    }

    fn work(&mut self) -> &mut Work {
        self.work.get_or_insert_with(Work::take)
    }

    /// Gives the work area back if nothing is unfinished.
    fn tidy(&mut self) {
        if let Some(work) = self.work.take_if(|work| work.is_empty()) {
            work.give_back();
        }
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Connection");
        fields
            .field("role", &self.mode.role)
            .field("state", &self.mode.state)
            .finish_non_exhaustive()
    }
}
