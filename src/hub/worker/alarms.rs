//! Running the timers that are due.

use super::application::Application;
use super::context::Context;
use super::read_state::ReadBuffer;
use super::schedule::State;
use super::serve::ServeTask;
use super::{answer, delivery, fuel};
use crate::handshake::HandshakeError;
use crate::hub::handler::Handler;
use crate::hub::network::Readiness;
use std::time::Duration;

/// An alarm that is later than this may have rung in a turn that has missed reports.
const LATE: Duration = Duration::from_millis(10);

/// Runs the engine's timers and then the handler's, each within a share of fuel.
pub fn run<H: Handler>(app: &mut Application<H>, context: &mut Context, buffer: &mut ReadBuffer) {
    let now = context.connections.now();
    let until = context.connections.spent() + fuel::KIND;
    while context.connections.spent() < until
        && let Some(slot) = context.connections.timers().due_alarm(now)
    {
        ring(app, context, buffer, slot);
    }
    let until = context.connections.spent() + fuel::KIND;
    while context.connections.spent() < until
        && let Some((slot, token)) = context.connections.timers().due(now)
    {
        context.connections.spend(8 * fuel::EVENT);
        // A handler can send from a timer too, so the timer of a throttled connection is put off.
        if context.connections.backpressure(slot).send_throttle().is_some() {
            context.connections.set_timer(slot, token, Some(now + Duration::from_millis(1)));
            continue;
        }
        context.connections.set_timer(slot, token, None);
        context.connections.begin_task(Some(slot));
        context.connections.select(slot);
        app.call(context, slot, |handler, peer, state| handler.timer(peer, state, token));
        context.connections.end_task(Some(slot));
    }
}

fn ring<H: Handler>(
    application: &mut Application<H>,
    context: &mut Context,
    buffer: &mut ReadBuffer,
    slot: usize,
) {
    let connections = &mut context.connections;
    let now = connections.now();
    connections.cancel_alarm(slot);
    connections.spend(8 * fuel::EVENT);
    // Being on the ready list does not excuse a peer that reads nothing.
    let state = connections[slot].state();
    let is_stuck = state == State::Ready && connections.outbox().of(slot).is_blocked();
    if state.waits_for_us() && !is_stuck {
        let connection = connections[slot].connection_mut();
        let is_due = connection.deadline().is_some_and(|deadline| deadline <= now);
        connection.note_progress(now);
        // A pause can be long. A ping keeps proxies content, and finds a peer that is gone.
        if is_due && connections[slot].has_any_pause() && connections.outbox().unsent_of(slot) == 0
        {
            let (connection, mut output) = connections.select(slot);
            let _ = connection.ping(&[], &mut output);
        }
    }
    let entry = &connections[slot];
    let mut in_flight = 0;
    if let Some(deadline) = entry.connection().deadline().filter(|&deadline| deadline <= now) {
        // A peer is timed out only after its input has been read. There may be input that no task
        // has read if the process was stopped, or if the transport was told to wait for more.
        let may_have_input = now > deadline + LATE
            || entry.read_state().is_expecting()
            || entry.read_state().has_input();
        // Output is written before the kernel's queue is measured. Bytes written afterwards would
        // be taken for bytes that the peer has read.
        connections.outbox_mut().serve(None);
        connections.write(slot);
        // The queue of the socket to a proxy says nothing about the client behind it.
        if connections.relayed_address(slot).is_none() {
            in_flight = connections.network().in_flight(slot);
        }
        if may_have_input {
            connections.network().forget_readiness(slot);
        }
        // A transport reports that it is writable only when much has drained. Where its queue
        // cannot be seen, a write is the only way to notice that a little has.
        let may_be_writable = in_flight == 0 && connections.outbox().of(slot).is_blocked();
        if may_have_input || may_be_writable {
            let writable = Readiness::WRITABLE.when(may_be_writable);
            connections.report(slot, Readiness::READABLE.when(may_have_input) | writable);
            ServeTask { application, context, slot }.run(buffer);
            context.connections.spend_for_transports();
        }
    }
    let connections = &mut context.connections;
    if connections.table().get(slot).is_some() {
        connections.outbox_mut().serve(None);
        connections.cancel_alarm(slot);
        connections.write(slot);
        delivery::expire(connections, slot);
        let entry = &connections[slot];
        if entry.owes_answer() && entry.connection().deadline().is_some_and(|time| time <= now) {
            answer::respond(connections, slot, &HandshakeError::Undecided.into());
        }
        let (connection, mut output) = connections.select(slot);
        connection.tick_with(&mut output, now, || in_flight);
        connections.settle(slot);
    }
}
