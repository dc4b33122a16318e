//! Reading from one connection's transport: what is known of it, and how much to ask for.

use crate::hub::network::{Network, Received};
use crate::hub::output::SKEW;
use crate::{Connection, Time};
use std::io;

/// The most that one read takes before the other connections have their turn.
const READ: usize = 256 * 1024;
/// Reads are sparing while memory is short, or under a rate limit. Such a read takes the rest of a
/// frame that has begun, and otherwise at most this. So a connection that is made to wait holds no
/// more than this of its next messages.
pub const LOOK_AHEAD: usize = 2 * 1024;
/// With this much of a frame to come, the frame is read straight into its own buffer.
const DIRECT_FROM: usize = 32 * 1024;
/// What is read of a frame before it has its own buffer is copied twice. So a connection whose last
/// frame was too large for one read gets a read of only this size.
const FIRST_PIECE: usize = 64 * 1024;
/// With this much of a frame to come, the transport is asked to gather the bytes before it reports.
const EXPECT_FROM: usize = 64 * 1024;

/// The worker's one read buffer.
pub struct ReadBuffer(Vec<u8>);

impl Default for ReadBuffer {
    fn default() -> Self {
        Self(vec![0; SKEW + READ])
    }
}

impl ReadBuffer {
    #[inline]
    pub fn first(&mut self, len: usize) -> &mut [u8] {
        &mut self.0[SKEW..][..len]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// The transport was read empty, and a report will come when it has more.
    Drained,
    /// The transport may have more bytes, for which no report will come.
    Readable,
    /// The transport's end was reported, so a short read does not mean that all was read.
    HungUp,
    /// The transport hung up, and yet a read found nothing. Only a further report can help.
    Stalled,
    Ended,
    /// The transport ended with bytes that it refused itself, such as a failed TLS handshake.
    Invalid,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LastFrame {
    Small,
    /// The connection's last frame was too large for one read.
    Large,
}

pub struct ReadState {
    source: Source,
    last_frame: LastFrame,
    /// The transport was asked to wait for more than one byte.
    expecting: bool,
    /// The engine may have more events without more bytes.
    unfinished: bool,
}

/// What one read has done.
pub struct Read {
    /// The bytes that the read has left in the worker's buffer.
    pub buffered: usize,
    pub total: usize,
    direct: bool,
    /// The read was a sparing one between frames.
    looked_ahead: bool,
}

impl ReadState {
    pub const NEW: Self = Self {
        source: Source::Drained,
        last_frame: LastFrame::Small,
        expecting: false,
        unfinished: false,
    };

    /// The state of a restored connection. Its engine may have input, and its transport may still
    /// wait for the bytes that were expected.
    pub fn restored(expecting: bool) -> Self {
        Self { expecting, unfinished: true, ..Self::NEW }
    }

    #[inline]
    pub fn note_readable(&mut self) {
        self.source = match self.source {
            Source::Drained => Source::Readable,
            Source::Stalled => Source::HungUp,
            other => other,
        };
    }

    pub fn note_hung_up(&mut self) {
        if let Source::Drained | Source::Readable = self.source {
            self.source = Source::HungUp;
        }
    }

    pub fn note_unfinished(&mut self) {
        self.unfinished = true;
    }

    #[inline]
    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    #[inline]
    pub fn take_unfinished(&mut self) -> bool {
        std::mem::take(&mut self.unfinished)
    }

    #[inline]
    pub fn is_readable(&self) -> bool {
        matches!(self.source, Source::Readable | Source::HungUp)
    }

    #[inline]
    pub fn has_input(&self) -> bool {
        self.unfinished || self.is_readable()
    }

    /// Reads once into `buffer`, or about a mebibyte into the buffer of a large frame. Tells the
    /// engine of everything but the bytes in `buffer`.
    #[inline(always)]
    pub fn read(
        &mut self,
        (network, slot): (&mut dyn Network, usize),
        connection: &mut Connection,
        buffer: &mut ReadBuffer,
        (now, sparingly): (Time, bool),
    ) -> Read {
        let looked_ahead = sparingly && connection.rest_of_frame() == 0;
        let limit = match self.last_frame {
            _ if looked_ahead => LOOK_AHEAD,
            // With one byte more, a short read still tells that the transport is empty.
            _ if sparingly => connection.rest_of_frame().min(READ - 1) + 1,
            LastFrame::Large => FIRST_PIECE,
            LastFrame::Small => READ,
        };
        let (hung_up, mut total) = (self.source == Source::HungUp, 0);
        let mut read = |space: &mut [u8]| -> io::Result<usize> {
            let len;
            (len, self.source) = match network.read(slot, space)? {
                Received::Eof => (0, Source::Ended),
                Received::All(0) if hung_up => (0, Source::Stalled),
                Received::All(len) | Received::Some(len) if hung_up => (len, Source::HungUp),
                Received::All(len) => (len, Source::Drained),
                Received::Some(len) => (len, Source::Readable),
            };
            total += len;
            Ok(len)
        };
        let direct = connection.missing() >= DIRECT_FROM;
        let outcome = if direct {
            read_directly(connection, now, read).map(|()| 0)
        } else {
            read(buffer.first(limit))
        };
        match &outcome {
            Ok(_) if self.source == Source::Ended => connection.receive_eof(),
            Ok(_) => {}
            Err(error) => {
                let is_invalid = error.kind() == io::ErrorKind::InvalidData;
                self.source = if is_invalid { Source::Invalid } else { Source::Ended };
                connection.abort(&error.to_string());
            }
        }
        Read { buffered: outcome.unwrap_or(0), total, direct, looked_ahead }
    }

    /// Call when the engine has taken the bytes of `read`. Says whether a large frame has begun,
    /// or any frame in a sparing read, and more of it waits. Reading on at once lets one buffer,
    /// still in the cache, serve one connection after another.
    #[inline(always)]
    pub fn finish(
        &mut self,
        (network, slot): (&mut dyn Network, usize),
        connection: &Connection,
        read: Read,
    ) -> bool {
        let missing = connection.missing();
        let waits = missing >= EXPECT_FROM && !self.is_readable();
        let awaited = if waits { connection.bytes_before_event() } else { 0 };
        let begun = !read.direct && missing >= DIRECT_FROM;
        if read.buffered > 0 {
            let large = begun && read.buffered + missing > READ;
            self.last_frame = if large { LastFrame::Large } else { LastFrame::Small };
        }
        if std::mem::replace(&mut self.expecting, awaited > 0) || awaited > 0 {
            network.expect(slot, awaited.max(1));
        }
        (begun || read.looked_ahead) && self.can_go_on_with_frame(connection)
    }

    /// Whether a frame has begun, and more of it may wait in the transport.
    #[inline]
    pub fn can_go_on_with_frame(&self, connection: &Connection) -> bool {
        self.is_readable() && !self.unfinished && connection.rest_of_frame() > 0
    }

    pub fn was_invalid(&self) -> bool {
        self.source == Source::Invalid
    }

    /// Whether bytes may have arrived without a report.
    pub fn is_expecting(&self) -> bool {
        self.expecting
    }
}

/// Reads up to about a mebibyte of a large frame, in the pieces that the engine offers.
fn read_directly(
    connection: &mut Connection,
    now: Time,
    mut read: impl FnMut(&mut [u8]) -> io::Result<usize>,
) -> io::Result<()> {
    for _ in 0..4 {
        let mut asked = 0;
        let read = |space: &mut [u8]| {
            asked = space.len();
            read(space)
        };
        // SAFETY: `Network::read` states these same terms.
        #[allow(unsafe_code)]
        let piece = unsafe { connection.receive_with_uncleared(now, read) };
        if piece.transpose()? != Some(asked) {
            break;
        }
    }
    Ok(())
}
