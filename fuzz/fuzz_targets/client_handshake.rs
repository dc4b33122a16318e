//! A client opens only on a 101 that answers its own offer, however the bytes are split.
#![no_main]

use keelws::handshake::ClientRequest;
use keelws::{Connection, Event, Role, Time};
use keelws_fuzz::{Host, check_framing, config, whole_and_split};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[_, cuts @ ..], bytes)) = data.split_first_chunk::<4>() else { return };
    let (request, config) =
        (ClientRequest::new("ws://h").unwrap(), config().with_protocols(["chat"]).unwrap());
    let make =
        || Host::new(Connection::client(&request, &config, &mut Vec::new(), Time::ZERO).unwrap());
    let host = whole_and_split(make, bytes, cuts, false);
    check_framing(&host.output, Role::Client);
    if let Event::Open(response) = &host.events[0] {
        // The accept value for a nonce of zeros.
        let accept = response.headers().get_str("Sec-WebSocket-Accept");
        assert_eq!((response.status(), accept), (101, Some("ICX+Yqv66kxgM0FcWaLWlFLwTAI=")));
        assert!(matches!(host.connection.protocol(), None | Some("chat")));
    } else {
        assert!(host.events.len() == 1 && host.output.is_empty());
    }
});
