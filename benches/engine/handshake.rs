//! From a browser's request to the 101 and a connection. fastwebsockets leaves this to hyper.

use crate::memory::{Memory, Record};
use crate::{Bench, wire};
use futures_util::FutureExt;
use keelws::handshake::{Origins, Reply};
use keelws::{Config, Connection, Event, Input, Time};
use std::hint::black_box;

pub fn run(bench: &mut Bench) {
    let request = wire::request_with(
        "Pragma: no-cache\r\nCache-Control: no-cache\r\nOrigin: https://example.com\r\n\
        User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0.0.0 Safari/537.36\r\n\
        Accept-Encoding: gzip, deflate, br\r\nAccept-Language: en-US,en;q=0.9\r\n\
        Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits",
    );
    // No peer checks the origin.
    let config = Config::new().with_origins(Origins::any());
    let (mut buffer, mut output) = (Vec::new(), Vec::new());
    let mut keelws = |mut memory: Memory| {
        memory.next(usize::MAX).clone_into(&mut buffer);
        output.clear();
        let mut connection = Connection::server(&config, Time::ZERO);
        let event = connection.receive(&mut Input::new(&mut buffer), &mut output, Time::ZERO);
        let Some(Event::Request(request)) = event else { panic!("no request") };
        connection.accept(&request, &Reply::new(), &mut output, Time::ZERO).unwrap();
        memory.put(&output);
    };
    let mut tungstenite = |memory| {
        let small = tungstenite::protocol::WebSocketConfig::default().read_buffer_size(1024);
        drop(black_box(tungstenite::accept_with_config(memory, Some(small)).ok().unwrap()));
    };
    let builder = tokio_websockets::ServerBuilder::new();
    let mut tokio_websockets =
        |memory| drop(black_box(builder.accept(memory).now_or_never().unwrap().unwrap()));
    let mut sockudo = |mut memory: Memory| {
        use sockudo_ws::{handshake, protocol};
        let key = handshake::generate_accept_key(
            handshake::parse_request(memory.next(usize::MAX)).unwrap().unwrap().0.key,
        );
        memory.put(&handshake::build_response(&key, None, None));
        black_box(protocol::Protocol::new(protocol::Role::Server, 16 << 20, 16 << 20));
    };

    let bytes = request.as_bytes().into();
    let libraries: [(&str, &mut dyn FnMut(Memory)); 4] = [
        ("keelws", &mut keelws),
        ("tungstenite", &mut tungstenite),
        ("tokio-websockets", &mut tokio_websockets),
        ("sockudo-ws", &mut sockudo),
    ];
    let mut prepared = libraries.map(|(name, accept)| {
        let (record, bytes) = (Record::new(Some(Vec::new()).into()), &bytes);
        accept(Memory::new(bytes, &record));
        assert!(
            String::from_utf8(record.take().unwrap())
                .unwrap()
                .contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
        );
        (name, move || accept(Memory::new(bytes, &record)))
    });
    bench.group("handshake", 1, &mut prepared.each_mut().map(|(name, work)| (*name, work as _)));
}
