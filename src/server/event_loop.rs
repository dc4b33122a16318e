//! One thread's loop: wait, tell the hub, repeat.

use super::acceptor::Acceptor;
use super::sockets::Sockets;
use crate::hub::{Handler, Hub, Inbox, Readiness, Shared};
use crate::{Clock, Time};
use mio::net::TcpStream;
use mio::{Events, Poll, Token};
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

pub(super) const WAKE: Token = Token(usize::MAX);
pub(super) const LISTENER: Token = Token(usize::MAX - 1);

/// How often pooled buffers that went unused are freed.
const TRIM: Duration = Duration::from_secs(1);

pub(super) struct EventLoop {
    pub number: usize,
    pub shared: Arc<Shared>,
    pub clock: Clock,
    pub poll: Poll,
    pub sockets: Sockets,
    pub inbox: Inbox,
    /// Connections that the acceptor has dealt to this loop.
    pub dealt: Receiver<TcpStream>,
    pub acceptor: Option<Acceptor>,
}

impl EventLoop {
    pub fn run(self, handler: impl Handler) -> io::Result<()> {
        let Self { number, shared, clock, mut poll, sockets, inbox, dealt, mut acceptor } = self;
        let mut hub = Hub::new(handler, shared.clone(), number, inbox, sockets);
        let mut events = Events::with_capacity(1024);
        let (mut now, mut trim_at) = (clock.now(), None::<Time>);
        while !hub.is_finished() {
            let accept_at = acceptor.as_ref().and_then(|acceptor| acceptor.due);
            let deadline = [hub.deadline(), accept_at, trim_at].into_iter().flatten().min();
            match poll.poll(&mut events, deadline.map(|deadline| deadline.duration_since(now))) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => now = clock.now(),
            }

            hub.begin_turn(now);
            let (mut accepts, mut dealt_here) = (accept_at.is_some_and(|time| time <= now), false);
            for event in &events {
                match event.token() {
                    WAKE => {}
                    LISTENER => accepts = true,
                    Token(slot) => {
                        let hung_up = event.is_read_closed() || event.is_error();
                        let writable = event.is_writable() || event.is_write_closed() || hung_up;
                        hub.ready(
                            slot,
                            Readiness { readable: event.is_readable(), writable, hung_up },
                        );
                    }
                }
            }
            // After the events, so that none that was meant for a slot's last owner is left.
            if let (true, Some(acceptor)) = (accepts, &mut acceptor) {
                acceptor.accept(now, |to| {
                    if to == number { dealt_here = true } else { shared.wake(to) }
                });
            }
            // The wake-up is taken first, so that whatever is dealt after it brings another.
            if hub.take_wake() || dealt_here {
                dealt.try_iter().for_each(|stream| adopt(&mut hub, stream));
            }
            hub.end_turn();

            if hub.is_stopping() {
                acceptor = None;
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

fn adopt(hub: &mut Hub<impl Handler>, stream: TcpStream) {
    if let Some(slot) = hub.add()
        && let Err(error) = hub.network::<Sockets>().insert(slot, stream)
    {
        log::debug!("dropped a new connection: {error}");
        hub.abandon(slot);
    }
}
