//! tungstenite and we see the same messages, and stop at the same place.
//!
//! The intended differences:
//!
//! 1. We refuse a length that is not in its shortest form (RFC 6455 section 5.2), in control
//!    frames too. It reads on.
//! 2. We fail at the first byte that cannot be right. It waits for the whole frame, so at the end
//!    of the input it may not have failed yet.
//! 3. We report a forbidden close code as a violation. It reports a Close with 1002.
//! 4. We take close code 1014, which IANA has registered. It counts that as forbidden.
#![no_main]

use keelws::{Cause, Event, Role, Violation};
use keelws_fuzz::{Host, LIMIT, role};
use std::io::{self, Read, Write};
use tungstenite::protocol::{self, WebSocket, WebSocketConfig};
use tungstenite::{Error, Message};

struct Source<'a>(&'a [u8]);

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() { Err(io::ErrorKind::WouldBlock.into()) } else { self.0.read(buffer) }
    }
}

impl Write for Source<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, ..], bytes)) = data.split_first_chunk::<4>() else { return };
    let mut ours = Host::open(role(flags), None);
    ours.feed(bytes);
    let role =
        if role(flags) == Role::Server { protocol::Role::Server } else { protocol::Role::Client };
    let config = WebSocketConfig::default().read_buffer_size(512).max_message_size(Some(LIMIT));
    let mut theirs = WebSocket::from_raw_socket(Source(bytes), role, Some(config));

    for event in &ours.events {
        match (event, theirs.read()) {
            (Event::Message(ours), Ok(theirs @ (Message::Text(_) | Message::Binary(_)))) => {
                assert_eq!(ours.as_text().is_some(), theirs.is_text());
                assert_eq!(ours.as_bytes(), theirs.into_data());
            }
            (Event::Ping(ours), Ok(Message::Ping(theirs)))
            | (Event::Pong(ours), Ok(Message::Pong(theirs))) => {
                assert_eq!(*ours, theirs);
            }
            (Event::Closed(ours), theirs) => match (ours.cause(), theirs) {
                (Cause::Peer, Ok(Message::Close(frame))) => {
                    let (code, reason) =
                        frame.map_or((1005, "".into()), |it| (it.code.into(), it.reason));
                    let ours = (ours.code().as_u16(), ours.reason());
                    assert!(ours == (code, &reason) || (ours.0, code) == (1014, 1002));
                }
                (Cause::Violation(Violation::MalformedLength), _)
                | (Cause::Violation(_), Err(_)) => {}
                (Cause::Violation(Violation::MalformedControl), Ok(_)) => {
                    assert!(
                        bytes
                            .windows(2)
                            .any(|it| matches!((it[0], it[1] & 0x7f), (0x88..=0x8a, 126..)))
                    );
                }
                (
                    Cause::Violation(Violation::InvalidCloseCode),
                    Ok(Message::Close(Some(frame))),
                ) => {
                    assert_eq!(u16::from(frame.code), 1002);
                }
                other => panic!("{other:?}"),
            },
            other => panic!("{other:?}"),
        }
    }
    if !ours.has_ended() {
        let next = theirs.read();
        assert!(matches!(next, Err(Error::Io(_))), "we wait, and it says {next:?}");
    }
});
