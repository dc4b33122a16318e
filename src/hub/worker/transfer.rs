//! Taking a connection out of a worker with all that belongs to it, and putting it into another.

use super::application::Application;
use super::attachments::Waiting;
use super::connections::Connections;
use super::context::Context;
use super::saved::{Open, Saved, Stage, TransportState};
use super::{answer, delivery, rate_meters};
use crate::handshake::Response;
use crate::hub::fault::{Contained, dispose, guarded};
use crate::hub::frame_table::FrameTable;
use crate::hub::handler::Handler;
use crate::hub::output::queue::{Queue, Run};
use crate::hub::returning::{RestoreError, Returning, SaveError};
use crate::record::ensure;
use crate::{CloseCode, Connection, Input, Role, SuspendError, Time};
use std::io;
use std::time::Duration;

/// Whether the connection cannot be saved yet. Until a request that was handed in is answered, its
/// engine looks like one that has had no input.
pub fn is_between_saving_points(connections: &Connections, slot: usize) -> bool {
    connections.table().get(slot).is_some_and(|entry| {
        entry.is_between_saving_points() || (entry.owes_answer() && !entry.connection().has_ended())
    })
}

/// A connection as bytes. Saving changes nothing that the peer or the handler could notice. One that
/// has ended is saved only for a restart, which has a `table`.
pub fn save<H: Handler>(
    application: &mut Application<H>,
    context: &mut Context,
    slot: usize,
    table: Option<&FrameTable>,
) -> Result<Vec<u8>, SaveError> {
    let connections = &mut context.connections;
    connections.table().get(slot).ok_or(SaveError::Ended)?;
    if is_between_saving_points(connections, slot) {
        return Err(SaveError::NotNow);
    }
    connections.outbox_mut().serve(None);
    connections.write(slot);
    let preamble = connections.network().preamble(slot).map(Vec::from);
    let transport =
        TransportState { preamble: preamble.as_deref(), ..connections.transport_state(slot) };
    let (id, entry, now) = (connections.table().id(slot), &connections[slot], connections.now());
    let rates = Some(connections.shared().settings.rate_limit.rates);
    if let Some(parts) = entry.connection().unfinished_request() {
        let stage = Stage::Request(&parts.collect::<Vec<_>>().concat());
        return Ok(Saved { id, transport, rates, stage }.encode(table));
    }
    let engine = &entry.connection().suspend_for_restart(now).map_err(|error| match error {
        SuspendError::NotNow => SaveError::NotNow,
        SuspendError::Ended => SaveError::Ended,
    })?;
    let unsent = connections.outbox().of(slot).backlog().map(Queue::runs).unwrap_or_default();
    if entry.connection().has_ended() {
        let saved = Saved { id, transport, rates, stage: Stage::Ended { engine, unsent } };
        return table.map(|table| saved.encode(Some(table))).ok_or(SaveError::Ended);
    }
    let (handler, state) = application.parts(slot).ok_or(SaveError::Ended)?;
    let state = guarded(|| handler.save(state)).map_err(|it| connections.shared().report(id, it));
    let state = state.ok().flatten().ok_or(SaveError::Declined)?;

    let millis = |from: Time, to: Time| to.duration_since(from).as_millis() as u64;
    let attachments = entry.attachments();
    let waiting = entry.waiting();
    let timers = attachments.into_iter().flat_map(|it| it.timers());
    let open = Box::new(Open {
        state: &state,
        held: attachments.map_or(0, |it| it.application_bytes),
        paused: entry.is_paused(),
        wants_drained: entry.send_state().wants_drained(),
        client: attachments.and_then(|it| it.client().cloned()),
        rooms: attachments.into_iter().flat_map(|it| it.rooms()).map(|room| &**room).collect(),
        timers: timers.map(|(token, time)| (token, millis(now, time))).collect(),
        unsent,
        replies: connections.outbox().replies_of(slot) as u64,
        waiting: waiting.map(|it| it.frames.runs()),
        close: (waiting.and_then(|it| it.close.as_ref()))
            .map(|(code, reason, since)| (*code, reason.as_str(), millis(*since, now))),
    });
    Ok(Saved { id, transport, rates, stage: Stage::Open { engine, open } }.encode(table))
}

/// Ends a connection with 1012, or answers its request with 503.
pub fn dismiss(connections: &mut Connections, slot: usize, reason: &str) {
    connections.outbox_mut().serve(None);
    delivery::hurry(connections, slot);
    delivery::close(connections, slot, CloseCode::SERVICE_RESTART, reason);
    answer::respond(connections, slot, &Response::text(503, reason));
}

/// Drops a connection without a word to its peer or its handler.
pub fn forget<H: Handler>(application: &mut Application<H>, context: &mut Context, slot: usize) {
    if let Some(state) = application.take(slot) {
        if let Err(failure) = dispose(state) {
            context.report(slot, failure);
        }
        context.unregister(slot, None);
    }
    context.connections.remove(slot);
}

/// Puts a saved connection in the vacant `slot`, and neither reads nor writes. Says whether the
/// transport must be looked at even if it is not reported.
pub fn restore<H: Handler>(
    application: &mut Application<H>,
    context: &mut Context,
    (slot, bytes, table): (usize, &[u8], &FrameTable),
    attach: impl FnOnce(&mut Context) -> io::Result<()>,
) -> Result<bool, RestoreError> {
    let (id, now) = (context.connections.table().next_id(slot), context.connections.now());
    let Saved { id: former_id, mut transport, rates, stage } = Saved::decode(bytes, id, table)?;
    let limit = context.connections.shared().settings.rate_limit;
    transport.used = rate_meters::convert(transport.used, rates, limit.rates);
    let config = application.config.clone();
    let (engine, open) = match stage {
        Stage::Open { engine, open } => (engine, *open),
        Stage::Request(bytes) => {
            let mut connection = Connection::server(&config, now);
            connection.hold(Input::new(&mut bytes.to_vec()));
            attach(context).map_err(RestoreError::Transport)?;
            context.connections.add_restored(slot, connection, &transport);
            context.connections.reweigh(slot);
            return Ok(transport.expecting);
        }
        Stage::Ended { engine, unsent } => {
            let connection = Connection::resume(engine, &config, now)?;
            ensure(connection.role() == Role::Server && connection.has_ended())?;
            attach(context).map_err(RestoreError::Transport)?;
            context.connections.add_restored(slot, connection, &transport);
            restore_backlog(&mut context.connections, slot, (&unsent, table), 0);
            return Ok(true);
        }
    };
    let mut returning =
        Returning { id, former_id, config, route: None, tag: None, published: None };
    let state = guarded(|| application.handler.restore(&mut returning, open.state));
    let state = Contained::new(state.map_err(|it| RestoreError::Handler(it.error.into_inner()))?);
    let connection = Connection::resume(engine, &returning.config, now)?;
    ensure(connection.role() == Role::Server && !connection.has_ended())?;
    attach(context).map_err(RestoreError::Transport)?;

    context.connections.add_restored(slot, connection, &transport);
    application.insert(slot, state.into_inner());
    let routed = open.client.as_ref().zip(returning.route).map(|(it, route)| it.on_route(route));
    context.list(slot, routed.or(open.client));
    if let Some(value) = returning.published {
        context.publish(slot, value);
    }
    open.rooms.iter().for_each(|room| _ = context.join(slot, room));
    for (token, left) in open.timers {
        context.connections.set_timer(slot, token, Some(now + Duration::from_millis(left)));
    }
    let connections = &mut context.connections;
    let entry = &mut connections[slot];
    entry.set_paused(open.paused);
    entry.send_state_mut().set_wants_drained(open.wants_drained);
    if let Some(tag) = returning.tag {
        entry.attach().tag = Some(tag.into_inner());
    }
    if open.held > 0 {
        entry.attach().application_bytes = open.held;
    }
    if let Some(runs) = open.waiting {
        let frames = queue_of(connections, &runs, table);
        let close = open.close.map(|(code, reason, waited)| {
            let since = Time::from_millis(now.as_millis().saturating_sub(waited));
            let deadline = since + connections[slot].connection().config().close_timeout();
            connections.set_alarm(slot, deadline);
            (code, reason.into(), since)
        });
        connections[slot].attach().waiting = Some(Waiting::new(frames, close));
    }
    restore_backlog(connections, slot, (&open.unsent, table), open.replies as usize);
    Ok(transport.expecting || !open.unsent.is_empty())
}

/// Also weighs the connection, so that the budget knows the heaviest before any has had a task.
fn restore_backlog(
    connections: &mut Connections,
    slot: usize,
    (runs, table): (&[Run<'_>], &FrameTable),
    replies: usize,
) {
    if !runs.is_empty() {
        let unsent = queue_of(connections, runs, table);
        connections.outbox_mut().set_backlog(slot, unsent, replies);
    }
    connections.reweigh(slot);
}

fn queue_of(connections: &Connections, runs: &[Run<'_>], table: &FrameTable) -> Queue {
    let mut queue = connections.outbox().new_queue();
    queue.push_runs(runs, table, &connections.shared().ledger);
    queue
}
