use crate::pair::{End, Pair, each_way};
use crate::wire::{REQUEST, masked, request_with};
use keelws::handshake::*;
use keelws::{Cause, Config, Connection, Event, Input, Time, Transport};

pub fn server(config: &Config) -> End {
    End::new(Connection::server(config, Time::ZERO))
}

/// The answer, which must not depend on how the request is split.
pub fn answer(config: &Config, request: impl AsRef<[u8]>) -> String {
    let whole = server(config).feed(request.as_ref()).written();
    each_way(|| server(config), request.as_ref(), |end| assert_eq!(end.written(), whole));
    String::from_utf8(whole).unwrap()
}

pub fn status(config: &Config, request: impl AsRef<[u8]>) -> u16 {
    answer(config, request)[9..12].parse().unwrap()
}

pub const ACCEPTED: &str = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\
    Connection: Upgrade\r\nSec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n";

#[test]
fn every_lawful_spelling_gets_the_answer_of_the_rfc() {
    let sixty: Vec<_> = (0..60).map(|number| format!("X-{number}: y")).collect();
    for request in [
        REQUEST.into(),
        REQUEST.replace(": Upgrade", ": keep-alive, Upgrade"),
        REQUEST.replace("Upgrade: websocket", "uPGRADE: \t WebSocket  "),
        REQUEST.replace("Connection: Upgrade", "Connection: keep-alive\r\nconnection: UPGRADE"),
        request_with(&format!("Cookie: {}", "c".repeat(9000))),
        request_with(&sixty.join("\r\n")),
        request_with("Sec-WebSocket-Extensions: x-unknown; a=\"b,c\", x-other"),
        request_with("Origin: https://EXAMPLE.com"),
    ] {
        assert_eq!(answer(&Config::new(), &request), ACCEPTED, "{request}");
    }
}

#[test]
fn a_bad_request_gets_its_status_and_a_body_that_names_the_cause() {
    for (request, status, named) in [
        ("GET / HTTP/1.1\r\nHost: a\r\n\r\n".into(), 426, "Upgrade: websocket"),
        (REQUEST.replace(": 13", ": 8"), 426, "must be 13"),
        (REQUEST.replace("dGhlIHNhbXBsZSBub25jZQ==", "c2hvcnQ="), 400, "16 bytes"),
        (request_with("Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ=="), 400, "one Sec-WebSocket-Key"),
        (request_with("Sec-WebSocket-Version: 13"), 400, "repeated"),
        (request_with("Content-Length: 5"), 400, "Content-Length"),
        (request_with("Origin: https://example.com.evil.example"), 403, "Origin"),
        (request_with("Origin: https://example.com:8443"), 403, "Origin"),
        (request_with("Origin: null"), 403, "Origin"),
        (request_with(&format!("Cookie: {}", "c".repeat(33_000))), 431, "too large"),
        (request_with(&["X: y"; 124].join("\r\n")), 431, "too many"),
        (REQUEST.replace("GET", "POST"), 405, "GET"),
        (REQUEST.replace("Host: example.com\r\n", ""), 400, "Host"),
        (REQUEST.replace("1.1", "1.0"), 400, "HTTP/1.1"),
        ("\x16\x03\x01\x02\x00".into(), 400, "HTTP/1.1"),
    ] {
        let answer = answer(&Config::new(), &request);
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        assert!(
            head.starts_with(&format!("HTTP/1.1 {status}")) && body.contains(named),
            "{answer}"
        );
        assert_eq!(head.contains("Sec-WebSocket-Version: 13"), status == 426);
    }
}

#[test]
fn the_limits_on_the_head_are_inclusive_and_frames_behind_it_do_not_count() {
    let config = Config::new().with_max_handshake(REQUEST.len()).with_max_headers(5);
    let bytes = [REQUEST.as_bytes(), &masked(0x82, &[7; 1000])].concat();
    each_way(|| server(&config), &bytes, |end| assert_eq!(end.messages(), [(&[7; 1000]).into()]));
    assert_eq!(status(&config.clone().with_max_handshake(REQUEST.len() - 1), REQUEST), 431);
    assert_eq!(status(&config.with_max_headers(4), REQUEST), 431);
}

#[test]
fn a_huge_head_that_trickles_in_takes_linear_time() {
    // In quadratic time this would parse 100 GB.
    let lines = vec!["X: yyyyyyyyyyyyyyy"; 25_000].join("\r\n");
    let config = Config::new().with_max_handshake(1 << 20).with_max_headers(30_000);
    assert_eq!(status(&config, request_with(&lines)), 101);
}

#[test]
fn the_request_shows_its_path_query_and_raw_headers() {
    let text = request_with("X-Raw: ~").replace("/chat", "http://host/a?b");
    let bytes: Vec<u8> = text.bytes().map(|byte| if byte == b'~' { 0xff } else { byte }).collect();
    let mut end = server(&Config::new());
    let Event::Request(request) = &end.feed(&bytes).events[0] else { panic!() };
    assert_eq!((request.path(), request.query(), request.host()), ("/a", Some("b"), Some("host")));
    assert_eq!(request.headers().get("x-raw"), Some(&[0xff][..]));
}

#[test]
fn the_clients_first_subprotocol_that_the_server_speaks_is_agreed() {
    let with = |names: &[&str]| Config::new().with_protocols(names.iter().copied()).unwrap();
    let pair = Pair::new(&with(&["x", "b", "a"]), &with(&["a", "b"]));
    assert_eq!(
        [pair.client.connection.protocol(), pair.server.connection.protocol()],
        [Some("b"); 2]
    );
    assert!(Pair::new(&with(&["x"]), &with(&["a"])).client.connection.is_open());
    let refused = Pair::new(&with(&["x"]), &with(&["a"]).with_protocol_required(true));
    assert_eq!(refused.client.closed().response().unwrap().status(), 400);
}

fn undecided() -> (End, Box<Request>) {
    let (mut end, mut bytes) = (server(&Config::new()), REQUEST.as_bytes().to_vec());
    let event = end.connection.receive(&mut Input::new(&mut bytes), &mut end.output, end.now);
    let Some(Event::Request(request)) = event else { panic!() };
    (end, request)
}

#[test]
fn a_late_accept_adds_its_headers_and_delivers_what_came_meanwhile() {
    let (mut end, request) = undecided();
    assert!(end.feed(&masked(0x81, b"early")).events.is_empty());
    let mut reply = Reply::new();
    reply.add_header("Set-Cookie", "a=b").unwrap();
    end.connection.accept(&request, &reply, &mut end.output, end.now).unwrap();
    assert!(end.written().ends_with(b"Set-Cookie: a=b\r\n\r\n"));
    assert_eq!(end.feed(&[]).messages(), ["early".into()]);
}

#[test]
fn a_refusal_has_any_status_and_lingers() {
    let (mut end, _) = undecided();
    end.connection.respond(&Response::new(418).with_body("tea"), &mut end.output);
    assert_eq!(end.feed(b"more").closed().cause(), Cause::Handshake(HandshakeError::Refused(418)));
    assert_eq!(
        end.written(),
        b"HTTP/1.1 418 \r\nConnection: close\r\nContent-Length: 3\r\n\r\ntea"
    );
    assert_eq!(end.transport(), Transport::HalfClose);
}

#[test]
fn a_plain_request_has_a_bounded_body_and_clear_framing() {
    let config = Config::new().with_max_http_body(Some(5));
    let post = |lines: &str| format!("POST /hook HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\nhello");
    each_way(
        || server(&config),
        post("Content-Length: 5").as_bytes(),
        |end| {
            assert!(
                matches!(&end.events[..], [Event::Http(request)] if request.body() == b"hello")
            );
        },
    );
    for (lines, expected) in [
        ("Content-Length: 6", 413),
        ("Content-Length: 5\r\nContent-Length: 5", 400),
        ("Content-Length: +5", 400),
        ("Content-Length: 5\r\nTransfer-Encoding: chunked", 400),
        ("Transfer-Encoding: chunked", 411),
        ("Content-Length: 5\r\nExpect: 100-continue", 100),
    ] {
        assert_eq!(status(&config, post(lines)), expected, "{lines}");
    }
}

#[test]
fn a_url_gives_the_target_and_a_port_only_when_it_is_not_the_default() {
    for (url, target, host) in [
        ("wss://h", "/", "h"),
        ("ws://h:9001?x", "/?x", "h:9001"),
        ("ws://[::1]:9001/", "/", "[::1]:9001"),
        ("ws://h:80/é", "/%C3%A9", "h"),
        ("wss://h:80", "/", "h:80"),
    ] {
        let offer = ClientRequest::new(url).unwrap().offer(&Config::new()).unwrap();
        assert_eq!((offer.target(), offer.headers().get_str("Host")), (target, Some(host)));
    }
}

#[test]
fn the_application_cannot_inject_a_line_break() {
    let request = ClientRequest::new("ws://h").unwrap();
    for bad in ["a\rb", "a\nb"] {
        assert!(ClientRequest::new(&format!("ws://h/{bad}")).is_err());
        assert!(request.clone().with_header("X", bad).is_err());
        assert!(request.clone().with_header(bad, "x").is_err());
        assert!(Config::new().with_protocols([bad]).is_err());
        assert!(Reply::new().add_header("X", bad).is_err());
        assert!(Reply::new().set_protocol(bad).is_err());
        assert!(Response::new(400).with_header("X", bad).is_err());
    }
}

/// Its key is that of the RFC's example.
pub fn client() -> End {
    let next = std::sync::atomic::AtomicUsize::new(0);
    let config = Config::new().with_entropy(move |bytes| {
        bytes.fill_with(|| {
            b"the sample nonce"[next.fetch_add(1, std::sync::atomic::Ordering::Relaxed) % 16]
        });
    });
    let request = ClientRequest::new("ws://example.com/chat").unwrap();
    let mut output = Vec::new();
    let connection = Connection::client(&request, &config, &mut output, Time::ZERO).unwrap();
    assert_eq!(output, REQUEST.as_bytes());
    End::new(connection)
}

#[test]
fn a_client_skips_interim_responses_and_keeps_frames_behind_the_101() {
    let bytes = [b"HTTP/1.1 103 Early Hints\r\n\r\n", ACCEPTED.as_bytes(), b"\x81\x02hi"].concat();
    each_way(client, &bytes, |end| assert_eq!(end.messages(), ["hi".into()]));
}

#[test]
fn a_client_fails_with_the_cause_and_keeps_the_response() {
    let with = |line: &str| ACCEPTED.replace("\r\n\r\n", &format!("\r\n{line}\r\n\r\n"));
    for (response, error) in [
        (ACCEPTED.replace("s3pP", "AAAA"), HandshakeError::Accept),
        (with("Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo="), HandshakeError::Accept),
        (with("Sec-WebSocket-Protocol: chat"), HandshakeError::Protocol),
        (with("Sec-WebSocket-Extensions: permessage-deflate"), HandshakeError::Extension),
        (ACCEPTED.replace("101", "301"), HandshakeError::Refused(301)),
        (ACCEPTED.replace("101", "401"), HandshakeError::Refused(401)),
    ] {
        each_way(client, response.as_bytes(), |end| {
            end.connection.receive_eof();
            assert_eq!(end.feed(&[]).ending(), (1006, Cause::Handshake(error)));
            assert!(end.closed().response().unwrap().headers().get("Upgrade").is_some());
            assert_eq!(end.transport(), Transport::Drop);
        });
    }
}
