use crate::process::{KEELWS, Process, keelws, run};
use crate::running::*;
use crate::wire::*;
use std::io::{Read, Write};

#[test]
fn a_signal_closes_everyone_with_1001_and_exits_with_zero() {
    for signal in ["INT", "TERM"] {
        let (mut server, address) = Process::serve("echo --threads 2 --close-timeout 200ms");
        let mut sockets = [open(address, "/any"), open(address, "/path")];
        server.signal(signal);
        sockets.iter_mut().for_each(|socket| assert_eq!(close_code(&rest(socket)[0]), 1001));
        assert!(server.wait().success());
    }
}

#[test]
fn each_flag_takes_effect() {
    let (_server, address) = Process::serve(
        "echo --max-message 1KiB --origin https://a.example --origin https://b.example --protocol p --protocol q --no-compression",
    );
    let offer = "Origin: https://b.example\r\nSec-WebSocket-Protocol: x, q\r\nSec-WebSocket-Extensions: permessage-deflate";
    let (mut socket, head) = ask(address, &request_with(offer));
    assert!(head.contains("Sec-WebSocket-Protocol: q") && !head.contains("deflate"), "{head}");
    socket.write_all(&[masked(0x82, &[0; 1024]), masked(0x82, &[0; 1025])].concat()).unwrap();
    assert!(matches!(&rest(&mut socket)[..], [(0x82, _), close] if close_code(close) == 1009));
    assert!(ask(address, &request_with("Origin: https://c.example")).1.contains(" 403 "));

    let (_server, address) =
        Process::serve("echo --heartbeat 100ms --idle-timeout 400ms --handshake-timeout 1s");
    assert!(ask(address, &request_with(offer)).1.contains("permessage-deflate"));
    let start = std::time::Instant::now();
    assert!(
        matches!(&rest(&mut open(address, "/"))[..], [(0x89, _), close] if close_code(close) == 1001)
    );
    assert!(ask(address, "GET").1.contains(" 408 ") && start.elapsed().as_secs() < 10);
}

#[test]
fn relay_sends_to_the_other_members_and_closes_one_that_falls_behind() {
    let (_server, address) = Process::serve("relay --max-send-queue 1000 --close-timeout 30s");
    let [mut ann, mut bob, mut elsewhere] =
        ["/rooms/a", "/rooms/%61", "/rooms/b"].map(|path| open(address, path));
    ann.write_all(&masked_hex("81 01 61 82 01 ff")).unwrap();
    assert_eq!(
        [read_frame(&mut bob).unwrap(), read_frame(&mut bob).unwrap()],
        frames(&hex("81 01 61 82 01 ff"))[..]
    );
    ann.write_all(&masked(0x82, &[0; 100_000]).repeat(120)).unwrap();
    for socket in [&mut ann, &mut elsewhere] {
        socket.write_all(&masked(0x88, b"")).unwrap();
        assert_eq!(rest(socket), [(0x88, vec![])]);
    }
    assert_eq!(close_code(rest(&mut bob).last().unwrap()), 1013);
    assert!(ask(address, REQUEST).1.contains(" 404 "));
    assert!(
        ask(address, &request_with("Origin: https://c.example").replace("/chat", "/rooms/a"))
            .1
            .contains(" 403 ")
    );
}

#[test]
fn a_mistake_is_an_error_that_says_what_is_wrong() {
    let (_server, address) = Process::serve("echo");
    for (arguments, expected) in [
        (format!("echo --listen {address}").as_str(), "cannot listen on 127.0.0.1"),
        ("echo --listen 9001", "expected HOST:PORT"),
        ("echo --max-message lots", "16MiB"),
        ("echo --heartbeat 20", "unit"),
        ("echo --threads 0", "--threads"),
        ("echo --origin example.com", "https://example.com"),
        ("echo --tls-cert a.pem", "--tls-key"),
        ("relay --tls-cert absent.pem --tls-key absent.pem", "absent.pem"),
        ("relay --redis http://:hunter2@127.0.0.1", "invalid Redis URL"),
        ("connect ftp://127.0.0.1", "ws://"),
    ] {
        let error = run(&mut keelws(arguments), b"").unwrap_err();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{arguments}: {error}");
    }
}

fn after_shell(setup: &str) -> (Process, std::net::SocketAddr) {
    let script = format!("{setup} && exec \"$0\" echo --listen 127.0.0.1:0 --heartbeat 0");
    Process::listening(std::process::Command::new("sh").args(["-c", &script, KEELWS]))
}

#[test]
fn the_soft_descriptor_limit_is_raised() {
    let (_server, address) = after_shell("ulimit -Sn 32");
    (0..60).map(|_| open(address, "/")).collect::<Vec<_>>().iter_mut().for_each(assert_echoes);
}

#[test]
#[cfg(target_os = "linux")]
fn at_the_descriptor_limit_it_logs_once_sleeps_and_serves_the_waiting_later() {
    let (server, address) = after_shell("ulimit -n 32");
    let mut sockets: Vec<_> = (0..40).map(|_| dial(address)).collect();
    sockets.iter_mut().for_each(|socket| socket.write_all(REQUEST.as_bytes()).unwrap());
    eventually(|| !server.log().is_empty());
    let stat = || std::fs::read_to_string(format!("/proc/{}/stat", server.id())).unwrap();
    (0..20).for_each(|_| eventually(|| stat().contains(") S ")));
    for mut socket in sockets {
        assert!(read_head(&mut socket).contains(" 101 "));
        assert_echoes(&mut socket);
    }
    assert_eq!(server.log().lines().count(), 1, "{}", server.log());
}

#[test]
fn a_hangup_that_the_shell_ignores_stays_ignored() {
    let (server, address) = after_shell("trap '' HUP");
    server.signal("HUP");
    (0..20).for_each(|_| assert_echoes(&mut open(address, "/")));
}

pub fn whole_answer(address: std::net::SocketAddr, request: &str) -> String {
    let (mut socket, mut answer) = ask(address, request);
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn both_servers_answer_a_health_check() {
    for (command, elsewhere) in [("echo", " 426 "), ("relay", " 404 ")] {
        let (_server, address) = Process::serve(command);
        for (request, status, end) in [
            ("GET /healthz HTTP/1.1\r\nHost: a", " 200 ", "\r\n\r\nok\n"),
            ("GET /healthz?from=balancer HTTP/1.0", " 200 ", "\r\n\r\nok\n"),
            ("HEAD /healthz HTTP/1.0", " 200 ", "\r\n\r\n"),
            ("OPTIONS /healthz HTTP/1.0", " 200 ", ""),
            ("DELETE /healthz HTTP/1.0", " 405 ", ""),
            ("GET /other HTTP/1.0", elsewhere, ""),
        ] {
            let answer = whole_answer(address, &format!("{request}\r\n\r\n"));
            assert!(answer[8..].starts_with(status) && answer.ends_with(end), "{answer}");
        }
        let upload =
            "GET /healthz HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nExpect: 100-continue";
        let (mut socket, head) = ask(address, &format!("{upload}\r\n\r\n"));
        socket.write_all(b"x").unwrap();
        assert!(head.contains(" 100 ") && read_head(&mut socket).contains(" 200 "));
    }
    let (_server, address) = Process::serve("echo");
    assert_echoes(&mut open(address, "/healthz"));
}

#[test]
fn a_403_and_the_debug_log_name_the_origin_and_the_host() {
    for command in ["relay", "echo --origin https://b.example"] {
        let mut command = keelws(&format!("{command} --listen 127.0.0.1:0"));
        let (server, address) = Process::listening(command.env("RUST_LOG", "debug"));
        let request = request_with("Origin: https://a.example\u{9b}").replace("/chat", "/rooms/a");
        let named = r#"Origin "https://a.example\xc2\x9b", Host "example.com""#;
        let answer = whole_answer(address, &request);
        assert!(answer.contains(" 403 ") && answer.contains(named), "{answer}");
        eventually(|| server.log().contains(named));
    }
}
