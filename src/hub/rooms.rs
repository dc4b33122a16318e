//! Which of a thread's connections are in which rooms.

use super::links::Links;
use std::collections::hash_map::Entry;
use std::sync::Arc;

impl Links {
    /// Says whether the connection was not a member before.
    pub fn join(&mut self, slot: usize, room: &str) -> bool {
        let name = self.rooms.get_key_value(room).map_or_else(|| room.into(), |it| it.0.clone());
        let id = self.id(slot);
        let Entry::Vacant(seat) = self.extras.entry(slot).or_default().rooms.entry(name) else {
            return false;
        };
        let name: Arc<str> = seat.key().clone();
        let members = self.rooms.entry(name.clone()).or_default();
        seat.insert(members.len());
        members.push(slot as u32);
        self.terms = None;

        // The backplane is told under the lock, so that it sees joins and leaves in their order.
        let mut directory = self.handle.0.directory();
        let everyone = directory.rooms.entry(name).or_default();
        everyone.insert(id);
        if let (1, Some(backplane)) = (everyone.len(), &self.handle.0.settings.backplane) {
            backplane.subscribe(room);
        }
        true
    }

    /// Says whether the connection was a member.
    pub fn leave(&mut self, slot: usize, room: &str) -> bool {
        let seat = self.extras.get_mut(&slot).and_then(|extra| extra.rooms.remove(room));
        let (Some(seat), Some(members)) = (seat, self.rooms.get_mut(room)) else { return false };
        members.swap_remove(seat);
        self.terms = None;
        if let Some(&moved) = members.get(seat) {
            let extra = self.extras.get_mut(&(moved as usize));
            *extra.and_then(|it| it.rooms.get_mut(room)).expect("a member has a seat") = seat;
        } else if members.is_empty() {
            self.rooms.remove(room);
        }

        let mut directory = self.handle.0.directory();
        if let Some(everyone) = directory.rooms.get_mut(room)
            && everyone.remove(&self.id(slot))
            && everyone.is_empty()
        {
            directory.rooms.remove(room);
            if let Some(backplane) = &self.handle.0.settings.backplane {
                backplane.unsubscribe(room);
            }
        }
        true
    }

    pub fn leave_all(&mut self, slot: usize) {
        for room in self.rooms_of(slot).cloned().collect::<Vec<_>>() {
            self.leave(slot, &room);
        }
    }

    pub fn rooms_of(&self, slot: usize) -> impl Iterator<Item = &Arc<str>> {
        self.extras.get(&slot).into_iter().flat_map(|extra| extra.rooms.keys())
    }
}
