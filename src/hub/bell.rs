//! The waker of one connection.

use super::id::ConnectionId;
use super::shared::letter::Letter;
use super::shared::mailbox::Post;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::AcqRel};
use std::task::Wake;

/// It has at most one letter on its way, so that letter needs no credit.
pub(super) struct Bell {
    pub post: Arc<Post>,
    pub id: ConnectionId,
    pub token: u64,
    /// Set here, and cleared by the worker before it calls the handler.
    pub rung: Arc<AtomicBool>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.rung.swap(true, AcqRel) {
            let letter = Letter::Wake(self.id, Box::new((self.token, self.rung.clone())));
            self.post.send_free(self.id.thread(), letter);
        }
    }
}
