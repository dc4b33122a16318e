//! What the operator learns of a connection's end: a count, and a line in the log.

use super::connections::Connections;
use crate::hub::fault::contain;
use crate::{Cause, Closed};

pub fn record(connections: &mut Connections, slot: usize, closed: &Closed) {
    let Connections { handle, table, callers, outbox, now, .. } = connections;
    let is_notable = match closed.cause() {
        // A plain request that was served ends as a handshake does.
        Cause::Handshake(error) if error.status() < 400 => false,
        Cause::Handshake(error) => {
            handle.0.directory().refuse(error.status());
            true
        }
        Cause::Violation(_) | Cause::QueueFull | Cause::SentTooBig | Cause::Failed => true,
        _ => table[slot].intake.was_invalid(),
    };
    contain(|| {
        handle.0.log[usize::from(is_notable)].write(*now, || {
            let listed = table[slot].attachments.as_ref().and_then(|it| it.client());
            let address = listed.map(|it| it.address());
            match address.or_else(|| callers.address(outbox.network(), slot)) {
                Some(address) => format!("connection {} from {address}: {closed}", table.id(slot)),
                None => format!("connection {}: {closed}", table.id(slot)),
            }
        });
    });
}
