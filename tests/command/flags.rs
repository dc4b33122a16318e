//! What the flags of `connect` put on the wire, and what they show.

use crate::certificates::Certificates;
use crate::process::{Process, keelws, run};
use crate::running::PATIENCE;
use crate::wire::noise;
use keelws::adapter::blocking::{self, Incoming, WebSocket};
use keelws::handshake::Reply;
use keelws::{CloseCode, Config, Message};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

/// A server that the test plays by hand.
struct ByHand(TcpListener);

impl ByHand {
    /// `rest` follows the URL's port.
    fn and_client(rest: &str) -> (Self, Command) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut command = keelws(&format!("connect ws://{}{rest}", listener.local_addr().unwrap()));
        command.stdin(Stdio::null()).stdout(Stdio::null());
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
        (Self(listener), command)
    }

    fn incoming(&self) -> Incoming<TcpStream> {
        blocking::incoming(self.0.accept().unwrap().0, &Config::new()).unwrap()
    }

    fn accept(&self) -> WebSocket<TcpStream> {
        self.incoming().accept(&Reply::new()).unwrap()
    }
}

fn all_messages(mut socket: WebSocket<TcpStream>) -> Vec<Message<'static>> {
    std::iter::from_fn(|| socket.recv().unwrap()).collect()
}

#[test]
fn binary_passes_bytes_through_unchanged() {
    let (_server, address) = Process::serve("echo --max-message 64KiB --no-compression");
    let input = [b"\xef\xbb\xbfa\r\n\n", &noise(300_000)[..], b"no line end"].concat();
    for (flags, input) in [("", &input[..]), ("--max-message 3", b"\xff\xfea\0\n\0"), ("", b"")] {
        let mut connect = keelws(&format!("connect ws://{address} --binary {flags}"));
        assert!(run(&mut connect, input).unwrap() == input, "{flags}");
    }

    let (server, mut connect) = ByHand::and_client(" --binary --on-open text");
    let heard = std::thread::spawn(move || all_messages(server.accept()));
    run(&mut connect, b"a\nb\n").unwrap();
    assert_eq!(heard.join().unwrap(), [Message::text("text"), Message::from(b"a\nb\n")]);
}

#[test]
fn max_message_holds_in_both_directions() {
    let (_server, address) = Process::serve("echo --max-message 17MiB --no-compression");
    let connect = |flags: &str| keelws(&format!("connect ws://{address} {flags}"));
    assert_eq!(run(&mut connect("--max-message 4"), b"four\r\n").unwrap(), b"four\n");
    let error = run(&mut connect("--max-message 4"), b"four\nfive!\n").unwrap_err();
    assert!(error.contains("line 2 is longer than --max-message"), "{error}");
    let error = run(&mut connect("--max-message 4 --on-open five!"), b"").unwrap_err();
    assert!(error.contains("--on-open"), "{error}");
    let long = [&vec![b'x'; (16 << 20) + 1][..], b"\n"].concat();
    assert!(run(&mut connect("--max-message 17MiB"), &long).unwrap() == long);

    let (server, mut connect) = ByHand::and_client(" --max-message 4 --wait 1h");
    let mut client = Process::start(&mut connect);
    let mut socket = server.accept();
    socket.send("five!").unwrap();
    assert_eq!(all_messages(socket), []);
    assert!(!client.wait().success() && client.log().contains("1009"), "{}", client.log());
}

#[test]
fn always_outlasts_a_normal_close_and_each_connection_is_greeted_first() {
    let (server, mut connect) =
        ByHand::and_client(" --on-open one --on-open -2 --reconnect=always");
    let (input, mut typed) = std::io::pipe().unwrap();
    let mut client = Process::start(connect.stdin(input));
    let mut first = server.accept();
    first.close(CloseCode::NORMAL, "").unwrap();
    assert_eq!(all_messages(first), ["one", "-2"].map(Message::text));

    let second = server.incoming();
    std::io::Write::write_all(&mut typed, b"line\n").unwrap();
    drop(typed);
    let heard = all_messages(second.accept(&Reply::new()).unwrap());
    assert_eq!(heard, ["one", "-2", "line"].map(Message::text));
    assert!(client.wait().success() && client.log().contains("1000; connecting again"));
}

#[test]
fn a_normal_close_ends_a_bare_reconnect_and_any_once_the_input_is_over() {
    for flags in ["--wait 1h --reconnect", "--reconnect=always"] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("ws://{}", listener.local_addr().unwrap());
        let mut client =
            Process::start(keelws(&format!("connect {flags} {url}")).stdin(Stdio::null()));
        let mut socket = ByHand(listener).accept();
        // This is the ping that follows the input.
        socket.recv_event().unwrap();
        socket.close(CloseCode::NORMAL, "").unwrap();
        all_messages(socket);
        assert!(client.wait().success() && client.log().is_empty(), "{}", client.log());
    }
}

#[test]
fn it_names_itself_unless_a_header_does() {
    let own = concat!("keelws/", env!("CARGO_PKG_VERSION"));
    for (flags, expected) in [("", own), (" -H user-agent:other", "other")] {
        let (server, mut connect) = ByHand::and_client(flags);
        let _client = Process::start(&mut connect);
        let incoming = server.incoming();
        let agents: Vec<_> = incoming.request().headers().get_all("User-Agent").collect();
        assert_eq!(agents, [expected.as_bytes()]);
    }
}

#[test]
fn a_subprotocol_given_as_a_header_is_pointed_to_its_flag() {
    let (_server, mut connect) = ByHand::and_client(" -H sec-websocket-protocol:chat");
    assert!(run(&mut connect, b"").unwrap_err().contains("--protocol"));
}

#[test]
fn verbose_shows_headers_and_round_trips_but_no_secret_and_no_control_character() {
    let secrets = "-H Authorization:hunter2 -H X-Api-Key:hunter2 -H Cookie:a=hunter2";
    let (server, mut connect) = ByHand::and_client(&format!("/a?t=hunter2 --verbose {secrets}"));
    let mut client = Process::start(&mut connect);
    let mut reply = Reply::new();
    reply.add_header("Set-Cookie", "a=hunter2").unwrap();
    reply.add_header("X-Note", "\"a\"\u{9b}").unwrap();
    let mut socket = server.incoming().accept(&reply).unwrap();
    socket.ping(b"\x1b[2J\n* forged").unwrap();
    all_messages(socket);
    assert!(client.wait().success());
    let log = client.log();
    for start in [
        "> GET /a?<hidden> HTTP/1.1",
        "> Upgrade: websocket",
        "> X-Api-Key: <hidden>",
        "< HTTP 101",
        r#"< X-Note: "a"\xc2\x9b"#,
        r#"< ping "\x1b[2J\n* forged""#,
        r#"> ping "1""#,
        r#"< pong "1" after "#,
        r#"< pong "end of input" after "#,
        "* closed with 1000",
    ] {
        assert!(log.lines().any(|line| line.starts_with(start)), "{start} in {log}");
    }
    assert!(!log.contains("hunter2") && log.is_ascii() && !log.contains('\x1b'), "{log}");
}

#[test]
fn insecure_takes_any_certificate_with_a_warning_and_needs_no_roots() {
    let files = Certificates::new();
    for (server, client) in [("", ""), ("--tls-client-ca ca.pem", "--cert chain.pem --key key.pem")]
    {
        let flags = "--listen 127.0.0.1:0 --tls-cert chain.pem --tls-key key.pem";
        let mut echo = keelws(&format!("echo {flags} {server}"));
        let (_server, address) = Process::listening(echo.current_dir(files.path("")));
        let mut connect = keelws(&format!("connect wss://{address} --insecure {client}"));
        connect.env("SSL_CERT_FILE", files.write("empty.pem", "")).env_remove("SSL_CERT_DIR");
        let client = Process::echoed(connect.current_dir(files.path("")));
        assert!(client.log().starts_with("keelws: warning: --insecure"), "{}", client.log());
    }
}

#[test]
fn tls_secrets_are_added_to_a_private_key_log() {
    let files = Certificates::new();
    let mut echo = keelws("echo --listen 127.0.0.1:0 --tls-cert chain.pem --tls-key key.pem");
    let (_server, address) = Process::listening(echo.current_dir(files.path("")));
    let connect = |flags: &str, log: &str| {
        let mut command = keelws(&format!("connect wss://{address} {flags}"));
        command.env("SSL_CERT_FILE", "ca.pem").env("SSLKEYLOGFILE", log);
        Process::echoed(command.current_dir(files.path(""))).log()
    };
    for (count, flags) in (1..).zip(["", "--ca ca.pem", "--insecure"]) {
        connect(flags, "keys");
        let keys = std::fs::read_to_string(files.path("keys")).unwrap();
        let lines = keys.lines().filter_map(|line| line.strip_prefix("CLIENT_TRAFFIC_SECRET_0 "));
        assert_eq!(lines.filter(|line| line.find(' ') == Some(64)).count(), count, "{keys}");
    }
    assert_eq!(files.path("keys").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(connect("", "absent/keys").matches("SSLKEYLOGFILE absent/keys").count(), 1);
}

#[test]
fn a_proxy_gets_neither_the_certificate_nor_the_trust_that_are_meant_for_the_server() {
    let (files, others) = (Certificates::new(), Certificates::new());
    // Only the TLS handshake matters, so any server can stand in for the proxy.
    let flags = "--tls-cert chain.pem --tls-key key.pem --tls-client-ca ca.pem";
    let mut echo = keelws(&format!("echo --listen 127.0.0.1:0 {flags}"));
    let (proxy, address) = Process::listening(echo.current_dir(files.path("")));
    let fail = |flags: &str| {
        let route = format!("wss://{address} --proxy https://{address}");
        let mut connect =
            keelws(&format!("connect {route} --cert chain.pem --key key.pem {flags}"));
        connect.env("SSL_CERT_FILE", others.path("ca.pem")).env_remove("SSL_CERT_DIR");
        run(connect.current_dir(files.path("")), b"").unwrap_err()
    };
    let error = fail("--insecure");
    assert!(error.contains("TLS with proxy"), "{error}");
    assert!(!proxy.log().contains("no certificates"), "{}", proxy.log());
    fail("--ca ca.pem");
    crate::running::eventually(|| proxy.log().contains("no certificates"));
}
