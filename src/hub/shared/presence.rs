//! Which workers a broadcast must be posted to, for any thread to work out without a lock.
//!
//! Names are hashed into buckets, and each bucket has a count for each worker: how many of the
//! bucket's names have members there. Names that share a bucket cause needless wake-ups, and never
//! a missed one. Only a worker's first member of a name, and its last, cause a write. A worker
//! that may be about to gain a member of any name says so in its [`Notices`], and gets everything.

use crate::hub::audience::Audience;
use crate::hub::id::ConnectionId;
use std::hash::{DefaultHasher, Hasher};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

/// A worker with a thousand rooms is woken for about 3% of the broadcasts to other rooms.
const BUCKETS: usize = 1 << 15;

pub struct Presence {
    /// One bucket after another, or nothing if the hub has only one worker. A count that has
    /// reached 255 stays there.
    counts: Box<[AtomicU8]>,
    /// By worker.
    notices: Box<[Notices]>,
}

/// The reasons for which a worker may have members that its counts do not show yet.
#[derive(Default)]
#[repr(align(128))]
struct Notices {
    /// How many commands that [may join](super::command::Command::may_join) are not carried out
    /// yet. A broadcast that is posted behind one must reach the new member.
    pending_joins: AtomicUsize,
    /// The worker may restore connections before it next reads its mailbox.
    may_restore: AtomicBool,
    /// The worker is opening a connection, whose handler may join any room.
    is_opening: AtomicBool,
}

/// A set of workers, with one bit for each.
#[derive(Clone, Copy, Default)]
pub struct Recipients([u64; ConnectionId::MAX_THREADS / 64]);

impl Presence {
    pub fn new(workers: usize) -> Self {
        let len = if workers > 1 { BUCKETS * workers } else { 0 };
        let notices = (0..workers).map(|_| Notices::default()).collect();
        Self { counts: (0..len).map(|_| AtomicU8::new(0)).collect(), notices }
    }

    /// The workers that may have members of `audience` by the time they read a command that is
    /// posted now.
    ///
    /// They include each worker that `is_behind` with commands of the same producer. One of those
    /// may be a broadcast that reaches a later member, who must then get all that followed it.
    pub fn recipients(
        &self,
        audience: &Audience<'_>,
        is_behind: impl Fn(usize) -> bool,
    ) -> Recipients {
        let name = audience.route.as_deref().or(audience.room.as_deref());
        let counts = name.and_then(|name| self.bucket(name));
        let mut recipients = Recipients::default();
        for (worker, notices) in self.notices.iter().enumerate() {
            // A worker counts a member before it withdraws the notice of it. So the notices are
            // read first, and one of the two is seen.
            if is_behind(worker)
                || notices.pending_joins.load(SeqCst) > 0
                || notices.may_restore.load(SeqCst)
                || notices.is_opening.load(SeqCst)
                || counts.is_none_or(|counts| counts[worker].load(SeqCst) > 0)
            {
                recipients.insert(worker);
            }
        }
        recipients
    }

    /// Records that a name has gained its first member on `worker`, or has lost its last. Only
    /// that worker may call this.
    pub fn set(&self, name: &str, worker: usize, has_members: bool) {
        let Some(counts) = self.bucket(name) else { return };
        match counts[worker].load(SeqCst) {
            u8::MAX => {}
            count => counts[worker].store(if has_members { count + 1 } else { count - 1 }, SeqCst),
        }
    }

    /// Records that `worker` is about to answer a request, or that the handler's `open` has
    /// returned. A client may have its answer before `open` has joined any room, and what it then
    /// causes to be broadcast must reach it.
    pub fn set_opening(&self, worker: usize, is_opening: bool) {
        if !self.counts.is_empty() {
            self.notices[worker].is_opening.store(is_opening, SeqCst);
        }
    }

    /// Call before a command that may join is posted to `worker`.
    pub fn expect_join(&self, worker: usize) {
        self.notices[worker].pending_joins.fetch_add(1, SeqCst);
    }

    /// Call when `worker` has carried out such a command.
    pub fn finish_join(&self, worker: usize) {
        self.notices[worker].pending_joins.fetch_sub(1, SeqCst);
    }

    /// Gives each worker all broadcasts until it next reads its mailbox, so that they wait there
    /// for the connections that it restores meanwhile.
    pub fn expect_restores(&self) {
        self.notices.iter().for_each(|notices| notices.may_restore.store(true, SeqCst));
    }

    /// Call when `worker` begins to read its mailbox.
    pub fn finish_restores(&self, worker: usize) {
        let may_restore = &self.notices[worker].may_restore;
        if may_restore.load(Relaxed) {
            may_restore.store(false, SeqCst);
        }
    }

    /// Each worker's count for a room's name or a route's key. A hub with one worker has none.
    fn bucket(&self, name: &str) -> Option<&[AtomicU8]> {
        (!self.counts.is_empty()).then(|| {
            let mut hasher = DefaultHasher::new();
            hasher.write(name.as_bytes());
            let (number, workers) = (hasher.finish() as usize % BUCKETS, self.notices.len());
            &self.counts[number * workers..][..workers]
        })
    }
}

impl Recipients {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn contains(&self, worker: usize) -> bool {
        self.0[worker / 64] & 1 << (worker % 64) != 0
    }

    pub fn remove(&mut self, worker: usize) {
        self.0[worker / 64] &= !(1 << (worker % 64));
    }

    fn insert(&mut self, worker: usize) {
        self.0[worker / 64] |= 1 << (worker % 64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_never_missed_however_many_share_its_bucket() {
        for sharers in [2, 254, 255, 600] {
            let presence = Presence::new(2);
            (0..sharers).for_each(|_| presence.set("name", 1, true));
            (1..sharers).for_each(|_| presence.set("name", 1, false));
            let recipients = presence.recipients(&Audience::room("name"), |_| false);
            assert!(recipients.contains(1) && !recipients.contains(0));
        }
    }
}
