//! One connection, with no I/O. `no_std` without `deflate`.
//!
//! Input passes through [`handshake`] until the connection is open. From then on [`connection`]
//! takes headers apart with [`frame`], gathers what spans reads in a [`buffer`], inflates it in
//! `deflate`, and lends the result as a [`message`]. Commands go the other way, into the host's
//! [`output`]. The crate's root exports the public names.

pub(crate) mod buffer;
pub(crate) mod config;
pub(crate) mod connection;
#[cfg(feature = "deflate")]
pub(crate) mod deflate;
pub(crate) mod entropy;
pub mod frame;
pub mod handshake;
pub(crate) mod message;
pub(crate) mod output;
pub(crate) mod payload;
pub(crate) mod queue;
pub(crate) mod record;
pub(crate) mod sync;
pub(crate) mod time;
