//! The client's address behind proxies, and the limit for each address.

use crate::restart::Counting;
use crate::running::Echo;
use keelws::hub::{AddressRange, ForwardingHeader, Settings};
use keelws::testing::{TestClient, TestHost};
use keelws::{CloseCode, Config};

fn trusting() -> Settings {
    let ranges = ["127.0.0.1", "10.0.0.0/8", "fd00::/8"].map(|text| text.parse().unwrap());
    Settings::new().with_trusted_proxies(ranges)
}

fn connect(host: &TestHost, name: &str, lines: &[&str]) -> Result<TestClient, u16> {
    let request = TestHost::request("/");
    let request = lines.iter().fold(request, |it, line| it.with_header(name, line).unwrap());
    host.connect_with(&request, &Config::new()).map_err(|it| it.response().unwrap().status())
}

fn from(host: &TestHost, address: &str) -> Result<TestClient, u16> {
    connect(host, "X-Forwarded-For", &[address])
}

fn seen(settings: Settings, name: &str, lines: &[&str]) -> String {
    let host = TestHost::new(Echo, settings);
    let _client = connect(&host, name, lines).unwrap();
    let entry = host.handle().clients().remove(0);
    assert_eq!(entry.socket_address().to_string(), SOCKET);
    entry.address().to_string()
}

const SOCKET: &str = "127.0.0.1:49152";

#[test]
fn the_client_is_the_rightmost_hop_that_is_not_trusted() {
    for (lines, expected) in [
        (&["192.0.2.1"][..], "192.0.2.1:0"),
        (&["198.51.100.9, 192.0.2.1, 10.1.1.1"], "192.0.2.1:0"),
        (&["198.51.100.9", "192.0.2.1,", "10.1.1.1 ,fd00::1"], "192.0.2.1:0"),
        (&["\"junk, 192.0.2.1:8, ::ffff:10.0.0.1"], "192.0.2.1:8"),
        (&["2001:db8::1"], "[2001:db8::1]:0"),
        (&["[2001:db8::1]:8"], "[2001:db8::1]:8"),
        (&["10.0.0.1, 10.0.0.2"], "10.0.0.1:0"),
        (&["198.51.100.9, unknown, 10.0.0.2"], "10.0.0.2:0"),
        (&["198.51.100.9, unknown"], SOCKET),
        (&[], SOCKET),
    ] {
        assert_eq!(seen(trusting(), "X-Forwarded-For", lines), expected, "{lines:?}");
    }
}

#[test]
fn only_the_named_header_of_a_trusted_peer_counts() {
    let forwarded = || trusting().with_forwarding_header(ForwardingHeader::Forwarded);
    let others = Settings::new().with_trusted_proxies(["10.0.0.0/8".parse().unwrap()]);
    for settings in [Settings::new(), others, forwarded()] {
        assert_eq!(seen(settings, "X-Forwarded-For", &["192.0.2.1"]), SOCKET);
    }
    assert_eq!(seen(trusting(), "Forwarded", &["for=192.0.2.1"]), SOCKET);
    for (line, expected) in [
        ("for=198.51.100.9, proto=https;For=192.0.2.1;by=10.0.0.1, for=10.0.0.2", "192.0.2.1:0"),
        (r#"for="[2001:db8::1]:8""#, "[2001:db8::1]:8"),
        (r#"for="[2001:db8::1]:_hidden""#, "[2001:db8::1]:0"),
        (r#"for=198.51.100.9;x=", for=192.0.2.1"#, "192.0.2.1:0"),
        (r#"for=192.0.2.1;host="a\",for=198.51.100.9;b=\\""#, "192.0.2.1:0"),
        ("for=198.51.100.9, for=_hidden", SOCKET),
        ("for=198.51.100.9, proto=https", SOCKET),
    ] {
        assert_eq!(seen(forwarded(), "Forwarded", &[line]), expected, "{line}");
    }
}

#[test]
fn a_range_holds_what_its_prefix_says() {
    for (range, inside, outside) in [
        ("10.1.2.3/8", "10.255.0.0", "11.0.0.0"),
        ("192.0.2.1", "::ffff:192.0.2.1", "192.0.2.0"),
        ("0.0.0.0/0", "255.0.0.0", "::1"),
        ("::/0", "2001:db8::1", "192.0.2.1"),
        ("2001:db8::/33", "2001:db8:7fff::", "2001:db8:8000::"),
    ] {
        let holds = |it: &str| range.parse::<AddressRange>().unwrap().contains(it.parse().unwrap());
        assert!(holds(inside) && !holds(outside), "{range}");
    }
    for text in ["", "10.0.0/8", "10.0.0.0/33", "::/129", "10.0.0.0/", "localhost"] {
        assert!(text.parse::<AddressRange>().is_err(), "{text}");
    }
}

#[test]
fn the_limit_counts_ipv6_by_64_and_a_mapped_address_as_ipv4() {
    let host = TestHost::new(Echo, trusting().with_max_connections_per_address(1));
    let first = ["192.0.2.1", "192.0.2.2", "2001:db8::1", "2001:db8:0:1::1", "::ffff:192.0.2.3"];
    let _held = first.map(|address| from(&host, address).unwrap());
    for again in ["192.0.2.1", "::ffff:192.0.2.2", "2001:db8::ffff:2", "192.0.2.3"] {
        assert_eq!(from(&host, again).err(), Some(429), "{again}");
    }
    assert_eq!(host.handle().counters().refusals, [(429, 4)].into());
}

#[test]
fn a_place_is_given_back_once_however_its_connection_ends() {
    for settings in [Settings::new(), trusting()] {
        let host = TestHost::new(Echo, settings.with_max_connections_per_address(2));
        let _resident = host.connect("/").unwrap();
        for _ in 0..3 {
            host.exchange(b"GET / HT");
            host.exchange(b"nonsense\r\n\r\n");
            assert_eq!(connect(&host, "Origin", &["https://elsewhere.example"]).err(), Some(403));
            drop(host.connect("/").unwrap());
            host.run();
            let mut second = host.connect("/").unwrap();
            assert_eq!(connect(&host, "", &[]).err(), Some(429));
            second.close(CloseCode::NORMAL, "");
            drop(second);
            host.run();
        }
    }
}

#[test]
fn a_restart_keeps_addresses_and_places_even_under_a_lower_limit() {
    let host = TestHost::new(Counting::default(), trusting());
    let [ann, bob] = [(); 2].map(|()| from(&host, "192.0.2.1").unwrap());
    let _direct = host.connect("/").unwrap();
    for _ in 0..2 {
        host.restart(Counting::default(), trusting().with_max_connections_per_address(1));
    }
    let entry = host.handle().clients().remove(0);
    assert_eq!(
        format!("{} {}", entry.address(), entry.socket_address().ip()),
        "192.0.2.1:0 127.0.0.1"
    );
    assert_eq!(connect(&host, "", &[]).err(), Some(429));
    for client in [ann, bob] {
        assert_eq!(from(&host, "192.0.2.1").err(), Some(429));
        drop(client);
        host.run();
    }
    from(&host, "192.0.2.1").unwrap();
}
