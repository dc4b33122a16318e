//! One program, compiled against `axum::extract::ws` and against ours.
#![allow(clippy::duplicate_mod)]

#[path = "."]
mod theirs {
    use axum::extract::ws;
    pub mod program;
}

#[path = "."]
mod ours {
    use keelws::adapter::axum::ws;
    pub mod program;
}

use crate::running::{PATIENCE, ask, open, rest};
use crate::wire::*;
use axum::{Extension, Router};
use keelws::{Config, handshake::Origins};
use std::io::Write;
use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

struct Served {
    address: SocketAddr,
    log: Receiver<String>,
    _runtime: tokio::runtime::Runtime,
}

impl Served {
    fn new(app: impl FnOnce(Sender<String>) -> Router) -> Self {
        let (runtime, (logger, log)) = (tokio::runtime::Runtime::new().unwrap(), mpsc::channel());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(axum::serve(listener, app(logger)).into_future());
        Self { address, log, _runtime: runtime }
    }

    /// The log of one connection.
    fn lines(&self) -> Vec<String> {
        let lines = std::iter::repeat_with(|| self.log.recv_timeout(PATIENCE).unwrap());
        lines.take_while(|line| line != "end true true").collect()
    }

    fn head(&self, path: &str, lines: &str) -> String {
        ask(self.address, &request_with(lines).replace("/chat", path)).1.to_lowercase()
    }
}

fn both() -> [Served; 2] {
    [Served::new(theirs::program::app), Served::new(ours::program::app)]
}

#[test]
fn both_deliver_all_five_kinds_of_message() {
    for server in both() {
        let mut raw = open(server.address, "/log");
        for (sent, answer) in [
            (masked(0x81, b"hi"), plain(0x81, b"hello")),
            (masked(0x89, b"a"), plain(0x8a, b"a")),
            (masked(0x81, b"pong"), plain(0x8a, b"p")),
            (masked(0x81, b"ping"), plain(0x89, b"")),
            (masked_hex("8a 00 82 01 62 88 03 0f a0 78"), hex("88 03 0f a0 78")),
        ] {
            raw.write_all(&sent).unwrap();
            assert_eq!([read_frame(&mut raw).unwrap()], *frames(&answer));
        }
        let log = r#"text hi|ping b"a"|text pong|text ping|pong b""|binary b"b"|close 4000 x"#;
        assert_eq!(server.lines().join("|"), log);
    }
}

#[test]
fn both_report_each_way_of_ending() {
    for server in both() {
        let mut raw = open(server.address, "/log");
        raw.write_all(&masked(0x81, b"close")).unwrap();
        assert_eq!(read_frame(&mut raw).unwrap(), (0x88, b"\x03\xf0rules".into()));
        raw.write_all(&masked(0x88, b"")).unwrap();
        assert_eq!(server.lines(), ["text close", "close"]);

        drop(open(server.address, "/log"));
        assert_eq!(server.lines(), ["error"]);
    }
}

#[test]
fn both_split_into_halves_for_two_tasks() {
    for server in both() {
        let (mut raw, payload) = (open(server.address, "/forward"), noise(6 << 20));
        raw.write_all(&[masked(0x82, &payload), masked(0x81, b"a")].concat()).unwrap();
        assert!(read_frame(&mut raw).unwrap() == (0x82, payload));
        assert_eq!(read_frame(&mut raw).unwrap(), (0x81, b"a".into()));
    }
}

#[test]
fn both_choose_the_same_subprotocol() {
    for server in both() {
        for (offers, name, report) in [
            ("c, a, b", "b", r#"Some("b") of ["a", "b", "c"]"#),
            ("z, y", "y", r#"Some("y") of ["y", "z"]"#),
        ] {
            let request = request_with(&format!("Sec-WebSocket-Protocol: {offers}"));
            let (mut raw, head) = ask(server.address, &request.replace("/chat", "/protocol"));
            assert!(head.contains(&format!("sec-websocket-protocol: {name}\r\n")), "{head}");
            assert_eq!(read_frame(&mut raw).unwrap().1, report.as_bytes());
        }
    }
}

#[test]
fn both_limit_only_what_is_received_and_ours_says_why_it_closes() {
    for (server, farewell) in both().into_iter().zip([None, Some(1009)]) {
        let mut raw = open(server.address, "/small");
        raw.write_all(&masked(0x82, &[1; 10])).unwrap();
        assert_eq!(read_frame(&mut raw).unwrap().1, [1; 100]);
        raw.write_all(&masked(0x82, &[1; 11])).unwrap();
        assert_eq!(read_frame(&mut raw).ok().as_ref().map(close_code), farewell);
    }
}

#[test]
fn both_name_the_same_rejections() {
    for server in both() {
        for (from, to, name) in [
            ("GET", "PUT", "method"),
            ("Connection: Upgrade", "Connection: close", "connection"),
            ("Upgrade: websocket", "Upgrade: other", "upgrade"),
            ("Version: 13", "Version: 8", "version"),
            ("Sec-WebSocket-Key", "Other", "key"),
        ] {
            let head = ask(server.address, &REQUEST.replace("/chat", "/why").replace(from, to)).1;
            assert!(head.contains(&format!("why: {name}\r\n")), "{head}");
        }
    }
}

#[test]
fn only_ours_checks_the_origin_compresses_and_closes_when_dropped() {
    let [theirs, ours] = both();
    let foreign = "Origin: https://elsewhere.example";
    assert!(theirs.head("/log", foreign).starts_with("http/1.1 101"));
    assert!(ours.head("/log", foreign).starts_with("http/1.1 403"));
    let anyone = Extension(Config::new().with_origins(Origins::any()));
    let open_to_all = Served::new(|log| ours::program::app(log).layer(anyone));
    assert!(open_to_all.head("/log", foreign).starts_with("http/1.1 101"));

    let offer = "Sec-WebSocket-Extensions: permessage-deflate";
    assert!(!theirs.head("/log", offer).contains("permessage-deflate"));
    assert!(ours.head("/log", offer).contains("permessage-deflate"));

    assert_eq!(rest(&mut open(theirs.address, "/protocol")).len(), 1);
    assert_eq!(close_code(&rest(&mut open(ours.address, "/protocol"))[1]), 1001);
}

#[test]
fn the_program_does_not_see_the_answers_to_heartbeats() {
    let config = Extension(Config::new().with_heartbeat(Some(Duration::from_millis(10))));
    let server = Served::new(|log| ours::program::app(log).layer(config));
    let mut raw = open(server.address, "/log");
    assert_eq!(read_frame(&mut raw).unwrap(), (0x89, Vec::new()));
    raw.write_all(&masked_hex("8a 00 88 00")).unwrap();
    assert_eq!(server.lines(), ["close"]);
}
