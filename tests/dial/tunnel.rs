//! The negotiations with a proxy, on bytes.

use keelws::dial::{Proxy, ProxyError, Tunnel};

/// Feeds `reply` and more behind it in pieces of each size. Returns all that was sent.
fn negotiate(proxy: &str, host: &str, reply: &[u8]) -> Result<Vec<u8>, ProxyError> {
    let input = [reply, b"\r\n\r\nthe server's"].concat();
    let [whole, rest @ ..] = [input.len(), 1, 2, 7].map(|size| {
        let (mut output, mut taken) = (Vec::new(), 0);
        let mut tunnel = Tunnel::new(&Proxy::new(proxy).unwrap(), host, 443, &mut output)?;
        for piece in input.chunks(size) {
            assert!(taken + tunnel.wanted() <= reply.len(), "it would read past the reply");
            taken += tunnel.receive(piece, &mut output)?;
        }
        assert_eq!((taken, tunnel.wanted()), (reply.len(), 0));
        Ok(output)
    });
    assert!(rest.iter().all(|split| *split == whole));
    whole
}

#[test]
fn any_2xx_opens_the_tunnel_and_has_no_body() {
    for reply in [
        "HTTP/1.0 200 Connection established\r\n\r\n",
        "HTTP/1.1 200 OK\r\nX-Served-By : edge\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204\nVia: p\n\n",
    ] {
        assert_eq!(
            negotiate("a:b%40:@p", "::1", reply.as_bytes()).unwrap(),
            b"CONNECT [::1]:443 HTTP/1.1\r\nHost: [::1]:443\r\nProxy-Authorization: Basic YTpiQDo=\r\n\r\n"
        );
    }
}

#[test]
fn an_http_refusal_keeps_its_status_and_headers() {
    let reply = b"HTTP/1.0 407 No\r\nProxy-Authenticate: NTLM\r\n\r\n";
    let Err(ProxyError::Refused(response)) = negotiate("p", "h", reply) else { panic!() };
    assert_eq!(response.status(), 407);
    assert_eq!(response.headers().get_str("proxy-authenticate"), Some("NTLM"));
}

#[test]
fn a_proxy_that_takes_no_basic_login_is_said_to_want_what_it_offers() {
    let wants = |logins| format!(": it wants a login by {logins}, and only Basic is supported");
    for (offers, said) in [
        ("ntlm", wants("NTLM")),
        ("Negotiate\r\nProxy-Authenticate: NTLM", wants("NTLM or Negotiate")),
        (r#"Digest realm="a, Basic b", nonce="c""#, wants("Digest")),
        (r#"NTLM, Basic realm="a""#, String::new()),
    ] {
        let reply = format!("HTTP/1.1 407 No\r\nProxy-Authenticate: {offers}\r\n\r\n");
        let error = negotiate("u:p@p", "h", reply.as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), format!("answered with HTTP status 407{said}"));
    }
}

#[test]
fn an_endless_reply_is_cut_off() {
    for reply in [
        format!("HTTP/1.1 200 OK\r\nX: {}", "x".repeat(17_000)),
        format!("HTTP/1.1 200 OK\r\n{}\r\n", "X: x\r\n".repeat(129)),
        "HTTP/1.1 100 Continue\r\n\r\n".repeat(700),
        "\r\n".repeat(9000),
    ] {
        assert_eq!(negotiate("p", "h", reply.as_bytes()), Err(ProxyError::TooLarge));
    }
}

#[test]
fn a_socks_reply_is_read_to_its_end_and_no_further() {
    let (ipv6, longest) = ([&[4][..], &[9; 16]].concat(), [&[3, 255][..], &[b'a'; 255]].concat());
    let loopback = [&[4][..], &[0; 15], &[1]].concat();
    for bound in [&b"\x01\x7f\0\0\x01"[..], b"\x03\x00", b"\x03\x02ab", &longest, &ipv6] {
        for (host, address) in [
            ("h.test", &b"\x03\x06h.test"[..]),
            ("127.0.0.1", b"\x01\x7f\0\0\x01"),
            ("::1", &loopback),
        ] {
            let sent =
                negotiate("socks5h://p", host, &[b"\x05\0\x05\0\0", bound, b"\0\x09"].concat());
            assert_eq!(sent.unwrap(), [b"\x05\x01\0\x05\x01\0", address, b"\x01\xbb"].concat());
        }
    }
}

#[test]
fn a_socks_password_is_sent_only_when_asked_for() {
    let (proxy, done) = ("socks5h://u:p%40@p", &b"\x05\0\0\x01\0\0\0\0\0\0"[..]);
    assert_eq!(
        negotiate(proxy, "h", &[b"\x05\x02\x01\0", done].concat()).unwrap(),
        b"\x05\x02\0\x02\x01\x01u\x02p@\x05\x01\0\x03\x01h\x01\xbb"
    );
    assert!(!negotiate(proxy, "h", &[b"\x05\0", done].concat()).unwrap().contains(&b'@'));
}

#[test]
fn a_bad_reply_has_its_own_error() {
    for (proxy, reply, error) in [
        ("socks5://p", &b"\x05\xff"[..], ProxyError::Login),
        ("socks5://p", b"\x05\x02", ProxyError::Login),
        ("socks5://u:p@p", b"\x05\x02\x01\x01", ProxyError::Login),
        ("socks5://p", b"\x05\0\x05\x04", ProxyError::Socks(4)),
        ("socks5://p", b"\x05\x01", ProxyError::Malformed),
        ("socks5://p", b"\x05\0\x05\0\0\x02\0", ProxyError::Malformed),
        ("socks5://p", b"HTTP/1.1 400", ProxyError::Malformed),
        ("http://p", b"\x05\xff", ProxyError::Malformed),
    ] {
        assert_eq!(negotiate(proxy, "h", reply), Err(error));
    }
}

#[test]
fn a_host_cannot_smuggle_anything_into_the_request() {
    for host in ["", "h\r\nX: y", "a b", "u@h", "h:1", "[::1]", &"h".repeat(256)] {
        for proxy in ["http://p", "socks5h://p"] {
            assert_eq!(negotiate(proxy, host, b""), Err(ProxyError::Host));
        }
    }
}
