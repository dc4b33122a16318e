//! One thread's loop: wait, tell the worker, repeat.

use super::acceptor::{Acceptor, LISTENER};
use super::sockets::{Accepted, Sockets};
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
    /// Connections that the acceptor has dealt to this loop.
    pub dealt: Receiver<Accepted>,
    /// The way to each loop, for the one that accepts.
    pub loops: Vec<(Sender<Accepted>, Waker)>,
    pub acceptor: Option<Acceptor>,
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
    pub fn run(self, handler: impl Handler) -> io::Result<()> {
        let Self { seat, clock, mut poll, sockets, dealt, loops, mut acceptor } = self;
        let mut worker = Worker::new(seat, handler, sockets);
        let mut events = Events::with_capacity(1024);
        let (mut now, mut trim_at) = (clock.now(), None::<Time>);
        while !worker.is_finished() {
            let accept_at = acceptor.as_ref().and_then(|acceptor| acceptor.due);
            let deadline = [worker.deadline(), accept_at, trim_at].into_iter().flatten().min();
            match poll.poll(&mut events, deadline.map(|deadline| deadline.duration_since(now))) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => now = clock.now(),
            }

            let (mut accepts, mut woken) = (accept_at.is_some_and(|time| time <= now), false);
            let reports = events.iter().filter_map(|event| {
                accepts |= event.token() == LISTENER;
                woken |= event.token() == WAKE;
                (event.token() < LISTENER).then(|| (event.token().0, readiness(event)))
            });
            worker.turn(now, reports);

            if worker.is_stopping() {
                acceptor = None;
            }
            let mut adopt = |accepted| {
                if let Err(error) = worker.add(now, |sockets, slot| sockets.insert(slot, accepted))
                {
                    log::debug!("dropped a new connection: {error}");
                }
            };
            if let (true, Some(acceptor)) = (accepts, &mut acceptor) {
                acceptor.accept(now, |number, accepted| {
                    if number == 0 {
                        adopt(accepted);
                    } else if loops[number].0.send(accepted).is_ok() {
                        loops[number].1.wake_by_ref();
                    }
                });
            }
            if woken {
                dealt.try_iter().for_each(adopt);
            }
            trim_at = match trim_at {
                Some(time) if time <= now => crate::trim_pool().then(|| now + TRIM),
                None => Some(now + TRIM),
                later => later,
            };
        }
        Ok(())
    }
}

#[inline]
fn readiness(event: &Event) -> Readiness {
    Readiness::READABLE.when(event.is_readable())
        | Readiness::WRITABLE.when(event.is_writable() || event.is_write_closed())
        | Readiness::HUNG_UP.when(event.is_read_closed() || event.is_error())
}
