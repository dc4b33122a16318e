//! One thread's loop: wait, tell the worker, repeat.

use super::acceptor::{Acceptor, LISTENER};
#[cfg(all(unix, feature = "handover"))]
use super::handover::{Errand, Station};
use super::sockets::{Accepted, Sockets};
use super::stance::Stance;
use crate::hub::Handler;
use crate::hub::host::{Readiness, Seat, Worker};
use crate::{Clock, Time};
use mio::event::Event;
use mio::{Events, Poll, Token};
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::task::{Wake, Waker};
use std::time::Duration;

const WAKE: Token = Token(usize::MAX);

/// How often pooled buffers that went unused are freed.
const TRIM: Duration = Duration::from_secs(1);

pub(super) struct EventLoop {
    pub seat: Seat,
    pub clock: Clock,
    pub poll: Poll,
    pub sockets: Sockets,
    pub mail: Receiver<Mail>,
    /// The way to each loop, for the one that accepts.
    pub doors: Vec<Door>,
    pub acceptor: Option<Acceptor>,
    pub stance: Stance,
}

pub(super) enum Mail {
    Accepted(Accepted),
    #[cfg(all(unix, feature = "handover"))]
    Errand(Errand),
}

/// The way to one loop.
#[derive(Clone)]
pub(super) struct Door(pub Sender<Mail>, pub Waker);

impl Door {
    pub fn send(&self, mail: Mail) {
        if self.0.send(mail).is_ok() {
            self.1.wake_by_ref();
        }
    }
}

/// A waker that ends the wait of `poll`.
pub(super) fn waker(poll: &Poll) -> io::Result<Waker> {
    struct Bell(mio::Waker);

    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            let _ = self.0.wake();
        }
    }

    Ok(Arc::new(Bell(mio::Waker::new(poll.registry(), WAKE)?)).into())
}

impl EventLoop {
    #[cfg_attr(not(all(unix, feature = "handover")), expect(unused_mut))]
    pub fn run(self, handler: impl Handler) -> io::Result<()> {
        let Self { seat, clock, mut poll, sockets, mail, doors, mut acceptor, mut stance } = self;
        let mut worker = Worker::new(seat, handler, sockets);
        let mut events = Events::with_capacity(1024);
        let (mut now, mut trim_at, mut woken) = (clock.now(), None::<Time>, true);
        loop {
            while let Some(item) = next_mail(&mail, stance, woken) {
                now = clock.now();
                match item {
                    Mail::Accepted(accepted) => adopt(&mut worker, now, accepted),
                    #[cfg(all(unix, feature = "handover"))]
                    Mail::Errand(errand) => {
                        let (worker, acceptor, stance) = (&mut worker, &mut acceptor, &mut stance);
                        errand(&mut Station { worker, acceptor, stance, now });
                    }
                }
            }
            if worker.is_finished() || stance == Stance::Abandoned {
                return Ok(());
            }

            let accepting = acceptor.as_ref().filter(|_| stance == Stance::Serving);
            let accept_at = accepting.and_then(|acceptor| acceptor.due);
            let deadline = [worker.deadline(), accept_at, trim_at].into_iter().flatten().min();
            match poll.poll(&mut events, deadline.map(|deadline| deadline.duration_since(now))) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => now = clock.now(),
            }

            let mut knocked = false;
            woken = false;
            let reports = events.iter().filter_map(|event| {
                knocked |= event.token() == LISTENER;
                woken |= event.token() == WAKE;
                (event.token() < LISTENER).then(|| (event.token().0, readiness(event)))
            });
            worker.turn(now, reports);

            if worker.is_stopping() {
                acceptor = None;
            }
            if let Some(acceptor) = &mut acceptor {
                acceptor.due = knocked.then_some(now).or(acceptor.due);
                if stance == Stance::Serving && acceptor.due.is_some_and(|time| time <= now) {
                    acceptor.accept(now, |number, accepted| match number {
                        0 => adopt(&mut worker, now, accepted),
                        _ => doors[number].send(Mail::Accepted(accepted)),
                    });
                }
            }
            trim_at = match trim_at {
                Some(time) if time <= now => crate::trim_pool().then(|| now + TRIM),
                None => Some(now + TRIM),
                later => later,
            };
        }
    }
}

/// A frozen loop waits here.
fn next_mail(mail: &Receiver<Mail>, stance: Stance, woken: bool) -> Option<Mail> {
    match stance {
        Stance::Frozen => mail.recv().ok(),
        _ if woken => mail.try_recv().ok(),
        _ => None,
    }
}

fn adopt(worker: &mut Worker<impl Handler, Sockets>, now: Time, accepted: Accepted) {
    if let Err(error) = worker.add(now, |sockets, slot| sockets.insert(slot, accepted)) {
        log::debug!("dropped a new connection: {error}");
    }
}

#[inline]
fn readiness(event: &Event) -> Readiness {
    Readiness::READABLE.when(event.is_readable())
        | Readiness::WRITABLE.when(event.is_writable() || event.is_write_closed())
        | Readiness::HUNG_UP.when(event.is_read_closed() || event.is_error())
}
