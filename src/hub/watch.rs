use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

/// Tells background work whether its connection has closed. Get one from
/// [`Peer::watch`](super::Peer::watch).
#[derive(Clone, Debug)]
pub struct Watch(Arc<(Mutex<bool>, Condvar)>);

/// The connection's end of a [`Watch`]. However it is dropped, the watchers learn of it.
pub(super) struct Watched(pub Watch);

impl Watch {
    /// Whether the connection has ended.
    pub fn is_closed(&self) -> bool {
        self.wait(Duration::ZERO)
    }

    /// Blocks until the connection ends or `timeout` passes, and says whether it has ended.
    pub fn wait(&self, timeout: Duration) -> bool {
        let (closed, changed) = &*self.0;
        let closed = closed.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = changed.wait_timeout_while(closed, timeout, |closed| !*closed);
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl Default for Watched {
    fn default() -> Self {
        Self(Watch(Arc::default()))
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let (closed, changed) = &*self.0.0;
        *closed.lock().unwrap_or_else(PoisonError::into_inner) = true;
        changed.notify_all();
    }
}
