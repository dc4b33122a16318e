//! A visit to one connection: reading, calling the handler, and writing.

use super::admission::Gate;
use super::application::Application;
use super::connections::Connections;
use super::context::Context;
use super::fuel;
use super::intake::ReadBuffer;
use crate::engine::connection::Lent;
use crate::hub::fault::guarded;
use crate::hub::handler::Handler;
use crate::hub::output::on_demand::OnDemand;
use crate::hub::peer::Peer;
use crate::{CloseCode, Event, Input, Output, Role};

pub struct Visit<'a, H: Handler> {
    pub application: &'a mut Application<H>,
    pub context: &'a mut Context,
    pub slot: usize,
}

impl<H: Handler> Visit<'_, H> {
    /// One read and one write, unless payloads are large.
    #[inline]
    pub fn run(mut self, buffer: &mut ReadBuffer) {
        let (connections, slot) = (&mut self.context.connections, self.slot);
        connections.begin_task(Some(slot));
        if connections.holds(slot).any().is_none() {
            let entry = &mut connections.table[slot];
            if entry.intake.take_unfinished() {
                // The peer has spoken; that we come to it only now is not its silence.
                if entry.connection.buffered() > 0 {
                    entry.connection.note_progress(connections.now);
                }
                self.deliver(Input::empty());
            } else if entry.intake.is_readable() {
                while self.read(buffer) && self.context.connections.holds(slot).any().is_none() {}
            }
        }
        if self.context.connections.table[slot].sending.wants_drained {
            self.tell_drained();
        }
        if self.context.connections.table[slot].connection.has_ending() {
            self.deliver(Input::empty());
        }
        self.context.connections.end_task(Some(slot));
        self.context.connections.settle(slot);
    }

    /// Says whether to read on.
    #[inline(always)]
    fn read(&mut self, buffer: &mut ReadBuffer) -> bool {
        let (slot, sparingly) = (self.slot, self.context.connections.reads_sparingly());
        let Connections { table, outbox, fuel, now, .. } = &mut self.context.connections;
        let entry = &mut table[slot];
        let read = entry.intake.read(
            (outbox.network(), slot),
            &mut entry.connection,
            buffer,
            (*now, sparingly),
        );
        fuel.spend(fuel::CALL + read.total as u64);
        self.context.counts.bytes_received += read.total as u64;

        self.deliver(Input::new(buffer.first(read.buffered)));

        let Connections { table, outbox, .. } = &mut self.context.connections;
        let entry = &mut table[slot];
        entry.intake.finish((outbox.network(), slot), &entry.connection, read)
    }

    /// Calls the handler for each event, until the input or the fuel is used up.
    fn deliver(&mut self, mut input: Input<'_>) {
        let slot = self.slot;
        // A frame that was read directly is finished even if reading it took all the fuel.
        let mut may_stop = input.remaining() > 0;
        loop {
            input = self.deliver_whole(input);
            let connections = &mut self.context.connections;
            if may_stop && must_stop(connections, slot) {
                let entry = &mut connections.table[slot];
                entry.connection.hold(input);
                entry.intake.note_unfinished();
                break;
            }
            connections.keep_room(slot);
            let Connections { table, outbox, now, .. } = connections;
            let event =
                table[slot].connection.receive(&mut input, &mut OnDemand { outbox, slot }, *now);
            // A message changes nothing of what its connection can be sent, so a group may go on.
            if !matches!(event, Some(Event::Message(_))) {
                outbox.select(slot);
            }
            let Some(event) = event else { break };
            outbox.set_last_reply(input.remaining() == 0);
            self.dispatch(event);
            may_stop = true;
        }
        self.context.connections.outbox.set_last_reply(false);
    }

    /// The tight loop for a run of whole messages, which does what `dispatch` would do for each.
    /// Returns the rest of the input.
    ///
    /// It asks the engine once what may come in and go out, and again only after the handler has
    /// done anything but send a short reply. One read of such messages fits in a task's fuel.
    #[inline(never)]
    fn deliver_whole<'a>(&mut self, mut input: Input<'a>) -> Input<'a> {
        let (context, slot) = (&mut *self.context, self.slot);
        let parts = self.application.parts(slot).filter(|_| input.may_be_plain());
        let Some((handler, state)) = parts else { return input };
        let mut count = 0;
        let outcome = guarded(
            #[inline(always)]
            || {
                while input.remaining() > 0 && !context.connections.is_out_of_fuel() {
                    let Some(room) = open_express(&mut context.connections, slot) else { break };
                    loop {
                        let message = match Lent::take(&mut input, Role::Server, room) {
                            Some(Ok(lent)) => lent.into_message(),
                            Some(Err(violation)) => return Ok(Some(violation)),
                            None => return Ok(None),
                        };
                        context.connections.outbox.set_last_reply(input.remaining() == 0);
                        count += 1;
                        handler.message(&mut Peer { context, slot }, state, message)?;
                        if !context.connections.outbox.is_express() {
                            break;
                        }
                    }
                }
                Ok(None)
            },
        );
        context.counts.messages_received += count;
        context.connections.fuel.spend(count * fuel::WHOLE);
        context.connections.outbox.close_express();
        match outcome {
            Ok(None) => {}
            Ok(Some(violation)) => {
                let (connection, output) = context.connections.select(slot);
                connection.violated(violation, output);
            }
            Err(failure) => self.application.recover(context, slot, failure),
        }
        input
    }

    #[inline(never)]
    fn dispatch(&mut self, event: Event<'_>) {
        let (application, context, slot) = (&mut *self.application, &mut *self.context, self.slot);
        let (len, whole) = match &event {
            Event::Message(message) => (message.as_bytes().len(), true),
            Event::Chunk(chunk) => (chunk.data.as_bytes().len(), chunk.last),
            _ => (0, false),
        };
        context.counts.messages_received += u64::from(whole);
        let connections = &mut context.connections;
        if let Some(meters) = &mut connections.meters {
            let bytes = if let Event::Ping(it) | Event::Pong(it) = &event { it.len() } else { len };
            if meters.charge(slot, [whole.into(), bytes as u64], connections.now) {
                let (connection, output) = connections.select(slot);
                let _ = connection.fail(CloseCode::POLICY_VIOLATION, "sending too fast", output);
                return;
            }
        }
        // One read bounds what is lent from it, but not what it inflates to.
        let cost = if connections.table[slot].connection.is_compressed() { fuel::CODED } else { 1 };
        connections.fuel.spend(fuel::EVENT + len as u64 * cost);
        if len >= REWEIGH_FROM {
            connections.reweigh(slot);
        }
        match event {
            Event::Message(it) => {
                application.call(context, slot, |h, peer, state| h.message(peer, state, it));
            }
            Event::Chunk(it) => {
                application.call(context, slot, |h, peer, state| h.chunk(peer, state, it));
            }
            Event::Ping(it) => {
                application.call(context, slot, |h, peer, state| h.ping(peer, state, &it));
            }
            Event::Pong(it) => {
                application.call(context, slot, |h, peer, state| h.pong(peer, state, &it));
            }
            Event::Request(request) => {
                Gate { application, context, slot }.arrive(request, Vec::new())
            }
            Event::Http(request) => Gate { application, context, slot }.serve_http(&request),
            Event::Closed(closed) => application.closed(context, slot, &closed),
            Event::Open(_) => {}
        }
    }

    /// Writes first, as others may have sent more since the queue was last found empty.
    #[cold]
    fn tell_drained(&mut self) {
        let (connections, slot) = (&mut self.context.connections, self.slot);
        connections.write(slot);
        if connections.outbox.unsent() == 0 && connections.holds(slot).throttle().is_none() {
            let entry = &mut connections.table[slot];
            entry.sending.wants_drained = false;
            if entry.connection.is_open() {
                self.application.call(self.context, slot, |h, peer, state| h.drained(peer, state));
            }
        }
    }
}

/// From this size, the buffer that a message has taken out of the engine is taken off the ledger
/// before the handler's sends are put on it.
const REWEIGH_FROM: usize = 16 * 1024;

/// The size limit for whole messages, if the connection can take any now. Under a rate limit it
/// cannot, as each message is then counted by `dispatch`.
#[inline(always)]
fn open_express(connections: &mut Connections, slot: usize) -> Option<usize> {
    if connections.meters.is_some() {
        return None;
    }
    let now = connections.now;
    let room =
        connections.select(slot).0.whole_room().filter(|_| !connections.holds(slot).is_paused())?;
    let replies = connections.holds(slot).reply_room()?;
    let (connection, output) = (&mut connections.table[slot].connection, &mut connections.outbox);
    connection.note_progress(now);
    let queue = connection.config().max_send_queue().saturating_sub(output.unsent());
    output.open_express(connection.plain_room(), replies.min(queue));
    Some(room)
}

/// Whether the rest of the input must wait.
#[inline]
fn must_stop(connections: &mut Connections, slot: usize) -> bool {
    if connections.holds(slot).reply_room().is_none() {
        connections.select(slot).1.make_room();
        if connections.holds(slot).reply_room().is_none() {
            return true;
        }
    }
    (connections.is_out_of_fuel()
        || connections.holds(slot).is_paused()
        || connections.holds(slot).slowed_until().is_some())
        && !connections.table[slot].connection.has_ending()
}
