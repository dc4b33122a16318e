//! Which pages may connect.

use crate::handshake::status;
use crate::wire::{REQUEST, request_with};
use keelws::Config;
use keelws::handshake::{InvalidInput, Origins};

/// `allowed` and `refused` are origins with spaces between them.
#[track_caller]
fn check(origins: Origins, host: &str, allowed: &str, refused: &str) {
    let config = Config::new().with_origins(origins);
    assert_eq!(status(&config, REQUEST), 101);
    for (list, expected) in [(allowed, 101), (refused, 403)] {
        for origin in list.split_whitespace() {
            let request = request_with(&format!("Origin: {origin}"));
            let request = request.replace("Host: example.com", &format!("Host: {host}"));
            assert_eq!(status(&config, request), expected, "{origin} at {host}");
        }
    }
}

#[test]
fn the_same_host_may_spell_out_the_default_port_of_the_pages_scheme() {
    for (host, allowed, refused) in [
        (
            "a.test",
            "http://a.test:80 ws://a.test:80 https://a.test:443 WSS://A.test:443/ app://a.test",
            "http://a.test:443 wss://a.test:80 app://a.test:80 file:// null * https://*.test",
        ),
        ("a.test:", "https://a.test", "https://a.test:8443"),
        ("A.test:80", "http://a.test ws://a.test https://a.test:80", "https://a.test wss://a.test"),
        ("a.test:443", "https://a.test wss://a.test", "http://a.test ws://a.test https://b.a.test"),
        ("a.test:8080", "http://a.test:8080", "http://a.test http://a.test:8081"),
        ("[0:0::1]:443", "https://[::1]", "https://[::2] https://[::1]:80"),
        ("*.a.test", "", "https://b.a.test https://*.a.test"),
    ] {
        check(Origins::same_host(), host, allowed, refused);
    }
}

#[test]
fn a_list_replaces_the_same_host_rule_and_takes_what_people_type() {
    for (entry, allowed, refused) in [
        (" https://App.test:443/ ", "https://app.test", "http://app.test https://example.com"),
        ("wss://app.test:443", "wss://app.test wss://app.test:443", "https://app.test"),
        ("ws://app.test", "ws://app.test:80", "ws://app.test:443"),
        ("http://[0::1]:8080", "http://[::1]:8080", "http://[::1]"),
        ("file://", "file:// FILE:///", "null file://host"),
        ("file:///", "file://", "null"),
        ("null", "null", "file:// https://null"),
        ("capacitor://localhost", "capacitor://localhost", "http://localhost"),
        ("chrome-extension://abcd/", "chrome-extension://abcd", "chrome-extension://abce"),
        (
            "https://*.App.test:443/",
            "https://a.app.test https://B.a.app.test:443",
            "https://app.test https://evilapp.test https://.app.test https://a..app.test \
             http://a.app.test httpsx://a.app.test https://a.app.test:8443 https://*.app.test \
             https://a.app.test.evil.test https://evil.test/.app.test https://evil.test:1.app.test",
        ),
        ("http://*.localhost:3000", "http://a.localhost:3000", "http://a.localhost"),
        ("*://app.test", "", "https://app.test"),
        ("*", "https://a.test null file:// nonsense", ""),
    ] {
        let origins = Origins::only(["https://other.test", entry]).unwrap();
        check(origins, "example.com", &format!("https://other.test {allowed}"), refused);
    }
}

#[test]
fn an_entry_that_no_page_could_match_is_an_error_even_beside_a_star() {
    let entries = "a.test *.a.test https:// https://* https://*. https://*..a https://*a.test \
        https://a.*.test https://*.*.test https://*.0.0.1 https://*.[::1] https://a.test:* \
        https://a.test/page https://a.test:65536 https://u@a.test file:///a.html file://*.";
    for entry in entries.split_whitespace() {
        assert_eq!(Origins::only(["*", entry]), Err(InvalidInput::Origin), "{entry}");
    }
}
