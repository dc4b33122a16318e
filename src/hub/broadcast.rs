//! Sending one message to many of a thread's connections.
//!
//! Where all of them take the same plain frame, the outbox selects them as a group. Further
//! broadcasts to that audience then cost one copy each, whatever its size.

use super::handler::guarded;
use super::links::Links;
use super::{Audience, ConnectionId, Member};
use crate::{Prepared, SendError};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The audience that the outbox's group stands for, and what all of its members allow. It holds
/// until the group ends, since no connection can change without being selected.
pub(super) struct Terms {
    room: Option<Arc<str>>,
    except: Option<ConnectionId>,
    /// Messages must be shorter than this.
    plain_room: usize,
    /// The group may hold this much before a message.
    queue_room: usize,
}

impl Links {
    /// Sends to this thread's part of the audience.
    pub fn broadcast(&mut self, audience: &Audience<'_>, message: &Prepared) {
        let groups = audience.filter.is_none() && self.outbox.can_group(message.plain());
        let reached = if groups
            && (self.group_takes(audience, message) || self.regroup(audience, message))
        {
            let reached = self.outbox.send_to_group(message.plain());
            self.messages_sent += reached as u64;
            reached
        } else {
            self.with_members(audience, |links, slots| links.send_to_each(slots, audience, message))
        };
        // So that the sender of many broadcasts yields as soon as one that causes as much work.
        self.allowance = self.allowance.saturating_sub_unsigned(reached * 16);
        if self.allowance < 0 {
            self.outbox.close_express();
        }
        if let Some(report) = &audience.report {
            report.reached.fetch_add(reached, Relaxed);
        }
    }

    fn with_members<T>(
        &mut self,
        audience: &Audience<'_>,
        action: impl FnOnce(&mut Self, &[u32]) -> T,
    ) -> T {
        let Some(room) = audience.room.as_deref() else {
            let everyone: Vec<_> = self.slots().map(|slot| slot as u32).collect();
            return action(self, &everyone);
        };
        let Some(members) = self.rooms.get_mut(room).map(std::mem::take) else {
            return action(self, &[]);
        };
        let outcome = action(self, &members);
        *self.rooms.get_mut(room).expect("sending changes no room") = members;
        outcome
    }

    fn group_takes(&self, audience: &Audience<'_>, message: &Prepared) -> bool {
        self.terms.as_ref().zip(self.outbox.group_unsent()).is_some_and(|(terms, unsent)| {
            terms.except == audience.except
                && terms.room.as_deref() == audience.room.as_deref()
                && message.payload().len() < terms.plain_room
                && unsent <= terms.queue_room
        })
    }

    /// Selects the audience as a group, unless a member needs more than the plain frame.
    fn regroup(&mut self, audience: &Audience<'_>, message: &Prepared) -> bool {
        let except = audience.except.and_then(|id| self.find(id));
        let (mut plain_room, mut queue_room) = (usize::MAX, usize::MAX);
        self.outbox.begin_group();
        let all_alike = self.with_members(audience, |links, slots| {
            for slot in slots.iter().map(|&slot| slot as usize) {
                let connection = &links[slot].connection;
                if Some(slot) == except || !connection.is_open() {
                    continue;
                }
                let (limit, unsent) =
                    (connection.config().max_send_queue(), links.outbox.unsent_of(slot));
                plain_room = plain_room.min(connection.plain_room());
                if message.payload().len() >= plain_room || unsent > limit {
                    return false;
                }
                queue_room = queue_room.min(limit - unsent);
                links.outbox.add_to_group(slot);
            }
            true
        });
        let grouped = all_alike && self.outbox.group_unsent().is_some();
        self.terms = grouped.then(|| {
            let room = audience.room.as_deref().and_then(|room| self.rooms.get_key_value(room));
            Terms {
                room: room.map(|it| it.0.clone()),
                except: audience.except,
                plain_room,
                queue_room,
            }
        });
        grouped
    }

    fn send_to_each(
        &mut self,
        slots: &[u32],
        audience: &Audience<'_>,
        message: &Prepared,
    ) -> usize {
        let except = audience.except.and_then(|id| self.find(id));
        let mut reached = 0;
        for slot in slots.iter().map(|&slot| slot as usize) {
            if Some(slot) != except && (audience.filter.is_none() || self.passes(slot, audience)) {
                let sent = self.send_with(slot, 1, |to, output| to.send_prepared(message, output));
                reached += usize::from(
                    sent.is_ok()
                        || (sent == Err(SendError::MidMessage) && self.park(slot, message)),
                );
            }
        }
        reached
    }

    #[inline(never)]
    fn passes(&self, slot: usize, audience: &Audience<'_>) -> bool {
        let connection = &self[slot].connection;
        let Some(filter) = audience.filter.as_ref().filter(|_| connection.is_open()) else {
            return false;
        };
        let (id, protocol, extra) = (self.id(slot), connection.protocol(), self.extras.get(&slot));
        let verdict = guarded(|| Ok(filter(&Member { id, protocol, extra })));
        verdict.map_err(|failure| self.report(slot, failure)) == Ok(true)
    }
}
