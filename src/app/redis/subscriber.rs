//! The thread that listens. It sleeps in a read, from which the publisher wakes it.

use super::{Node, envelope};
use crate::Prepared;
use crate::hub::PostError;
use redis::{Connection, Msg, RedisResult};
use std::collections::HashSet;
use std::time::Duration;

pub(super) fn connect(node: &Node) -> RedisResult<Connection> {
    let mut connection = node.dial()?;
    for channel in [node.own_channel(), node.channel(None)] {
        connection
            .send_packed_command(&redis::cmd("SUBSCRIBE").arg(channel).get_packed_command())?;
        connection.recv_response()?.extract_error()?;
    }
    Ok(connection)
}

pub(super) fn run(node: &Node, mut connection: Connection) {
    let mut rooms = HashSet::new();
    while let Err(error) = listen(node, connection, &mut rooms) {
        if !node.state().stopping {
            log::warn!("cannot listen to Redis at {}: {}", node.address(), node.describe(&error));
        }
        let attempt = || {
            take_changes(node, &mut rooms);
            connect(node)
        };
        let Some(restored) = node.reconnect(attempt) else { return };
        log::info!("listening to Redis at {} again", node.address());
        connection = restored;
    }
}

/// Returns `Ok` when the backplane is dropped. Silence is an error: the publisher's beat is due.
fn listen(node: &Node, mut connection: Connection, rooms: &mut HashSet<String>) -> RedisResult<()> {
    let (own, everyone, of_room) = (node.own_channel(), node.channel(None), node.channel(Some("")));
    take_changes(node, rooms);
    let mut changes: Vec<_> = rooms.iter().map(|room| (room.clone(), true)).collect();
    while !node.state().stopping {
        if !changes.is_empty() {
            let mut commands = redis::pipe();
            for (room, subscribed) in changes.drain(..) {
                let command = if subscribed { "SUBSCRIBE" } else { "UNSUBSCRIBE" };
                commands.cmd(command).arg(node.channel(Some(&room)));
            }
            connection.send_packed_command(&commands.get_packed_pipeline())?;
        }
        let reply = connection.recv_response()?.extract_error()?;
        let Some(message) = Msg::from_owned_value(reply) else { continue };
        match message.get_channel_name() {
            name if name == own => changes = take_changes(node, rooms),
            name if name == everyone => deliver(node, None, message.get_payload_bytes()),
            name if let Some(room) = name.strip_prefix(&of_room) => {
                deliver(node, Some(room), message.get_payload_bytes());
            }
            _ => {}
        }
    }
    Ok(())
}

/// Applies the hub's changes to `rooms`, and returns those that made a difference.
fn take_changes(node: &Node, rooms: &mut HashSet<String>) -> Vec<(String, bool)> {
    let changes = std::mem::take(&mut node.state().changes).into_iter();
    changes
        .filter(|(room, join)| if *join { rooms.insert(room.clone()) } else { rooms.remove(room) })
        .collect()
}

fn deliver(node: &Node, room: Option<&str>, payload: &[u8]) {
    let Some((sender, messages)) = envelope::open(payload) else {
        let mut state = node.state();
        state.counters.foreign += 1;
        let count = state.counters.foreign;
        drop(state);
        if count.is_power_of_two() {
            log::warn!("skipped a foreign payload on a Redis channel ({count} so far)");
        }
        return;
    };
    let Some(inlet) = node.inlet.get().filter(|_| sender != node.id) else { return };
    node.state().counters.received += messages.len() as u64;
    for message in messages.into_iter().map(Prepared::new) {
        // While the loops are behind, Redis keeps the backlog, up to its own limit.
        while inlet.deliver(room, &message) == Err(PostError::Full) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
