//! The URLs of servers and proxies, and where a `Location` leads.

use keelws::Config;
use keelws::dial::{Proxy, RedirectError, redirect};
use keelws::handshake::ClientRequest;

fn header(request: &ClientRequest, name: &str) -> Option<String> {
    let offer = request.offer(&Config::new()).unwrap();
    assert!(offer.headers().get_all(name).count() < 2);
    offer.headers().get_str(name).map(String::from)
}

fn url(request: &ClientRequest) -> String {
    let scheme = if request.is_secure() { "wss" } else { "ws" };
    let offer = request.offer(&Config::new()).unwrap();
    format!("{scheme}://{}{}", header(request, "Host").unwrap(), offer.target())
}

#[test]
fn http_means_ws_and_https_means_wss() {
    for (given, meant) in [("http://h:80/a", "ws://h/a"), ("HTTPS://u@h:443?a@b", "wss://h/?a@b")] {
        assert_eq!(url(&ClientRequest::new(given).unwrap()), meant);
    }
}

#[test]
fn a_user_and_password_are_decoded_once_and_become_basic_authorization() {
    for (credentials, encoded) in [
        ("a:b", "YTpi"),
        ("a", "YTo="),
        (":b", "OmI="),
        ("a:b%40%3a", "YTpiQDo="),
        ("a:b@:", "YTpiQDo="),
        ("a:%2540", "YTolNDA="),
        ("a:%+1%", "YTolKzEl"),
        ("%ff:%0d%0a", "/zoNCg=="),
    ] {
        let request = ClientRequest::new(&format!("ws://{credentials}@[::1]:9/")).unwrap();
        assert_eq!(header(&request, "Authorization").unwrap(), format!("Basic {encoded}"));
        assert_eq!(url(&request), "ws://[::1]:9/");
        let request = request.with_header("authorization", "Bearer 1").unwrap();
        assert_eq!(header(&request, "Authorization").unwrap(), "Bearer 1");
    }
    assert!(ClientRequest::new("ws://a%3Ab:c@h").is_err());
}

#[test]
fn debug_output_shows_no_credentials() {
    let request = ClientRequest::new("ws://a:hunter2@h").unwrap();
    let request = request.with_header("cookie", "hunter2").unwrap();
    let text = format!("{request:?} {:?}", request.offer(&Config::new()).unwrap());
    assert!(!text.contains("hunter2") && !text.contains("Basic"), "{text}");
}

#[test]
fn a_proxy_has_a_default_scheme_and_port_and_a_bad_one_is_not_quoted() {
    for (given, meant) in [
        ("p", "http://p:1080"),
        (" u:hunter2@p:3128/ ", "http://p:3128"),
        ("HTTPS://[::1]", "https://[::1]:443"),
        ("socks5h://a%3Ab:c@p", "socks5h://p:1080"),
    ] {
        assert_eq!(Proxy::new(given).unwrap().to_string(), meant);
    }
    let long = format!("socks5://u:{}@p", "hunter2".repeat(37));
    for bad in
        ["", "socks4://u:hunter2@p", "u:hunter2", "u:1/hunter2@p", "p:65536", "p\r\nq", &long]
    {
        assert!(!Proxy::new(bad).unwrap_err().to_string().contains("hunter2"));
    }
}

#[test]
fn a_location_is_resolved_against_the_request() {
    let request = ClientRequest::new("ws://h:9/a/b/c?q=/x").unwrap();
    for (location, meant) in [
        ("", "ws://h:9/a/b/c?q=/x"),
        ("#part", "ws://h:9/a/b/c?q=/x"),
        ("?r", "ws://h:9/a/b/c?r"),
        ("d", "ws://h:9/a/b/d"),
        ("./d:e/", "ws://h:9/a/b/d:e/"),
        ("d?to=ws://i/../j", "ws://h:9/a/b/d?to=ws://i/../j"),
        ("..", "ws://h:9/a/"),
        ("../../../../d", "ws://h:9/d"),
        ("/d//e/.#f", "ws://h:9/d//e/"),
        ("/d é%41\r\n", "ws://h:9/d%20%C3%A9%41%0D%0A"),
        ("//i", "ws://i/"),
        ("http://i:8/d", "ws://i:8/d"),
        ("https://[::1]", "wss://[::1]/"),
    ] {
        assert_eq!(url(&redirect(&request, location.as_bytes()).unwrap()), meant);
    }
    for bad in ["file:///d", "mailto:a@b", "//", "ws://i:x"] {
        assert!(matches!(redirect(&request, bad.as_bytes()), Err(RedirectError::Invalid(_))));
    }
}

#[test]
fn credentials_stay_with_the_first_origin() {
    let mut explicit = ClientRequest::new("ws://h/").unwrap();
    let private = ["Authorization", "Cookie", "Proxy-Authorization", "Host"];
    for name in private.iter().chain(&["X-Trace"]) {
        explicit = explicit.with_header(&name.to_lowercase(), "mine").unwrap();
    }
    let in_url = ClientRequest::new("ws://a:b@h/").unwrap();
    for (location, same) in [
        ("/a", true),
        ("HTTP://H:80/a", true),
        ("ws://h:81", false),
        ("wss://h:80", false),
        ("//i.h", false),
        ("//h@i", false),
    ] {
        let next = redirect(&explicit, location.as_bytes()).unwrap();
        for next in [&next, &redirect(&next, b"/again").unwrap()] {
            assert_eq!(private.map(|it| header(next, it).as_deref() == Some("mine")), [same; 4]);
            assert_eq!(header(next, "X-Trace").unwrap(), "mine");
        }
        let basic = header(&redirect(&in_url, location.as_bytes()).unwrap(), "Authorization");
        assert_eq!(basic.as_deref() == Some("Basic YTpi"), same, "{location}");
    }
    let back = redirect(&redirect(&explicit, b"//i").unwrap(), b"//h").unwrap();
    assert_eq!(header(&back, "Cookie"), None);
}

#[test]
fn no_redirect_leads_from_tls_to_plain() {
    let request = ClientRequest::new("wss://h").unwrap();
    assert!(redirect(&request, b"//i:80").unwrap().is_secure());
    for plain in ["ws://h:443", "http://h"] {
        assert_eq!(redirect(&request, plain.as_bytes()).unwrap_err(), RedirectError::Insecure);
    }
}
