//! Where input goes: the current connection, or else the next.

use super::trace::Trace;
use keelws::adapter::blocking::{Sender, Socket};
use keelws::{CloseCode, Message};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

pub struct Outlet {
    state: Mutex<State>,
    attached: Condvar,
    trace: Trace,
}

#[derive(Default)]
struct State {
    sender: Option<Sender<Socket>>,
    /// How many connections there have been.
    connections: u64,
    /// How far into the input they have been given it, in lines or bytes.
    position: u64,
    given: Given,
}

/// What has become of the input so far.
#[derive(Clone, Copy, Default)]
pub struct Given {
    pub messages: u64,
    pub bytes: u64,
    /// Whether the latest message still waits for a connection, or has failed on one.
    pub is_stuck: bool,
}

impl Outlet {
    pub fn new(trace: Trace) -> Self {
        Self { state: Mutex::default(), attached: Condvar::new(), trace }
    }

    pub fn attach(&self, sender: Sender<Socket>) {
        let mut state = self.lock();
        (state.sender, state.connections) = (Some(sender), state.connections + 1);
        self.attached.notify_all();
    }

    /// Returns the position up to which input was given to a connection.
    pub fn detach(&self) -> u64 {
        let mut state = self.lock();
        state.sender = None;
        state.position
    }

    /// Gives the message to one connection only: a send that fails may still have arrived. With
    /// `ask_receipt`, a ping follows from whose pong [`receipt`] reads the `position` of its end.
    pub fn send(&self, message: Message<'_>, position: u64, ask_receipt: bool) {
        self.lock().given.is_stuck = true;
        let mut state = self.await_connection();
        state.position = position;
        state.given.messages += 1;
        state.given.bytes += message.as_bytes().len() as u64;
        state.sender.take_if(|sender| {
            sender.send(message).is_err()
                || (ask_receipt
                    && self.trace.ping(sender, format!("input {position}").as_bytes()).is_err())
        });
        state.given.is_stuck = state.sender.is_none();
    }

    pub fn wait_until_open(&self) {
        drop(self.await_connection());
    }

    pub fn given(&self) -> Given {
        self.lock().given
    }

    /// Whether no other connection has followed that one.
    pub fn is_latest(&self, connection: u64) -> bool {
        self.lock().connections == connection
    }

    /// Returns the number of the connection that it pinged.
    pub fn ping(&self, payload: &[u8]) -> u64 {
        let mut state = self.await_connection();
        state.sender.take_if(|sender| self.trace.ping(sender, payload).is_err());
        state.connections
    }

    /// Says whether that connection was still there to be closed.
    pub fn close(&self, connection: u64, code: CloseCode) -> bool {
        let mut state = self.lock();
        let current = state.connections == connection;
        state.sender.take_if(|_| current).is_some_and(|mut sender| sender.close(code, "").is_ok())
    }

    fn await_connection(&self) -> MutexGuard<'_, State> {
        let gone = |it: &mut State| it.sender.as_ref().is_none_or(|to| to.closed().is_some());
        self.attached.wait_while(self.lock(), gone).unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The position in the input up to which this pong shows that the server has read.
pub fn receipt(pong: &[u8]) -> Option<u64> {
    str::from_utf8(pong).ok()?.strip_prefix("input ")?.parse().ok()
}
