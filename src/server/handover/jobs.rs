//! How the coordinator's thread gets work done on the threads of the event loops.
//!
//! [`Loops::start`] sends a closure to one loop as a [`Job`]. The loop runs the job between two
//! turns, and lends it a [`LoopState`]. The job's result comes back through a [`JobHandle`].
//!
//! A handler can keep its loop from ever coming to a job, so the coordinator gives up waiting after
//! a time. The job then still runs, late but before any job that was started after it.

use super::message::SavedConnection;
use crate::Time;
use crate::hub::Handler;
use crate::hub::host::{FrameTable, RestoreError, Worker};
use crate::server::acceptor::Acceptor;
use crate::server::mode::Mode;
use crate::server::sockets::Sockets;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

/// Work that one loop does between two of its turns.
pub type Job = Box<dyn FnOnce(&mut LoopState<'_>) + Send>;

/// The parts of a loop that a job may use.
pub struct LoopState<'a> {
    pub worker: &'a mut dyn AnyWorker,
    pub acceptor: &'a mut Option<Acceptor>,
    pub mode: &'a mut Mode,
    pub now: Time,
}

/// The methods of [`Worker`] that a handover needs, without the type of its handler.
pub trait AnyWorker {
    fn sockets(&mut self) -> &mut Sockets;
    fn slots(&self) -> Vec<usize>;
    fn is_between_saving_points(&self, slot: usize) -> bool;
    fn halt(&mut self, slot: usize, halted: bool);
    fn drain_mail(&mut self, now: Time) -> bool;
    fn save(&mut self, now: Time, slot: usize, table: &FrameTable) -> Option<Vec<u8>>;
    fn forget(&mut self, slot: usize);
    fn dismiss(&mut self, now: Time, slot: usize);
    fn restore(
        &mut self,
        now: Time,
        connection: &SavedConnection,
        table: &FrameTable,
        socket: OwnedFd,
    ) -> Result<(), RestoreError>;
}

impl<H: Handler> AnyWorker for Worker<H, Sockets> {
    fn sockets(&mut self) -> &mut Sockets {
        self.network()
    }

    fn slots(&self) -> Vec<usize> {
        self.slots()
    }

    fn is_between_saving_points(&self, slot: usize) -> bool {
        self.is_between_saving_points(slot)
    }

    fn halt(&mut self, slot: usize, halted: bool) {
        self.halt(slot, halted);
    }

    fn drain_mail(&mut self, now: Time) -> bool {
        self.drain_mail(now)
    }

    fn save(&mut self, now: Time, slot: usize, table: &FrameTable) -> Option<Vec<u8>> {
        self.save_with_table(now, slot, table).ok()
    }

    fn forget(&mut self, slot: usize) {
        self.network().disown(slot);
        self.forget(slot);
    }

    fn dismiss(&mut self, now: Time, slot: usize) {
        self.dismiss(now, slot);
    }

    fn restore(
        &mut self,
        now: Time,
        connection: &SavedConnection,
        table: &FrameTable,
        socket: OwnedFd,
    ) -> Result<(), RestoreError> {
        let SavedConnection { transport, saved } = connection;
        let adopt = |sockets: &mut Sockets, slot| sockets.adopt(slot, socket, transport);
        self.restore_with_table(now, saved, table, adopt).map(drop)
    }
}

/// For each loop, a function that sends it a job. A loop that has ended drops the job.
pub struct Loops(pub Vec<Box<dyn Fn(Job) + Send>>);

/// Receives the result of a job that has been started. Dropping it does not cancel the job.
pub struct JobHandle<T>(Receiver<T>);

impl<T> JobHandle<T> {
    /// Waits for at most `time`. `None` means that the job has not finished yet.
    pub fn poll(&self, time: Duration) -> io::Result<Option<T>> {
        match self.0.recv_timeout(time) {
            Ok(result) => Ok(Some(result)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(io::Error::other("the server has stopped")),
        }
    }

    pub fn wait(self, timeout: Duration) -> io::Result<T> {
        self.poll(timeout)?.ok_or_else(stuck)
    }
}

/// The error for a loop that has made no progress with a job for the whole timeout.
pub fn stuck() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "an event loop is stuck, perhaps in the handler")
}

impl Loops {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Sends `job` to the loop with this number, and does not wait for it.
    pub fn start<T: Send + 'static>(
        &self,
        number: usize,
        job: impl FnOnce(&mut LoopState<'_>) -> T + Send + 'static,
    ) -> JobHandle<T> {
        let (sender, receiver) = channel();
        self.0[number](Box::new(move |state| _ = sender.send(job(state))));
        JobHandle(receiver)
    }

    /// Sends `job` to every loop, which calls it with its own number.
    pub fn start_on_all<T: Send + 'static>(
        &self,
        job: impl FnOnce(usize, &mut LoopState<'_>) -> T + Clone + Send + 'static,
    ) -> Vec<JobHandle<T>> {
        let start = |number| {
            let job = job.clone();
            self.start(number, move |state| job(number, state))
        };
        (0..self.len()).map(start).collect()
    }

    /// Like [`start_on_all`](Self::start_on_all), and waits for the results.
    pub fn run_on_all<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl FnOnce(usize, &mut LoopState<'_>) -> T + Clone + Send + 'static,
    ) -> io::Result<Vec<T>> {
        self.start_on_all(job).into_iter().map(|job| job.wait(timeout)).collect()
    }

    pub fn set_mode(&self, timeout: Duration, mode: Mode) -> io::Result<()> {
        self.run_on_all(timeout, move |_, state| *state.mode = mode).map(drop)
    }
}
