//! Passing a running server's listeners and connections to a new process, its *successor*.
//!
//! Each process has one [`Coordinator`] thread. The two coordinators exchange [`message`]s and
//! descriptors over a [`channel`], which is a Unix socket. Connections belong to the event loops,
//! so a coordinator reaches them by sending [`jobs`] to its own loops. One restart goes like this:
//!
//! 1. [`successor::connect`] says `Hello` at the handover socket. [`old_server::run`] answers with
//!    `Listeners`, which carries the listening sockets, and goes on serving.
//! 2. The successor starts its loops frozen, and [`successor::run`] says `Ready`.
//! 3. The old server [halts](halt) its connections: it reads each only up to a *saving point*, a
//!    place in its input at which the hub can save it. It then seals the hub, so that outside
//!    threads can post nothing more. It freezes its loops and empties the hub's mailboxes, so that
//!    every message is in some connection's output.
//! 4. The old server says `Begin`. Its loops save their connections and [`transfer`] them, with
//!    their sockets, in `Connections` messages. What they share goes ahead in `Frames`. `End` follows.
//! 5. The successor's loops restore the connections without reading or writing. The successor
//!    reports its `Progress`, and then says `Holding`.
//! 6. The old server says `Yours`, forgets the connections that have moved, closes the others with
//!    1012 and stops. The successor serves, and waits for a successor of its own.
//!
//! A *frozen* loop runs jobs, but polls no socket and runs no timer. A connection does not move if
//! it has TLS, if it cannot be saved, if its backlog is too large for the [`transfer`], or if the
//! successor refuses it. From step 4 to step 6 both processes have the sockets open, and neither
//! reads or writes them.
//!
//! If anything fails before `Yours`, the old server says `Abort` and serves again, and the
//! successor exits. `docs/restart.md` has the operator's view, and `docs/restart-format.md` the
//! format of the messages.

mod channel;
mod coordinator;
mod halt;
mod jobs;
mod message;
mod old_server;
mod settings;
mod successor;
mod sys;
mod transfer;

pub use settings::Handover;

pub(super) use coordinator::Coordinator;
pub(super) use jobs::{Job, LoopState, Loops};
