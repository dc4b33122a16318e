//! The benchmark's contestant that calls the engine from Rust. C calls it once for each read, and
//! it does what `keelws.c` does, with the engine inlined.

use bytes::Buf;
use keelws::handshake::Agreement;
use keelws::{Config, Connection, Event, Input, Role, SendQueue, Time};

pub struct Native(Connection, SendQueue);

/// Takes bytes as a socket's `write` would.
type Write = extern "C" fn(data: *const u8, len: usize);

#[unsafe(no_mangle)]
extern "C" fn native_new() -> Box<Native> {
    let agreement =
        Agreement::new(Role::Server, &Config::new()).expect("a server needs no entropy");
    Box::new(Native(Connection::open(agreement, Time::ZERO), SendQueue::new()))
}

#[unsafe(no_mangle)]
extern "C" fn native_free(_: Box<Native>) {}

#[unsafe(no_mangle)]
unsafe extern "C" fn native_echo(native: &mut Native, data: *mut u8, len: usize, write: Write) {
    let Native(connection, output) = native;
    // SAFETY: the benchmark passes its read buffer.
    let mut input = Input::new(unsafe { std::slice::from_raw_parts_mut(data, len) });
    while let Some(event) = connection.receive(&mut input, output, Time::ZERO) {
        if let Event::Message(message) = event {
            connection.send(message, output).expect("the connection is open");
        }
    }
    while let chunk @ [_, ..] = output.chunk() {
        let len = chunk.len();
        write(chunk.as_ptr(), len);
        output.advance(len);
        connection.wrote(len, output, Time::ZERO);
    }
}
