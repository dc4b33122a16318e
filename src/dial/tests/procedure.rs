use super::script::{OPEN, Script, dialer, request, response};
use crate::Time;
use crate::dial::{Dialer, Fault, Network, Proxy, RedirectError, Step};
use std::io::ErrorKind;
use std::time::Duration;

const TUNNEL: &[u8] = b"HTTP/1.0 200 OK\r\n\r\n";
const SOCKS_TUNNEL: &[u8] = b"\x05\0\x05\0\0\x01\0\0\0\0\0\0";

fn through(proxy: &str) -> Dialer {
    dialer().with_proxy(Proxy::new(proxy).unwrap())
}

fn moved(status: u16, location: &str) -> Vec<u8> {
    response(status, &format!("Location: {location}\r\n"))
}

#[test]
fn each_kind_of_proxy_takes_its_steps() {
    for (proxy, reply, steps) in [
        ("http://p.test:8", TUNNEL, "resolve, connect [::1]:8, proxy"),
        ("https://p.test", TUNNEL, "resolve, connect [::1]:443, tls p.test, proxy"),
        ("socks5h://127.0.0.1", SOCKS_TUNNEL, "connect 127.0.0.1:1080, proxy, proxy"),
        ("socks5://127.0.0.1", SOCKS_TUNNEL, "resolve, connect 127.0.0.1:1080, proxy, proxy"),
    ] {
        for (url, last) in [("ws://s.test", "handshake"), ("wss://s.test", "tls s.test, handshake")]
        {
            let script = Script::new(&[&[reply, OPEN].concat()]);
            script.dial(&through(proxy), &request(url)).unwrap();
            assert_eq!(script.steps.take().join(", "), format!("{steps}, {last}"));
            let named = script.to_proxies.take().windows(6).any(|it| it == b"s.test");
            assert_eq!(named, !proxy.starts_with("socks5:"));
        }
    }
}

#[test]
fn the_proxy_and_the_server_never_see_what_is_meant_for_the_other() {
    let script = Script::new(&[&[TUNNEL, OPEN].concat()]);
    let request = request("ws://s:s@s.test/secret").with_header("Cookie", "c").unwrap();
    script.dial(&through("p:p@p.test"), &request).unwrap();
    assert_eq!(
        script.to_proxies.take(),
        b"CONNECT s.test:80 HTTP/1.1\r\nHost: s.test:80\r\nProxy-Authorization: Basic cDpw\r\n\r\n"
    );
    let sent = &script.to_servers.take()[0];
    assert!(sent.contains("\nAuthorization: Basic czpz\r\nCookie: c") && !sent.contains("cDpw"));
}

#[test]
fn one_deadline_covers_every_step_and_the_error_names_the_one_that_it_cut() {
    let (proxy, server) = ("proxy https://p.test:443", "s.test:443");
    let hop = [
        (Step::Resolve, proxy),
        (Step::Connect, proxy),
        (Step::Tls, proxy),
        (Step::Proxy, proxy),
        (Step::Tls, server),
        (Step::Handshake, server),
    ];
    for (done, culprit) in (0..).zip(hop.repeat(2)) {
        let script =
            Script::new(&[&[TUNNEL, &moved(302, "/b")].concat(), &[TUNNEL, OPEN].concat()])
                .with_latency(Duration::from_millis(10_000 / (done + 1) + 1));
        let dialer = through("https://p.test").with_max_redirects(1);
        let error = script.dial(&dialer, &request("wss://s.test")).unwrap_err();
        assert_eq!((error.step(), error.peer()), culprit);
        assert!(matches!(error.fault(), Fault::Io(it) if it.kind() == ErrorKind::TimedOut));
        assert!(error.is_transient() && script.now().as_millis() < 10_020, "{error}");
    }
}

#[test]
fn an_error_says_what_happened_and_holds_no_password() {
    let (http, socks) = ("http://u:hunter2@p.test:8", "socks5h://u:hunter2@p.test:8");
    let refusal = [TUNNEL, &response(401, "")].concat();
    for (proxy, replies, transient, text) in [
        (http, &[][..], true, "cannot connect to proxy http://p.test:8: connection refused"),
        (http, &[&b""[..]], true, "proxy http://p.test:8 opened no tunnel: timed out"),
        (
            http,
            &[&response(407, "")],
            false,
            "p.test:8 opened no tunnel: answered with HTTP status 407",
        ),
        (http, &[&response(502, "")], true, "status 502"),
        (
            http,
            &[&refusal],
            false,
            "s.test:80: the handshake failed: answered with HTTP status 401",
        ),
        (http, &[TUNNEL], true, "s.test:80: the handshake failed: timed out"),
        (socks, &[b"\x05\x02\x01\x01"], false, "were not accepted"),
        (socks, &[b"\x05\0\x05\x02"], false, "its rules forbid"),
        (socks, &[b"\x05\0\x05\x05"], true, "the connection was refused"),
    ] {
        let (dialer, request) = (through(proxy), request("ws://u:hunter2@s.test"));
        let error = Script::new(replies).dial(&dialer, &request).unwrap_err();
        assert!(error.to_string().contains(text), "{error}");
        assert_eq!(error.is_transient(), transient, "{error}");
        let all = format!("{error} {error:?} {dialer:?} {request:?}");
        assert!(!all.contains("hunter2") && !all.contains("104, 117"), "{all}");
    }
    let nowhere = Dialer::new().with_resolver(|_, _| Ok(Vec::new()));
    let error = Script::new(&[]).dial(&nowhere, &request("ws://s.test")).unwrap_err();
    assert_eq!(error.to_string(), "cannot resolve s.test:80: the host has no address");
}

#[test]
fn a_socks_proxy_that_cannot_reach_one_address_is_asked_for_the_next() {
    for (first, elapsed) in [(&b"\x05\0\x05\x03"[..], 0), (b"\x05\0", 5000)] {
        let script = Script::new(&[first, &[SOCKS_TUNNEL, OPEN].concat()]);
        script.dial(&through("socks5://127.0.0.1"), &request("ws://s.test")).unwrap();
        assert!(script.to_proxies.take().ends_with(b"\x01\x7f\0\0\x01\0\x50"));
        assert_eq!(script.now(), Time::from_millis(elapsed));
    }
}

#[test]
fn five_statuses_are_followed_and_only_when_asked() {
    for status in 300..310 {
        for limit in [0, 1] {
            let script = Script::new(&[&moved(status, "/b"), OPEN]);
            let outcome =
                script.dial(&dialer().with_max_redirects(limit), &request("ws://s.test/a"));
            if limit == 1 && [301, 302, 303, 307, 308].contains(&status) {
                outcome.unwrap();
                assert!(script.to_servers.take()[1].starts_with("GET /b "));
            } else {
                let error = outcome.unwrap_err();
                assert_eq!(
                    (error.step(), error.response().unwrap().status()),
                    (Step::Handshake, status)
                );
            }
        }
    }
}

#[test]
fn a_redirect_that_cannot_be_followed_is_a_final_error() {
    for (reply, why, requests) in [
        (moved(302, "/"), RedirectError::Limit(3), 4),
        (moved(302, "ws://s.test"), RedirectError::Insecure, 1),
        (response(302, ""), RedirectError::Location, 1),
        (moved(302, "/a\r\nLocation: /b"), RedirectError::Location, 1),
    ] {
        let script = Script::new(&[&reply[..]; 9]);
        let error =
            script.dial(&dialer().with_max_redirects(3), &request("wss://s.test")).unwrap_err();
        assert!(matches!(error.fault(), Fault::Redirect(it, _) if *it == why), "{error}");
        assert_eq!((script.to_servers.take().len(), error.is_transient()), (requests, false));
    }
}

#[test]
fn the_proxy_is_chosen_anew_after_a_redirect() {
    let variables = |name: &str| match name {
        "http_proxy" => Some("127.0.0.1:8".into()),
        "https_proxy" => Some("socks4://u:hunter2@p.test".into()),
        "no_proxy" => Some("near.test".into()),
        _ => None,
    };
    let script = Script::new(&[
        &moved(307, "//far.test"),
        &[TUNNEL, &moved(307, "wss://far.test")].concat(),
    ]);
    let dialer = dialer().with_proxy_variables(variables).with_max_redirects(2);
    let error = script.dial(&dialer, &request("ws://near.test")).unwrap_err();
    assert_eq!(
        script.steps.take().join(", "),
        "resolve, connect [::1]:80, handshake, connect 127.0.0.1:8, proxy, handshake"
    );
    assert!(
        error.to_string().starts_with("cannot connect to proxy $https_proxy: invalid proxy URL")
    );
    assert!(!format!("{error:?} {dialer:?}").contains("hunter2") && !error.is_transient());
}

#[test]
fn the_body_of_a_redirect_is_not_waited_for() {
    let script = Script::new(&[b"HTTP/1.1 302 X\r\nLocation: /b\r\n\r\nand no end", OPEN]);
    script.dial(&dialer().with_max_redirects(1), &request("ws://s.test")).unwrap();
    assert_eq!(script.now(), Time::ZERO);
}
