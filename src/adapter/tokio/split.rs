//! One connection shared by two tasks.

use super::Stream;
use super::driver::Driver;
use super::web_socket::{receiving, sending};
use crate::Closed;
use crate::adapter::Result;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};

/// The sending half of a [`WebSocket`](super::WebSocket).
pub struct Sender<S: Stream>(Half<S>);

/// The receiving half of a [`WebSocket`](super::WebSocket). When both halves are dropped, so is
/// the connection.
pub struct Receiver<S: Stream>(Half<S>);

struct Half<S: Stream> {
    /// Never held across an await.
    driver: Arc<Mutex<Driver<S>>>,
    tasks: Arc<Tasks>,
    waker: Waker,
    side: usize,
}

/// Both halves write and both wait for the timer, but each of those keeps only one waker. So they
/// are given one that wakes both tasks.
#[derive(Default)]
struct Tasks(Mutex<[Option<Waker>; 2]>);

impl Wake for Tasks {
    fn wake(self: Arc<Self>) {
        let tasks = std::mem::take(&mut *lock(&self.0));
        tasks.into_iter().flatten().for_each(Waker::wake);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn split<S: Stream>(driver: Driver<S>) -> (Sender<S>, Receiver<S>) {
    let (driver, tasks) = (Arc::new(Mutex::new(driver)), Arc::<Tasks>::default());
    let half = |side| Half {
        driver: driver.clone(),
        tasks: tasks.clone(),
        waker: tasks.clone().into(),
        side,
    };
    (Sender(half(0)), Receiver(half(1)))
}

impl<S: Stream> Half<S> {
    fn with<T>(&self, action: impl FnOnce(&mut Driver<S>) -> T) -> T {
        let mut driver = lock(&self.driver);
        let stage = |it: &Driver<S>| {
            let connection = &it.endpoint.connection;
            (connection.is_open(), connection.is_backlogged(), it.endpoint.is_lost())
        };
        let before = stage(&driver);
        let outcome = action(&mut driver);
        // The other half may be waiting for what this one has just brought about.
        if stage(&driver) != before {
            drop(driver);
            let other = lock(&self.tasks.0)[1 - self.side].take();
            other.into_iter().for_each(Waker::wake);
        }
        outcome
    }
}

macro_rules! half {
    ($type:ident) => {
        impl<S: Stream> $type<S> {
            /// How the connection ended, if it has.
            pub fn closed(&self) -> Option<Closed> {
                lock(&self.0.driver).endpoint.closed.clone()
            }

            fn drive<T>(
                &mut self,
                cx: &mut Context<'_>,
                poll: impl FnOnce(&mut Driver<S>, &mut Context<'_>) -> std::task::Poll<T>,
            ) -> std::task::Poll<T> {
                let half = &self.0;
                lock(&half.tasks.0)[half.side] = Some(cx.waker().clone());
                let outcome =
                    half.with(|driver| poll(driver, &mut Context::from_waker(&half.waker)));
                if outcome.is_ready() {
                    lock(&half.tasks.0)[half.side] = None;
                }
                outcome
            }

            fn with<T>(&mut self, action: impl FnOnce(&mut Driver<S>) -> T) -> T {
                self.0.with(action)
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
