//! A bound on how long one read or write may block, by whichever means the stream has.

use super::Stream;
use std::io::{self, ErrorKind};
use std::time::Duration;

/// The bound on one direction of a stream. It remembers the stream's timeout, so that this is set
/// only when it changes.
#[derive(Default)]
pub(super) struct Limit(Option<Duration>);

impl Limit {
    /// Call before a read. An error stands for that of the read.
    pub fn before_read(&mut self, stream: &mut impl Stream, most: Duration) -> io::Result<()> {
        self.apply(stream, most, Stream::wait_readable, Stream::limit_read)
    }

    /// Call before a write or a flush. An error stands for that of the write.
    pub fn before_write(&mut self, stream: &mut impl Stream, most: Duration) -> io::Result<()> {
        self.apply(stream, most, Stream::wait_writable, Stream::limit_write)
    }

    /// Whether the last call was bounded. If not, a timeout came from the stream's own settings.
    pub fn holds(&self) -> bool {
        self.0.is_some()
    }

    fn apply<S>(
        &mut self,
        stream: &mut S,
        most: Duration,
        wait: impl FnOnce(&mut S, Duration) -> io::Result<()>,
        limit: impl FnOnce(&mut S, Duration) -> io::Result<()>,
    ) -> io::Result<()> {
        // To a socket, zero means for ever.
        let timeout = most.max(Duration::from_micros(1));
        match wait(stream, most) {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                if self.0 != Some(timeout) {
                    self.0 = limit(stream, timeout).ok().map(|()| timeout);
                }
                Ok(())
            }
            waited => {
                self.0 = Some(timeout);
                waited
            }
        }
    }
}

pub(super) fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}
