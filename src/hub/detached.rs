//! A request that is decided on another thread.

use super::arrival::{Arrival, Ticket};
use crate::CloseCode;
use crate::handshake::Response;
use std::ops::{Deref, DerefMut};

/// An [`Arrival`] that a thread or a task can take along, to read and to change. Dropping it
/// refuses with 500.
#[derive(Debug)]
pub struct Detached {
    arrival: Box<Arrival>,
    ticket: Ticket,
}

impl Arrival {
    /// As [`defer`](Self::defer), but the request goes with the ticket, and so do the values that
    /// were left on it. Return [`Admission::Defer`](super::Admission::Defer) after this.
    pub fn detach(&mut self) -> Detached {
        Detached { ticket: self.defer(), arrival: Box::new(self.split_off()) }
    }
}

impl Detached {
    /// Goes on as after [`Ticket::resume`], with all that was changed here.
    pub fn resume(self) {
        self.ticket.resume_as(self.arrival);
    }

    /// See [`Ticket::refuse`].
    pub fn refuse(self, response: Response) {
        self.ticket.refuse(response);
    }

    /// See [`Ticket::close`].
    pub fn close(self, code: CloseCode, reason: impl Into<String>) {
        self.ticket.close(code, reason);
    }
}

impl Deref for Detached {
    type Target = Arrival;

    fn deref(&self) -> &Arrival {
        &self.arrival
    }
}

impl DerefMut for Detached {
    fn deref_mut(&mut self) -> &mut Arrival {
        &mut self.arrival
    }
}
