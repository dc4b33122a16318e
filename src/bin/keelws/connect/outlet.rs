//! Where lines of input go: the current connection, or else the next.

use keelws::adapter::blocking::{Sender, Socket};
use keelws::{CloseCode, Message};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub struct Outlet {
    state: Mutex<State>,
    attached: Condvar,
}

#[derive(Default)]
struct State {
    sender: Option<Sender<Socket>>,
    /// How many connections there have been.
    connections: u64,
    /// How many lines were given to any of them.
    lines: u64,
}

impl Outlet {
    pub fn attach(&self, sender: Sender<Socket>) {
        let mut state = self.lock();
        (state.sender, state.connections) = (Some(sender), state.connections + 1);
        self.attached.notify_all();
    }

    /// Returns the number of the last line that was given to a connection.
    pub fn detach(&self) -> u64 {
        let mut state = self.lock();
        state.sender = None;
        state.lines
    }

    /// Gives the line to one connection only: a send that fails may still have arrived. With
    /// `ask_receipt`, a ping follows whose pong [`receipt`] reads.
    pub fn send(&self, line: Message<'_>, ask_receipt: bool) {
        let mut state = self.await_connection();
        state.lines += 1;
        let number = state.lines;
        state.sender.take_if(|sender| {
            sender.send(line).is_err()
                || (ask_receipt && sender.ping(format!("line {number}").as_bytes()).is_err())
        });
    }

    /// Returns the number of the connection that it pinged.
    pub fn ping(&self, payload: &[u8]) -> u64 {
        let mut state = self.await_connection();
        state.sender.take_if(|sender| sender.ping(payload).is_err());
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

/// The number of the line up to which this pong shows that the server has read.
pub fn receipt(pong: &[u8]) -> Option<u64> {
    str::from_utf8(pong).ok()?.strip_prefix("line ")?.parse().ok()
}
