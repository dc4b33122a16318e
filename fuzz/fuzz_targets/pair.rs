//! Under any calls and clock steps, two of our ends never fault each other, and what arrives is
//! what was sent, in order.
#![no_main]

use arbitrary::Arbitrary;
use keelws::{Cause, CloseCode, Connection, Event, Message, Prepared, Role};
use keelws_fuzz::{Host, check_framing};
use std::time::Duration;

#[derive(Arbitrary, Debug)]
struct Data<'a> {
    piece: &'a str,
    times: u8,
    binary: bool,
}

#[derive(Arbitrary, Debug)]
enum Step<'a> {
    Send(Data<'a>),
    Uncompressed(Data<'a>),
    Prepared(Data<'a>),
    Chunk(Data<'a>, bool),
    Ping(&'a [u8]),
    Close(u16, &'a str),
    Fail(u16, &'a str),
    Deliver(u16),
    Wait(u16),
    Streaming(bool),
    Move,
    Abort,
}

struct End {
    host: Host,
    /// All that it has written, and how much of that the other end has read.
    wire: Vec<u8>,
    delivered: usize,
    sent: Vec<Message<'static>>,
    chunks: String,
}

fn message(text: String, binary: bool) -> Message<'static> {
    if binary { text.into_bytes().into() } else { text.into() }
}

impl End {
    fn step(&mut self, step: &Step<'_>, other: &mut Self) {
        let Host { connection, output, now, .. } = &mut self.host;
        match *step {
            Step::Send(ref data) | Step::Uncompressed(ref data) | Step::Prepared(ref data) => {
                let message = message(data.piece.repeat(data.times.into()), data.binary);
                let outcome = match step {
                    Step::Send(_) => connection.send(&message, output),
                    Step::Uncompressed(_) => connection.send_uncompressed(&message, output),
                    _ => connection.send_prepared(&Prepared::new(&message), output),
                };
                self.sent.extend(outcome.map(|()| message));
            }
            Step::Chunk(ref data, last) => {
                let text = data.piece.repeat(data.times.into());
                if connection.send_chunk(message(text.clone(), data.binary), last, output).is_ok() {
                    self.chunks += &text;
                    self.sent.extend(
                        last.then(|| message(std::mem::take(&mut self.chunks), data.binary)),
                    );
                }
            }
            Step::Ping(payload) => _ = connection.ping(payload, output),
            Step::Close(code, reason) => {
                _ = connection.close(CloseCode::new(code % 5100), reason, output, *now)
            }
            Step::Fail(code, reason) => {
                _ = connection.fail(CloseCode::new(code % 5100), reason, output)
            }
            Step::Deliver(len) => self.deliver(len.into(), other),
            Step::Wait(millis) => {
                *now = *now + Duration::from_millis(millis.into());
                connection.tick(output, *now);
                self.host.feed(&[]);
                assert!(
                    self.host.connection.deadline().is_none_or(|deadline| deadline > self.host.now)
                );
            }
            Step::Streaming(streaming) => connection.set_streaming(streaming),
            Step::Move => {
                if let Ok(saved) = connection.suspend(*now) {
                    *connection = Connection::resume(&saved, connection.config(), *now).unwrap();
                }
            }
            Step::Abort => connection.abort("as asked"),
        }
    }

    fn deliver(&mut self, len: usize, other: &mut Self) {
        let Host { connection, output, now, .. } = &mut self.host;
        self.wire.extend(output.drain(..len.min(output.len())));
        connection.wrote(self.wire.len() - self.delivered, output, *now);
        other.host.feed(&self.wire[std::mem::replace(&mut self.delivered, self.wire.len())..]);
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(bool, Step<'_>)>)| {
    let extensions = [
        None,
        Some("permessage-deflate"),
        Some("permessage-deflate; server_no_context_takeover; client_max_window_bits=9"),
        Some("permessage-deflate; client_no_context_takeover; server_max_window_bits=8"),
    ];
    let mut ends = [Role::Server, Role::Client].map(|role| {
        let host = Host::open(role, extensions[usize::from(input.0 % 4)]);
        End { host, wire: Vec::new(), delivered: 0, sent: Vec::new(), chunks: String::new() }
    });
    let [server, client] = &mut ends;
    for (side, step) in &input.1 {
        if *side { server.step(step, client) } else { client.step(step, server) }
    }
    for _ in 0..3 {
        server.deliver(usize::MAX, client);
        client.deliver(usize::MAX, server);
    }
    for (from, to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
        check_framing(&[&from.wire[..], &from.host.output].concat(), from.host.connection.role());
        let mut sent = from.sent.iter();
        for event in &to.host.events {
            match event {
                Event::Message(message) => assert_eq!(Some(message), sent.next()),
                Event::Closed(closed) => {
                    assert!(!matches!(closed.cause(), Cause::Violation(_)), "{closed}")
                }
                _ => {}
            }
        }
        let cut_short = matches!(to.host.events.last(), Some(Event::Closed(it)) if !it.is_clean());
        assert!(cut_short || sent.next().is_none());
    }
});
