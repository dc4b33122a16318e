//! One connection shared by several tasks.

use super::methods::{receiving, sending};
use super::{Driver, Stream, StreamLink, WebSocket};
use crate::adapter::{Result, polled};
use crate::{Closed, Message};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

/// The sending half of a [`WebSocket`].
///
/// Each task that sends can have a clone. Messages stay whole, and those of one clone stay in order.
/// While one clone sends a message in chunks, the others' messages fail with
/// [`MidMessage`](crate::SendError::MidMessage). A Close from any clone is for all of them.
pub struct Sender<S: Stream> {
    shared: Shared<S>,
    id: u64,
}

/// The receiving half of a [`WebSocket`]. When it and all senders are dropped, so is the connection.
pub struct Receiver<S: Stream> {
    shared: Shared<S>,
}

/// The lock is never held across an await.
type Shared<S> = Arc<Mutex<polled::Shared<StreamLink<S>>>>;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<S: Stream> WebSocket<S> {
    /// Halves for two tasks. The receiving half answers pings whether or not the other is in use.
    pub fn split(self) -> (Sender<S>, Receiver<S>) {
        let shared = Arc::new(Mutex::new(polled::Shared::new(self.0)));
        (Sender { shared: shared.clone(), id: 0 }, Receiver { shared })
    }
}

impl<S: Stream> Sender<S> {
    /// Undoes [`split`](WebSocket::split). It gives the halves back if they are of two connections,
    /// or if a clone of the sender is left.
    pub fn reunite(self, receiver: Receiver<S>) -> Result<WebSocket<S>, (Self, Receiver<S>)> {
        if !Arc::ptr_eq(&self.shared, &receiver.shared) || Arc::strong_count(&self.shared) > 2 {
            return Err((self, receiver));
        }
        drop(self);
        let shared = Arc::into_inner(receiver.shared).expect("only a sender can make another");
        Ok(WebSocket(shared.into_inner().unwrap_or_else(PoisonError::into_inner).driver))
    }

    fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Driver<S>, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        lock(&self.shared).poll_as_sender(self.id, cx, poll)
    }

    fn drive_chunk(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Driver<S>, &mut Context<'_>) -> Poll<Result>,
    ) -> Poll<Result> {
        lock(&self.shared).poll_chunk(self.id, cx, poll)
    }

    fn send_after_room(&mut self, message: &Message<'_>) -> Result {
        lock(&self.shared).send_after_room(message)
    }
}

impl<S: Stream> Clone for Sender<S> {
    fn clone(&self) -> Self {
        Self { id: lock(&self.shared).add_sender(), shared: self.shared.clone() }
    }
}

impl<S: Stream> Drop for Sender<S> {
    fn drop(&mut self) {
        // The waker outlives the lock, since dropping it may drop a task that holds another half.
        let _waker = lock(&self.shared).remove_sender(self.id);
    }
}

impl<S: Stream> Receiver<S> {
    fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Driver<S>, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        self.with(|driver| poll(driver, cx))
    }
}

macro_rules! half {
    ($type:ident) => {
        impl<S: Stream> $type<S> {
            /// How the connection ended, if it has.
            pub fn closed(&self) -> Option<Closed> {
                lock(&self.shared).driver.endpoint.closed().cloned()
            }

            fn with<T>(&mut self, action: impl FnOnce(&mut Driver<S>) -> T) -> T {
                action(&mut lock(&self.shared).driver)
            }
        }

        impl<S: Stream> fmt::Debug for $type<S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    };
}

half!(Sender);
half!(Receiver);
sending!(Sender);
receiving!(Receiver);
