//! Turns many wakers into one task's list of what has happened.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

/// As a waker itself, it asks for a turn on nobody's account.
#[derive(Default)]
pub(super) struct Bell(Mutex<News>);

#[derive(Default)]
struct News {
    rung: bool,
    slots: Vec<usize>,
    /// The task, while it sleeps.
    sleeper: Option<Waker>,
}

struct SlotWaker {
    bell: Arc<Bell>,
    slot: usize,
}

impl Bell {
    /// A waker that puts `slot` on the list.
    pub fn waker_for(self: &Arc<Self>, slot: usize) -> Waker {
        Arc::new(SlotWaker { bell: self.clone(), slot }).into()
    }

    /// Ready if it has rung since the last [`take`](Self::take).
    pub fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        let mut news = self.news();
        if news.rung {
            return Poll::Ready(());
        }
        news.sleeper = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Replaces `slots` with those that were woken, each once.
    pub fn take(&self, slots: &mut Vec<usize>) {
        slots.clear();
        let mut news = self.news();
        (news.rung, news.sleeper) = (false, None);
        mem::swap(&mut news.slots, slots);
        drop(news);
        slots.sort_unstable();
        slots.dedup();
    }

    fn ring(&self, slot: Option<usize>) {
        let mut news = self.news();
        news.rung = true;
        news.slots.extend(slot);
        let sleeper = news.sleeper.take();
        drop(news);
        if let Some(sleeper) = sleeper {
            sleeper.wake();
        }
    }

    fn news(&self) -> MutexGuard<'_, News> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.ring(None);
    }
}

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.bell.ring(Some(self.slot));
    }
}
