//! The system's date, for the HTTP answers that an adapter sends.

use crate::{Output, SendQueue};
use bytes::Bytes;
use std::time::UNIX_EPOCH;

/// A queue that also tells the engine the date.
pub(super) struct Dated<'a>(pub &'a mut SendQueue);

impl Output for Dated<'_> {
    #[inline]
    fn buffer(&mut self, additional: usize) -> &mut Vec<u8> {
        self.0.buffer(additional)
    }

    #[inline]
    fn unsent(&self) -> usize {
        self.0.unsent()
    }

    fn share(&mut self, frame: &Bytes) {
        self.0.share(frame);
    }

    fn discard_backlog(&mut self) {
        self.0.discard_backlog();
    }

    fn unix_time(&self) -> Option<u64> {
        UNIX_EPOCH.elapsed().ok().map(|since| since.as_secs())
    }
}
