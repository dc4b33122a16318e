use crate::dial::environment::Environment;

/// `variables` is `NAME=VALUE;…`. Returns the proxy's URL, or nothing.
fn chosen(variables: &str, host: &str, secure: bool) -> String {
    let environment = Environment::read(|name| {
        variables.split(';').find_map(|it| Some(it.strip_prefix(name)?.strip_prefix('=')?.into()))
    });
    let setting = environment.proxy_for(host, secure);
    setting.map(|(_, proxy)| proxy.as_ref().unwrap().to_string()).unwrap_or_default()
}

#[test]
fn the_scheme_and_the_letter_case_choose_the_variable() {
    let (a, b) = ("http://a:1080", "socks5h://b:1");
    for (variables, plain, secure) in [
        ("", "", ""),
        ("http_proxy=a", a, ""),
        ("HTTP_PROXY=a", "", ""),
        ("HTTPS_PROXY=a", "", a),
        ("https_proxy=a;HTTPS_PROXY=c", "", a),
        ("https_proxy=;HTTPS_PROXY=a", "", a),
        ("https_proxy=a;ALL_PROXY=socks5h://b:1/", b, a),
        ("all_proxy=a;ALL_PROXY=not a URL", a, a),
        ("ws_proxy=a;WS_PROXY=c;http_proxy=c", a, ""),
        ("ws_proxy=;WS_PROXY=a;http_proxy=c;all_proxy=socks5h://b:1", a, b),
        ("wss_proxy=a;WSS_PROXY=c;https_proxy=c", "", a),
        ("WSS_PROXY=a;https_proxy=c;all_proxy=socks5h://b:1", b, a),
        ("ws_proxy=a;wss_proxy=a;no_proxy=h", "", ""),
        ("all_proxy=a;NO_PROXY=h", "", ""),
        ("all_proxy=a;no_proxy=other;NO_PROXY=h", a, a),
    ] {
        let both = [false, true].map(|secure| chosen(variables, "h", secure));
        assert_eq!(both, [plain, secure], "{variables}");
    }
}

#[test]
fn no_proxy_matches_domains_addresses_and_ranges() {
    for (list, exempt, proxied) in [
        ("*", "a.test ::1", ""),
        ("a.test", "a.test A.Test. b.a.test", "ba.test a.test.b test"),
        (".A.test.", "a.test b.a.test", "ba.test"),
        (" x ,, a.test\tb.test,", "x a.test b.test", "c.test localhost"),
        ("*.a.test,*,a.test:80,.", "", "a.test b.a.test"),
        ("127.0.0.1,0.2", "127.0.0.1", "127.0.0.2 127.0.0.11 localhost ::1"),
        ("127.8.0.0/13", "127.8.0.0 127.15.255.255", "127.7.255.255 127.16.0.0"),
        ("0.0.0.0/0", "127.0.0.1", "::1 a.test"),
        ("127.0.0.1/33,127.0.0.1/x,127.0.0.1/", "", "127.0.0.1"),
        ("[::1]", "::1 0:0::1", "::2"),
        ("fd00::/9", "fd7f::1", "fd80::1 127.0.0.1"),
        ("::/0", "::1", "127.0.0.1"),
    ] {
        let direct = |host| chosen(&format!("all_proxy=p;no_proxy={list}"), host, false).is_empty();
        exempt.split_whitespace().for_each(|host| assert!(direct(host), "{host} in {list}"));
        proxied.split_whitespace().for_each(|host| assert!(!direct(host), "{host} in {list}"));
    }
}
