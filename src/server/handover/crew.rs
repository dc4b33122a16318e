//! How the conductor has the loops do their part.

use crate::Time;
use crate::hub::Handler;
use crate::hub::host::{RestoreError, Worker};
use crate::server::acceptor::Acceptor;
use crate::server::sockets::Sockets;
use crate::server::stance::Stance;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc::{Receiver, channel};

/// Work for one loop, between two of its turns.
pub type Errand = Box<dyn FnOnce(&mut Station<'_>) + Send>;

/// What an errand sees of a loop.
pub struct Station<'a> {
    pub worker: &'a mut dyn Mover,
    pub acceptor: &'a mut Option<Acceptor>,
    pub stance: &'a mut Stance,
    pub now: Time,
}

/// The methods of [`Worker`] that a handover needs, without the type of its handler.
pub trait Mover {
    fn sockets(&mut self) -> &mut Sockets;
    fn slots(&self) -> Vec<usize>;
    fn is_between_saving_points(&self, slot: usize) -> bool;
    fn unfinished_bytes(&self, slot: usize) -> usize;
    fn halt(&mut self, slot: usize, halted: bool);
    fn drain_mail(&mut self, now: Time) -> bool;
    fn save(&mut self, now: Time, slot: usize) -> Option<Vec<u8>>;
    fn forget(&mut self, slot: usize);
    fn dismiss(&mut self, now: Time, slot: usize);
    fn restore(
        &mut self,
        now: Time,
        parts: [&[u8]; 2],
        socket: OwnedFd,
    ) -> Result<(), RestoreError>;
}

impl<H: Handler> Mover for Worker<H, Sockets> {
    fn sockets(&mut self) -> &mut Sockets {
        self.network()
    }

    fn slots(&self) -> Vec<usize> {
        self.slots()
    }

    fn is_between_saving_points(&self, slot: usize) -> bool {
        self.is_between_saving_points(slot)
    }

    fn unfinished_bytes(&self, slot: usize) -> usize {
        self.unfinished_bytes(slot)
    }

    fn halt(&mut self, slot: usize, halted: bool) {
        self.halt(slot, halted);
    }

    fn drain_mail(&mut self, now: Time) -> bool {
        self.drain_mail(now)
    }

    fn save(&mut self, now: Time, slot: usize) -> Option<Vec<u8>> {
        self.save(now, slot).ok()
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
        parts: [&[u8]; 2],
        socket: OwnedFd,
    ) -> Result<(), RestoreError> {
        let [transport, saved] = parts;
        self.restore(now, saved, |sockets, slot| sockets.adopt(slot, socket, transport)).map(drop)
    }
}

/// A way to give each loop an errand. A loop that has ended drops it.
pub struct Crew(pub Vec<Box<dyn Fn(Errand) + Send>>);

/// The outcome of an errand that was given out.
pub struct Pending<T>(Receiver<T>);

impl<T> Pending<T> {
    pub fn wait(self) -> io::Result<T> {
        self.0.recv().map_err(|_| io::Error::other("the server has stopped"))
    }
}

impl Crew {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn ask<T: Send + 'static>(
        &self,
        number: usize,
        errand: impl FnOnce(&mut Station<'_>) -> T + Send + 'static,
    ) -> Pending<T> {
        let (answer, outcome) = channel();
        self.0[number](Box::new(move |station| _ = answer.send(errand(station))));
        Pending(outcome)
    }

    /// Has all loops run `errand` at once, each with its number, and waits for them.
    pub fn ask_all<T: Send + 'static>(
        &self,
        errand: impl FnOnce(usize, &mut Station<'_>) -> T + Clone + Send + 'static,
    ) -> io::Result<Vec<T>> {
        let ask = |number| {
            let errand = errand.clone();
            self.ask(number, move |station| errand(number, station))
        };
        let pending: Vec<_> = (0..self.len()).map(ask).collect();
        pending.into_iter().map(Pending::wait).collect()
    }

    pub fn set_stance(&self, stance: Stance) -> io::Result<()> {
        self.ask_all(move |_, station| *station.stance = stance).map(drop)
    }
}
