//! TLS in both roles, on any transport that never blocks and does not buffer writes.
//!
//! A server's `Acceptor` makes a [`Session`] for each connection, and a client makes its own. The
//! session reads ciphertext into a buffer from the thread's pool, and `records` decrypts it into
//! the caller's, through the calls in `unbuffered`. On the way out, records gather in such a buffer
//! and leave in one write. A session keeps bytes only when a record is unfinished, or in a `backlog`
//! when the caller or the transport has no room. `guard` turns a panic in the application's
//! callbacks into the failure of one session.
//!
//! For a server, the `pacer` keeps those backlogs small, `name` learns which host the client asked
//! for, and the `stopwatch` measures handshakes, so that the hub can bound them.

// Each host uses a part of the driver, and only all of them together use the whole.
#![cfg_attr(
    not(all(feature = "blocking", feature = "server", feature = "tokio")),
    allow(dead_code, unused_imports)
)]

mod backlog;
mod guard;
mod name;
mod pacer;
mod records;
mod session;
mod stopwatch;
#[cfg(all(test, any(feature = "server", feature = "tokio")))]
mod tests;
mod unbuffered;

pub(crate) use backlog::Backlog;
pub(super) use name::NameRecorder;
pub(crate) use records::NearRecordLimit;
pub(crate) use session::{CutShort, ReadStatus, Session};
pub(crate) use stopwatch::take_handshake_time;
