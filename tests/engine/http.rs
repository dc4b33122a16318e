//! What HTTP asks of either role around the handshake.

use crate::handshake::{ACCEPTED, answer, client, server, status};
use crate::pair::{End, each_way};
use crate::wire::{REQUEST, request_with};
use keelws::handshake::{HandshakeError, Request, Response};
use keelws::{Cause, Config, Connection, Output, Time, Transport};

const JSON: &str = r#"{"error":"expired"}"#;

fn unauthorized(rest: &str) -> String {
    format!("HTTP/1.1 401 Unauthorized\r\n{rest}")
}

#[track_caller]
fn refusal_body(end: &End) -> &str {
    assert_eq!(end.ending(), (1006, Cause::Handshake(HandshakeError::Refused(401))));
    assert_eq!(end.transport(), Transport::Drop);
    str::from_utf8(end.closed().response().unwrap().body()).unwrap()
}

#[test]
fn a_client_has_the_body_of_a_refusal_as_soon_as_its_framing_ends() {
    let chunks = "9;a=b\r\n{\"error\":\r\nA\r\n\"expired\"}\r\n0\r\nX: y\r\n\r\n";
    for (rest, body) in [
        (format!("Content-Length: 19\r\n\r\n{JSON}more"), JSON),
        (format!("Content-Length: 19, 19\r\n\r\n{JSON}"), JSON),
        (format!("Transfer-Encoding: Chunked\r\n\r\n{chunks}"), JSON),
        (format!("Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}"), JSON),
        ("Content-Length: 0\r\n\r\n".into(), ""),
        // Bad framing ends the body where it is.
        ("Content-Length: 1, 2\r\n\r\nab".into(), ""),
        ("Content-Length: -1\r\n\r\nab".into(), ""),
        ("Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\nzz\r\n".into(), "ab"),
        ("Transfer-Encoding: chunked\r\n\r\n2\r\nabc\r\n".into(), "ab"),
        (format!("Transfer-Encoding: chunked\r\n\r\n1;{}", "x".repeat(2000)), ""),
    ] {
        each_way(client, unauthorized(&rest).as_bytes(), |end| {
            assert_eq!(refusal_body(end), body, "{rest}");
        });
    }
    for bodiless in [204, 304] {
        let head = format!("HTTP/1.1 {bodiless} \r\nContent-Length: 5\r\n\r\n");
        assert_eq!(client().feed(head.as_bytes()).closed().response().unwrap().status(), bodiless);
    }
}

#[test]
fn whatever_cuts_a_body_short_the_client_reports_the_refusal_with_what_came() {
    let endings: [fn(&mut End); 3] = [
        |end| end.connection.receive_eof(),
        |end| end.connection.abort("reset"),
        |end| _ = end.tick(1_000),
    ];
    for head in ["\r\n", "Content-Length: 99\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\nff\r\n"] {
        for ending in endings {
            each_way(client, unauthorized(&format!("{head}{JSON}")).as_bytes(), |end| {
                assert!(end.tick(999).events.is_empty());
                ending(end);
                assert_eq!(refusal_body(end.feed(&[])), JSON);
            });
        }
    }
}

#[test]
fn a_body_has_one_second_from_its_head_but_never_outlasts_the_handshake_timeout() {
    for (head_at, due) in [(0, 1_000), (5_000, 6_000), (9_500, 10_000)] {
        let mut end = client();
        end.tick(head_at).feed(unauthorized("\r\na").as_bytes());
        assert_eq!(end.connection.deadline(), Some(Time::from_millis(due)));
        assert!(end.tick(due - 1).feed(b"b").events.is_empty());
        assert_eq!(refusal_body(end.tick(due)), "ab");
    }
}

#[test]
fn an_endless_body_is_cut_at_the_limit() {
    let (limit, flood) = (Config::new().max_handshake(), "x".repeat(40_000));
    for rest in [
        format!("\r\n{flood}"),
        format!("Content-Length: 18446744073709551615\r\n\r\n{flood}"),
        format!("Transfer-Encoding: chunked\r\n\r\n{}", "3\r\nxxx\r\n".repeat(12_000)),
    ] {
        each_way(client, unauthorized(&rest).as_bytes(), |end| {
            assert_eq!(refusal_body(end), &flood[..limit]);
        });
    }
}

#[test]
fn the_error_for_a_redirect_says_where_to_in_printable_text() {
    let mut end = client();
    end.feed("HTTP/1.1 307 \r\nLocation: wss://b/\u{9b}\r\nContent-Length: 0\r\n\r\n".as_bytes());
    assert_eq!(
        end.closed().to_string(),
        r#"the handshake failed: answered with HTTP status 307, a redirect to "wss://b/\xc2\x9b""#
    );
}

#[test]
fn a_client_unfolds_a_header_and_a_server_refuses_one() {
    let folded = ACCEPTED
        .replace("Connection: Upgrade", "X: a \r\n\t b\r\nConnection: keep-alive,\r\n Upgrade")
        .replace("Accept: ", "Accept:\r\n ");
    each_way(client, folded.as_bytes(), |end| {
        let [keelws::Event::Open(response)] = &end.events[..] else { panic!("{:?}", end.events) };
        assert_eq!(response.headers().get_str("X"), Some("a b"));
    });
    assert_eq!(status(&Config::new(), request_with("X: a\r\n b")), 400);
}

#[test]
fn a_client_takes_a_space_before_a_colon_and_a_server_refuses_one() {
    let line = "\r\nX-Served-By : edge\r\nConnection\t:";
    each_way(client, ACCEPTED.replace("\r\nConnection:", line).as_bytes(), |end| {
        let [keelws::Event::Open(response)] = &end.events[..] else { panic!("{:?}", end.events) };
        assert_eq!(response.headers().get_str("X-Served-By"), Some("edge"));
    });
    let refusal = unauthorized("Content-Length : 2\r\n\r\nno");
    each_way(client, refusal.as_bytes(), |end| assert_eq!(refusal_body(end), "no"));
    let redirect = b"HTTP/1.1 302 \r\nLocation : /new\r\nContent-Length: 0\r\n\r\n";
    each_way(client, redirect, |end| assert!(end.closed().reason().contains("/new")));
    assert_eq!(status(&Config::new(), request_with("X-Served-By : edge")), 400);
}

#[test]
fn cookies_in_several_fields_are_joined_however_the_request_comes() {
    let fields =
        [("cookie", ""), ("Cookie", "a=1"), ("X", "y"), ("X", "z"), ("COOKIE", "b=2; c=3")];
    let check = |request: &Request| {
        assert!(request.headers().get_all("Cookie").eq([b"a=1; b=2; c=3"]), "{request:?}");
        assert!(request.headers().get_all("X").eq([b"y", b"z"]));
    };
    check(&Request::extended_connect("https://a/", fields).unwrap());
    check(&Request::new("GET", "/", fields).unwrap());
    let nothing_hidden = Request::new("GET", "/", [("Cookie", "a=1"), ("Cookie", "")]).unwrap();
    assert_eq!(nothing_hidden.headers().get_all("Cookie").count(), 2);
    let lines = fields.map(|(name, value)| format!("{name}: {value}")).join("\r\n");
    each_way(
        || server(&Config::new()),
        request_with(&lines).as_bytes(),
        |end| {
            let keelws::Event::Request(request) = &end.events[0] else { panic!() };
            check(request);
        },
    );
}

#[test]
fn the_answer_and_the_reason_name_a_wrong_scheme_or_a_proxy_that_cannot_upgrade() {
    use HandshakeError::{Malformed, NotUpgrade};
    let stripped = REQUEST.replace("Upgrade: websocket\r\n", "").replace(": Upgrade", ": close");
    for (request, error, named) in [
        (REQUEST.replace("1.1", "1.0"), Malformed, "proxy_http_version 1.1"),
        (stripped.replace("1.1", "1.0"), NotUpgrade, "proxy_http_version 1.1"),
        (stripped.clone(), NotUpgrade, "proxy_set_header"),
        ("\x16".into(), Malformed, "wss:// was used for a port that serves ws://"),
    ] {
        assert!(answer(&Config::new(), &request).contains(named), "{request}");
        let mut end = server(&Config::new());
        let closed = end.feed(request.as_bytes()).closed();
        assert_eq!(closed.cause(), Cause::Handshake(error));
        assert!(closed.to_string().contains(named), "{closed}");
    }
    assert!(!answer(&Config::new(), "GET / HTTP/1.0\r\n\r\n").contains("nginx"));
    assert!(!answer(&Config::new(), "GET / HTTP/1.1\r\n\x16\r\n\r\n").contains("TLS"));
    each_way(client, b"\x15\x03\x03\0\x02\x02\x32", |end| {
        assert_eq!(end.closed().cause(), Cause::Handshake(Malformed));
        assert!(end.closed().reason().contains("ws:// was used for a port that serves wss://"));
    });
}

#[test]
fn a_request_without_upgrade_is_plain_http_even_with_a_key() {
    let mut end = server(&Config::new().with_max_http_body(Some(0)));
    end.feed(REQUEST.replace("Upgrade: websocket\r\n", "").as_bytes());
    assert!(matches!(end.events[..], [keelws::Event::Http(_)]), "{:?}", end.events);
}

#[test]
fn a_host_must_be_an_authority_wherever_it_stands() {
    let serving_http = Config::new().with_max_http_body(Some(0));
    let version = [("Sec-WebSocket-Version", "13")];
    let tunnel = |host| Request::extended_connect(&format!("https://{host}/"), version).unwrap();
    for good in ["a", "A_b.c.:80", "a:", "1.2.3.4:65535", "[::1]", "[fe80::1%25en0]:1", "%C3%A9"] {
        assert_eq!(status(&Config::new(), REQUEST.replace("example.com", good)), 101, "{good}");
        assert_eq!(tunnel(good).check(&Config::new()), Ok(()));
    }
    for bad in ["a b", ":80", "u@a", "a:b", "a:+1", "a:65536", "::1", "[::1", "[a]", "é", "a%"] {
        for request in [
            REQUEST.replace("example.com", bad),
            REQUEST.replace("/chat", &format!("http://{bad}/chat")),
            format!("GET / HTTP/1.1\r\nHost: {bad}\r\n\r\n"),
            format!("GET / HTTP/1.0\r\nHost: {bad}\r\n\r\n"),
        ] {
            let statuses = [&Config::new(), &serving_http].map(|config| status(config, &request));
            assert_eq!(statuses, [400; 2], "{request}");
        }
        assert_eq!(tunnel(bad).check(&Config::new()), Err(HandshakeError::Host));
    }
    assert_eq!(status(&Config::new(), REQUEST.replace("example.com", "a/b")), 400);
    assert_eq!(status(&serving_http, "GET / HTTP/1.0\r\nHost: a\r\nHost: a\r\n\r\n"), 400);
    assert_eq!(server(&serving_http).feed(b"GET / HTTP/1.0\r\n\r\n").events.len(), 1);
}

#[test]
fn the_host_header_may_be_empty_but_the_host_of_a_url_may_not() {
    let (config, empty) = (Config::new(), REQUEST.replace("example.com", ""));
    assert_eq!(status(&config, &empty), 101);
    let serving_http = Config::new().with_max_http_body(Some(0));
    for version in ["1.0", "1.1"] {
        let request = format!("GET / HTTP/{version}\r\nHost:\r\n\r\n");
        assert_eq!(status(&config, &request), 426);
        assert!(matches!(
            server(&serving_http).feed(request.as_bytes()).events[..],
            [keelws::Event::Http(_)]
        ));
    }
    for origin in ["https://example.com", "https://", "file://", "null"] {
        let request = request_with(&format!("Origin: {origin}"));
        assert_eq!(status(&config, request.replace("Host: example.com", "Host:")), 403, "{origin}");
    }
    assert_eq!(status(&config, REQUEST.replace("/chat", "http:///chat")), 400);
    let tunnel = Request::extended_connect("https:///", [("Sec-WebSocket-Version", "13")]);
    assert_eq!(tunnel.unwrap().check(&config), Err(HandshakeError::Host));
}

#[test]
fn an_upgrade_that_expects_a_100_gets_it_before_the_101() {
    let request = request_with("Expect: 100-Continue");
    let expected = format!("HTTP/1.1 100 Continue\r\n\r\n{ACCEPTED}");
    assert_eq!(answer(&Config::new(), &request), expected);
    assert_eq!(status(&Config::new(), request.replace(": 13", ": 8")), 426);
}

#[test]
fn a_refused_origin_is_named_beside_the_host_as_plain_text() {
    let text = answer(&Config::new(), request_with("Origin: https://<b>\"\té"));
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("Content-Type: text/plain") && head.contains("nosniff"), "{head}");
    let named = r#"Origin "https://<b>\"\t\xc3\xa9", Host "example.com""#;
    assert_eq!(body, format!("this Origin is not allowed: {named}\n"));
    let long = request_with(&format!("Origin: {}", "o".repeat(30_000)));
    assert!(answer(&Config::new(), long).len() < 1000);
}

struct Calendar(Vec<u8>, Option<u64>);

impl Output for Calendar {
    fn buffer(&mut self, _: usize) -> &mut Vec<u8> {
        &mut self.0
    }

    fn unsent(&self) -> usize {
        self.0.len()
    }

    fn unix_time(&self) -> Option<u64> {
        self.1
    }
}

fn dates(response: &Response, unix_time: Option<u64>) -> Vec<String> {
    let mut output = Calendar(Vec::new(), unix_time);
    Connection::server(&Config::new(), Time::ZERO).respond(response, &mut output);
    let text = String::from_utf8(output.0).unwrap();
    text.lines().filter_map(|line| line.strip_prefix("Date: ")).map(Into::into).collect()
}

#[test]
fn an_answer_has_the_date_that_the_host_supplies() {
    let ok = Response::new(200);
    for (time, date) in [
        (0, "Thu, 01 Jan 1970 00:00:00 GMT"),
        (784_111_777, "Sun, 06 Nov 1994 08:49:37 GMT"),
        (951_868_799, "Tue, 29 Feb 2000 23:59:59 GMT"),
        (1_735_603_200, "Tue, 31 Dec 2024 00:00:00 GMT"),
        (4_107_542_400, "Mon, 01 Mar 2100 00:00:00 GMT"),
        (253_402_300_799, "Fri, 31 Dec 9999 23:59:59 GMT"),
    ] {
        assert_eq!(dates(&ok, Some(time)), [date]);
    }
    assert!(dates(&ok, None).is_empty() && dates(&ok, Some(u64::MAX)).is_empty());
    assert_eq!(dates(&ok.with_header("Date", "its own").unwrap(), Some(0)), ["its own"]);
}

#[test]
fn a_header_is_found_in_either_case_whatever_its_first_letter_and_length() {
    for (letter, len) in ('a'..='z').flat_map(|letter| (1..=70).map(move |len| (letter, len))) {
        let lower = letter.to_string().repeat(len);
        let upper = lower.to_ascii_uppercase();
        for (sent, asked) in [(&lower, &upper), (&upper, &lower)] {
            let mut end = server(&Config::new());
            end.feed(request_with(&format!("{sent}: 1")).as_bytes());
            let [keelws::Event::Request(parsed)] = &end.events[..] else { panic!("{sent}") };
            for request in [parsed, &Request::new("GET", "/", [(sent, "1")]).unwrap()] {
                assert_eq!(request.headers().get_str(asked), Some("1"), "{sent}");
                assert_eq!(request.headers().get(&format!("{asked}-")), None, "{sent}");
            }
        }
    }
}
