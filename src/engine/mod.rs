//! One connection, with no I/O. `no_std` without `deflate`.
//!
//! Input passes through [`handshake`] until the connection is open. From then on `connection` takes
//! headers apart with [`frame`], gathers what spans reads in a `buffer`, inflates it in `deflate`,
//! and lends the result as a `message`. Commands go the other way, into the host's `output`, which
//! is often a `queue`.
//!
//! The crate's root exports every name below, and nothing else is visible outside this folder. So
//! our own hosts can do nothing that anybody else's cannot.

mod buffer;
mod config;
mod connection;
#[cfg(feature = "deflate")]
mod deflate;
mod entropy;
pub mod frame;
pub mod handshake;
mod keyed;
mod message;
mod output;
mod payload;
mod queue;
mod sync;
mod time;

pub use buffer::Buffer;
#[cfg(feature = "std")]
pub use buffer::pool::trim_pool;
pub use config::{Config, QueuePolicy};
pub use connection::{
    Cause, Closed, Connection, Event, Framing, Input, MessageRun, Prepared, SendError,
    SuspendError, Transport,
};
#[cfg(feature = "deflate")]
pub use deflate::Compression;
pub use frame::exports::{CloseCode, Role, Violation};
pub use keyed::KeyedFrame;
pub use message::{Chunk, Message};
pub use output::Output;
pub use payload::{Payload, Text};
pub use queue::{Segment, SendQueue};
#[cfg(feature = "std")]
pub use time::Clock;
pub use time::Time;
