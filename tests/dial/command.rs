//! The flags of `keelws connect`.

use crate::certificates::Certificates;
use crate::process::{Process, keelws, run};
use crate::running::{PATIENCE, eventually};
use crate::servers::*;
use keelws::adapter::blocking;
use keelws::{CloseCode, Config};
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::mpsc;

/// It has none of the proxy variables of whoever runs the tests.
pub fn connect(arguments: &str) -> Command {
    let mut command = keelws(&format!("connect {arguments}"));
    for name in ["ws_proxy", "wss_proxy", "http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command
}

fn echoing() -> Turn {
    Box::new(|stream| echo_all(blocking::accept(stream, &Config::new()).unwrap()))
}

#[test]
fn the_environment_counts_only_when_asked_for() {
    let (server, (_kept, nowhere)) = (echo_server(), refusing());
    let (url, proxy) = (format!("ws://{}", server.address), Relay::proxy(server.address));
    let mut command = connect(&url);
    assert!(run(command.env("http_proxy", format!("u:hunter2@{nowhere}")), b"").is_ok());
    let error = run(command.args(["--proxy", "env"]), b"").unwrap_err();
    assert!(error.starts_with(&format!("keelws: cannot connect to proxy http://{nowhere}: ")));
    assert!(run(command.env("NO_PROXY", "127.0.0.0/8"), b"").is_ok());
    command.env_remove("NO_PROXY").env("http_proxy", proxy.address.to_string());
    assert_eq!(run(&mut command, b"hi\n").unwrap(), b"hi\n");
}

#[test]
fn a_bad_url_is_not_quoted() {
    for arguments in ["ws://u:hunter2@127.0.0.1:x", "ws://127.0.0.1:0 --proxy ftp://u:hunter2@p"] {
        let error = run(&mut connect(arguments), b"").unwrap_err();
        assert!(error.contains("invalid") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn redirects_are_followed_only_when_asked_and_keep_the_password_within_the_origin() {
    let moved = || answer(307, "Location: /b\r\n");
    let address = scripted([moved(), moved(), one_exchange(Some(1000))]);
    let mut command = connect(&format!("http://a:b@{address}"));
    assert!(run(&mut command, b"").unwrap_err().contains("307"));
    assert_eq!(run(command.arg("--max-redirects=1"), b"hi\n").unwrap(), b"Basic YTpi\nhi\n");
}

#[test]
fn it_presents_a_certificate_and_does_not_retry_without_one() {
    let (files, server) = (Certificates::new(), echo_server());
    let front = Relay::tls(demanding(&files, &files), server.address);
    let mut command = connect(&format!("wss://{} --ca ca.pem --reconnect", front.address));
    let error = run(command.current_dir(files.path("")), b"").unwrap_err();
    assert!(
        error.starts_with("keelws: TLS with 127.0.0.1:") && !error.contains("again"),
        "{error}"
    );
    command.args(["--cert", "chain.pem", "--key", "key.pem"]);
    assert_eq!(run(&mut command, b"hi\n").unwrap(), b"hi\n");
}

#[test]
fn a_proxy_can_have_its_own_authority() {
    let (files, others) = (Certificates::new(), Certificates::new());
    let server = tls_echo_server(&files);
    let proxy = Relay::proxy(server.address);
    let front = Relay::tls(identity(&others), proxy.address);
    let mut command =
        connect(&format!("wss://{} --proxy https://{}", server.address, front.address));
    assert!(run(command.arg("--ca").arg(files.path("ca.pem")), b"").unwrap_err().contains("proxy"));
    assert_eq!(
        run(command.arg("--proxy-ca").arg(others.path("ca.pem")), b"hi\n").unwrap(),
        b"hi\n"
    );
}

#[test]
fn it_speaks_on_a_unix_socket() {
    let folder = tempfile::tempdir().unwrap();
    let listener = std::os::unix::net::UnixListener::bind(folder.path().join("socket")).unwrap();
    std::thread::spawn(move || {
        echo_all(blocking::accept(listener.accept().unwrap().0, &Config::new()).unwrap());
    });
    let mut command = connect("ws://s.test --unix socket");
    assert_eq!(run(command.current_dir(&folder), b"hi\n").unwrap(), b"hi\n");
}

#[test]
fn input_waits_for_the_next_connection_and_a_line_in_doubt_is_named() {
    let (heard, lines) = mpsc::channel();
    let (also_heard, (resume, resumed)) = (heard.clone(), mpsc::channel());
    // It answers the ping behind the first line, and hangs up before that behind the second.
    let first: Turn = Box::new(move |stream| {
        let mut socket = blocking::accept(stream.try_clone().unwrap(), &Config::new()).unwrap();
        (0..2).for_each(|_| heard.send(socket.recv().unwrap()).unwrap());
        stream.shutdown(std::net::Shutdown::Both).unwrap();
    });
    let second: Turn = Box::new(move |stream| {
        resumed.recv_timeout(PATIENCE).unwrap();
        let mut socket = blocking::accept(stream, &Config::new()).unwrap();
        (0..3).for_each(|_| also_heard.send(socket.recv().unwrap()).unwrap());
    });
    let (stdin, mut input) = std::io::pipe().unwrap();
    let mut command = connect(&format!("ws://{} --reconnect", scripted([first, second])));
    let mut process = Process::start(command.stdin(stdin));
    let next = || lines.recv_timeout(PATIENCE).unwrap();
    for line in ["one", "two"] {
        writeln!(input, "{line}").unwrap();
        assert_eq!(next(), Some(line.into()));
    }
    eventually(|| process.log().contains("connecting again in 0."));
    input.write_all(b"three\nfour\n").unwrap();
    drop(input);
    resume.send(()).unwrap();
    assert_eq!([next(), next(), next()], [Some("three".into()), Some("four".into()), None]);
    assert!(process.wait().success());
    let log = process.log();
    assert!(
        log.starts_with("keelws: line 2 may not have arrived\n") && log.lines().count() == 2,
        "{log}"
    );
}

#[test]
fn it_outlasts_a_refusal_and_a_restart_but_not_a_401() {
    let restart: Turn = Box::new(|stream| {
        let mut socket = blocking::accept(stream, &Config::new()).unwrap();
        socket.recv().unwrap();
        socket.close(CloseCode::SERVICE_RESTART, "").unwrap();
        while let Ok(Some(_)) = socket.recv() {}
    });
    let address = scripted([answer(503, ""), restart, echoing(), answer(401, "")]);
    let mut command = connect(&format!("ws://{address} --reconnect --wait 2s"));
    assert_eq!(run(&mut command, b"only once\n").unwrap(), b"");
    assert!(run(&mut command, b"").unwrap_err().ends_with("status 401\n"));
}

#[test]
fn a_signal_ends_a_backoff_at_once() {
    let address = scripted([answer(503, "Retry-After: 3600\r\n")]);
    let mut command = connect(&format!("ws://{address} --reconnect"));
    let mut process = Process::start(command.stdin(Stdio::null()));
    eventually(|| process.log().contains("status 503; connecting again in 3600."));
    process.signal("INT");
    assert_eq!(process.wait().code(), Some(130));
}
