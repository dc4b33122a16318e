//! Whatever is offered, the answer is one that a client can run, and both ends understand each other.
#![no_main]

use keelws::handshake::{Agreement, Reply, Request};
use keelws::{Compression, Connection, Event, Role, Time};
use keelws_fuzz::{Host, config, wire};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, ours, theirs, _], offer)) = data.split_first_chunk() else { return };
    let compression = Compression::new()
        .with_context_takeover(flags & 1 != 0)
        .with_peer_context_takeover(flags & 2 != 0)
        .with_window_bits(ours % 20)
        .with_peer_window_bits(theirs % 20);
    let headers = wire::REQUEST.lines().filter_map(|line| line.split_once(':'));
    let headers = headers.map(|(name, value)| (name, value.as_bytes()));
    let Ok(request) =
        Request::new("GET", "/", headers.chain([("Sec-WebSocket-Extensions", offer)]))
    else {
        return;
    };
    let settings = config().with_compression(Some(compression));
    let (response, agreement) = request.accept(&settings, &Reply::new()).unwrap();

    // The same text as an answer must not harm a client either.
    let client = || Agreement::new(Role::Client, &config()).unwrap();
    let _ = client().with_extensions(&String::from_utf8_lossy(offer));
    let Some(answer) = response.headers().get_str("Sec-WebSocket-Extensions") else { return };
    let offered = |name| String::from_utf8_lossy(offer).to_lowercase().contains(name);
    assert!(offered("permessage-deflate") && !answer.contains("server_max_window_bits=8"));
    assert!(offered("client_max_window_bits") || !answer.contains("client_max_window_bits"));

    let terms = [agreement, client().with_extensions(answer).unwrap()];
    let [mut from, mut to] = terms.map(|terms| Host::new(Connection::open(terms, Time::ZERO)));
    let message = wire::noise(600).repeat(2);
    for _ in 0..4 {
        from.connection.send(&message, &mut from.output).unwrap();
        to.feed(&std::mem::take(&mut from.output));
        assert_eq!(to.events.pop(), Some(Event::Message((&message).into())));
        std::mem::swap(&mut from, &mut to);
    }
});
