//! The messages between the two processes, in the order in which they are sent, and their bytes.
//!
//! A message is a length, and then a record with a checksum. `Hello` and `Listeners` are always in
//! version 1, which every release reads. `Listeners` names the old server's newest version. The
//! successor writes `Ready` in the newest version that both know, and both keep to that one.

use crate::ResumeError;
use crate::record::{Parser, Writer};
use bytes::{Buf, Bytes};
use std::io::{self, ErrorKind};

const MAGIC: &[u8; 4] = b"KHND";
/// The bits of the number in `Listeners` that hold the count. The byte above them holds the
/// newest version minus one, so it is zero from a release that knows only version 1.
const COUNT_BITS: u32 = 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1 = 1,
    /// Version 2 adds `Frames` and `Progress`. It also puts saved connections, which have their own
    /// checksums, behind the record of `Connections`, so that neither process copies or hashes them
    /// again.
    V2 = 2,
}

impl Version {
    pub const NEWEST: Self = Self::V2;

    /// The newest version that we know, among those up to `number`.
    fn up_to(number: u8) -> Self {
        if number < 2 { Self::V1 } else { Self::V2 }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    /// The successor asks for the listeners.
    Hello,
    /// The old server sends the handover socket and the listeners. `connections` is a hint at how
    /// many descriptors will follow, and `newest` is the newest version that may be used.
    Listeners { connections: u64, newest: Version },
    /// The successor's loops are running, so the old server may stop its own.
    Ready,
    /// The old server is frozen. The successor must avoid the ids that `id_mark` stands for.
    Begin { id_mark: u32 },
    /// The old server sends the next frames of its `FrameTable`, before any connection that names
    /// one of them.
    Frames(Vec<Bytes>),
    /// The old server sends a batch of connections, with a socket for each.
    Connections(Vec<SavedConnection>),
    /// The old server has sent all connections that can move.
    End,
    /// The successor has had `End` and is still at work. It has dealt with `done` connections.
    Progress { done: u64 },
    /// The successor has restored all connections but those in `refused`, which are numbered from
    /// zero in the order in which they were sent.
    Holding { refused: Vec<u64> },
    /// The sockets are now the successor's.
    Yours,
    /// The sockets stay with the old server, and the successor must not touch them.
    Abort,
}

#[derive(Debug, PartialEq, Eq)]
pub struct SavedConnection {
    /// The kind of socket and the peer's address, from `Sockets::describe`.
    pub transport: Vec<u8>,
    /// The state of the connection, from `Worker::save_with_table`.
    pub saved: Bytes,
}

impl Message {
    /// The bytes to send, in parts.
    pub fn encode(&self, version: Version) -> Vec<Bytes> {
        let mut out = Writer::with_capacity(MAGIC, version as u8, 128);
        let mut behind = &[][..];
        match self {
            Self::Hello => out.byte(0),
            Self::Listeners { connections, newest } => {
                out.byte(1);
                out.number(connections | (*newest as u64 - 1) << COUNT_BITS);
            }
            Self::Ready => out.byte(2),
            Self::Begin { id_mark } => {
                out.byte(3);
                out.array(id_mark.to_be_bytes());
            }
            Self::Connections(batch) => {
                out.byte(4);
                out.list(batch, |out, SavedConnection { transport, saved }| {
                    out.bytes(transport);
                    match version {
                        Version::V1 => out.bytes(saved),
                        Version::V2 => out.number(saved.len() as u64),
                    }
                });
                if version >= Version::V2 {
                    behind = batch;
                }
            }
            Self::End => out.byte(5),
            Self::Holding { refused } => {
                out.byte(6);
                out.list(refused, |out, &number| out.number(number));
            }
            Self::Yours => out.byte(7),
            Self::Abort => out.byte(8),
            Self::Progress { done } => {
                out.byte(9);
                out.number(*done);
            }
            Self::Frames(frames) => {
                out.byte(10);
                out.list(frames, |out, frame| out.bytes(frame));
            }
        }
        let record = out.finish();
        let len = Bytes::copy_from_slice(&(record.len() as u64).to_be_bytes());
        [len, record.into()].into_iter().chain(behind.iter().map(|it| it.saved.clone())).collect()
    }

    /// Reads a message of at most `limit` bytes. `source` returns exactly as many bytes as it is
    /// asked for.
    pub fn read(
        limit: u64,
        mut source: impl FnMut(u64) -> io::Result<Bytes>,
    ) -> io::Result<(Self, Version)> {
        let len = source(8)?.get_u64();
        let left = limit.checked_sub(len).ok_or_else(protocol_error)?;
        let record = source(len)?;
        let explain = |error| match error {
            ResumeError::Version(_) => io::Error::other(error),
            _ => protocol_error(),
        };
        let fields = Parser::new(&record, MAGIC, Version::NEWEST as u8).map_err(explain)?;
        let version = Version::up_to(fields.version());
        let (mut message, lengths) = Self::decode(&record, fields).map_err(explain)?;
        if let Self::Connections(batch) = &mut message {
            let total = lengths.iter().try_fold(0, |sum: u64, &len| sum.checked_add(len));
            let total = total.filter(|&total| total <= left).ok_or_else(protocol_error)?;
            let mut behind = source(total)?;
            for (connection, len) in batch.iter_mut().zip(lengths) {
                connection.saved = behind.split_to(len as usize);
            }
        }
        Ok((message, version))
    }

    /// Reads the fields of `record`. Saved connections that follow the record are left empty in the
    /// message, and their lengths are returned beside it.
    fn decode(record: &Bytes, mut fields: Parser<'_>) -> Result<(Self, Vec<u64>), ResumeError> {
        let (version, mut lengths) = (Version::up_to(fields.version()), Vec::new());
        let connection =
            |transport: &[u8], saved| SavedConnection { transport: transport.into(), saved };
        let message = match (fields.array()?, version) {
            ([0], _) => Self::Hello,
            ([1], _) => {
                let number = fields.number()?;
                let newest = Version::up_to(((number >> COUNT_BITS) as u8).saturating_add(1));
                Self::Listeners { connections: number & ((1 << COUNT_BITS) - 1), newest }
            }
            ([2], _) => Self::Ready,
            ([3], _) => Self::Begin { id_mark: u32::from_be_bytes(fields.array()?) },
            ([4], Version::V1) => Self::Connections(
                fields.list(|it| Ok(connection(it.bytes()?, record.slice_ref(it.bytes()?))))?,
            ),
            ([4], Version::V2) => {
                let batch;
                let entries =
                    fields.list(|it| Ok((connection(it.bytes()?, Bytes::new()), it.number()?)))?;
                (batch, lengths) = entries.into_iter().unzip();
                Self::Connections(batch)
            }
            ([5], _) => Self::End,
            ([6], _) => Self::Holding { refused: fields.list(Parser::number)? },
            ([7], _) => Self::Yours,
            ([8], _) => Self::Abort,
            ([9], Version::V2) => Self::Progress { done: fields.number()? },
            ([10], Version::V2) => {
                Self::Frames(fields.list(|it| Ok(record.slice_ref(it.bytes()?)))?)
            }
            _ => return Err(ResumeError::Damaged),
        };
        fields.finish().map(|()| (message, lengths))
    }
}

pub fn protocol_error() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the other process does not speak the handover protocol")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(limit: u64, bytes: &mut &[u8]) -> io::Result<(Message, Version)> {
        let mut take = |len| bytes.split_off(..usize::try_from(len).ok()?);
        Message::read(limit, |len| take(len).map(Bytes::copy_from_slice).ok_or_else(protocol_error))
    }

    fn connection(transport: &str, saved: &'static str) -> SavedConnection {
        SavedConnection { transport: transport.into(), saved: saved.into() }
    }

    /// Checks that `stored` holds exactly these messages, and that none can be read if cut short.
    fn assert_stored(mut stored: &[u8], messages: impl IntoIterator<Item = (Message, Version)>) {
        for (message, version) in messages {
            let bytes = message.encode(version).concat();
            assert!(stored.starts_with(&bytes), "{message:?}");
            assert_eq!(read(1024, &mut stored).unwrap(), (message, version));
            assert!((0..bytes.len()).all(|cut| read(1024, &mut &bytes[..cut]).is_err()));
        }
        assert!(stored.is_empty());
    }

    #[test]
    fn messages_of_version_1_keep_their_bytes() {
        let messages = [
            Message::Hello,
            Message::Listeners { connections: 10_000, newest: Version::V1 },
            Message::Ready,
            Message::Begin { id_mark: 7 },
            Message::Connections(vec![connection("transport", "saved")]),
            Message::End,
            Message::Holding { refused: vec![0, 5] },
            Message::Yours,
            Message::Abort,
        ];
        let stored = include_bytes!("../../../tests/fixtures/handover-v1.bin");
        assert_stored(stored, messages.map(|message| (message, Version::V1)));
    }

    #[test]
    fn messages_of_version_2_keep_their_bytes() {
        let batch = vec![connection("a", "first"), connection("", "second")];
        let messages = [
            (Message::Listeners { connections: 10_000, newest: Version::V2 }, Version::V1),
            (Message::Ready, Version::V2),
            (Message::Connections(batch), Version::V2),
            (Message::Progress { done: 3 }, Version::V2),
            (Message::Frames(vec!["one".into(), "other".into()]), Version::V2),
        ];
        assert_stored(include_bytes!("../../../tests/fixtures/handover-v2.bin"), messages);
    }

    #[test]
    fn a_later_release_is_answered_in_our_newest_version() {
        let later = Message::Listeners { connections: 5 | 9 << COUNT_BITS, newest: Version::V1 };
        let (message, _) = read(1024, &mut &later.encode(Version::V1).concat()[..]).unwrap();
        assert_eq!(message, Message::Listeners { connections: 5, newest: Version::NEWEST });
    }

    #[test]
    fn saved_connections_behind_the_record_count_against_the_limit() {
        let message = Message::Connections(vec![connection("", "saved")]);
        let bytes = message.encode(Version::V2).concat();
        let len = bytes.len() as u64 - 8;
        assert!(read(len, &mut &bytes[..]).is_ok() && read(len - 1, &mut &bytes[..]).is_err());
    }
}
