//! Any bytes, however split, get one well-formed answer or none.
#![no_main]

use keelws::{Connection, Event, Role, Time};
use keelws_fuzz::{Host, check_framing, config, whole_and_split};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, cuts @ ..], bytes)) = data.split_first_chunk::<4>() else { return };
    let config = config().with_max_http_body((flags & 1 != 0).then_some(100));
    let config = config.with_protocols(["chat"]).unwrap().with_protocol_required(flags & 2 != 0);
    let host =
        whole_and_split(|| Host::new(Connection::server(&config, Time::ZERO)), bytes, cuts, false);

    let output = host.output.strip_prefix(b"HTTP/1.1 100 Continue\r\n\r\n").unwrap_or(&host.output);
    if output.is_empty() {
        return assert_eq!(host.events.len(), 1);
    }
    let end = output.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4;
    let (head, rest) = (str::from_utf8(&output[..end]).unwrap(), &output[end..]);
    if head.starts_with("HTTP/1.1 101 ") {
        assert!(
            matches!(&host.events[0], Event::Request(it) if it.method() == "GET" && it.path().starts_with('/'))
        );
        check_framing(rest, Role::Server);
    } else {
        assert!(rest.is_empty() || head.contains(&format!("Content-Length: {}\r\n", rest.len())));
        assert!(host.events.len() <= 2);
    }
});
