//! The tasks that wait on one connection.
//!
//! A sending and a receiving task both write and both wait for the timer, but the stream and the
//! timer each keep only the last waker that they were given. So while one task waits, the other
//! polls with a waker that wakes both.

use std::sync::Arc;
use std::task::{Wake, Waker};

#[derive(Clone, Copy)]
pub(super) enum Side {
    Sending,
    Receiving,
}

#[derive(Default)]
pub(super) struct Waiters {
    /// For each side, the task whose last poll was pending.
    tasks: [Option<Waker>; 2],
    /// The last joint waker, kept so that a poll seldom allocates.
    both: Option<Arc<Both>>,
}

struct Both([Waker; 2]);

impl Wake for Both {
    fn wake(self: Arc<Self>) {
        self.0.iter().for_each(Waker::wake_by_ref);
    }
}

impl Waiters {
    /// A waker for `task` and for the other side's task, if that one waits.
    #[inline]
    pub fn joint_waker(&mut self, side: Side, task: &Waker) -> Option<Waker> {
        let other = self.tasks[1 - side as usize].as_ref()?;
        let pair = match side {
            Side::Sending => [task, other],
            Side::Receiving => [other, task],
        };
        self.both.take_if(|both| !both.0.iter().zip(pair).all(|(old, new)| old.will_wake(new)));
        let both = self.both.get_or_insert_with(|| Arc::new(Both(pair.map(Waker::clone))));
        Some(both.clone().into())
    }

    #[inline]
    pub fn set(&mut self, side: Side, task: Option<&Waker>) {
        self.tasks[side as usize] = task.cloned();
    }

    pub fn wake_all(&mut self) {
        self.tasks.iter_mut().filter_map(Option::take).for_each(Waker::wake);
    }
}
