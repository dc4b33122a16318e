use crate::certificates::Certificates;
use crate::process::{Process, keelws, run};
use crate::running::Running;
use crate::wire::{close_code, read_frame};
use keelws::adapter::blocking;
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::{CloseCode, Config, Message, handshake::Response};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Duration;

#[test]
fn every_line_comes_back_before_it_exits() {
    let (_server, address) = Process::serve("echo");
    let connect = || keelws(&format!("connect ws://{address}"));
    assert_eq!(run(&mut connect(), b"one\r\n\n\xff\nlast").unwrap(), b"one\n\n\xff\nlast\n");
    let many: String = (0..20_000).map(|number| format!("{number:0200}\n")).collect();
    assert!(run(&mut connect(), many.as_bytes()).unwrap() == many.as_bytes());
}

#[test]
fn wss_is_verified_against_the_given_authority() {
    let files = Certificates::new();
    let mut echo = keelws("echo --listen 127.0.0.1:0 --tls-cert chain.pem --tls-key key.pem");
    let (_server, address) = Process::listening(echo.current_dir(files.path("")));
    let mut connect = keelws(&format!("connect wss://{address}"));
    assert!(run(&mut connect, b"hi\n").unwrap_err().contains("certificate"));
    assert_eq!(run(connect.arg("--ca").arg(files.path("ca.pem")), b"hi\n").unwrap(), b"hi\n");
}

#[derive(Clone)]
struct Picky;

impl Handler for Picky {
    type State = ();

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<()>> {
        let known = arrival.request().headers().get_str("Key") == Some("a: b");
        let refusal = Response::text(401, "who\x1b?\n");
        Ok(if known { Admission::Accept(()) } else { Admission::Refuse(refusal) })
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        match message.as_text() {
            Some("protocol") => Ok(peer.send(format!("{:?}", peer.connection().protocol()))?),
            _ => Ok(peer.close(CloseCode::new(4400), "no")?),
        }
    }
}

#[test]
fn it_sends_headers_and_subprotocols_and_fails_on_a_refusal_or_a_bad_close() {
    let server = Running::start(
        Picky,
        Settings::new().with_config(Config::new().with_protocols(["b"]).unwrap()),
    );
    let mut connect = keelws(&format!("connect ws://{} --protocol a --protocol b", server.address));
    assert!(run(&mut connect, b"").unwrap_err().contains(r#"401: "who\u{1b}?""#));
    connect.args(["--header", "Key: a: b"]);
    assert_eq!(run(&mut connect, b"protocol\n").unwrap(), b"Some(\"b\")\n");
    assert!(run(&mut connect, b"other\n").unwrap_err().contains("4400: no"));
}

#[test]
fn time_blocked_on_standard_output_is_not_a_timeout() {
    let (_server, address) = Process::serve("echo");
    let lines: String = (0..50_000).map(|number| format!("{number}\n")).collect();
    let input = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&input, &lines).unwrap();
    let (mut output, pipe) = std::io::pipe().unwrap();
    let mut process = Process::start(
        keelws(&format!("connect ws://{address}")).stdin(input.reopen().unwrap()).stdout(pipe),
    );
    // Longer than the wait for replies and the close timeout together.
    std::thread::sleep(Duration::from_secs(8));
    let mut printed = String::new();
    output.read_to_string(&mut printed).unwrap();
    assert!(printed == lines, "{} lines", printed.lines().count());
    assert!(process.wait().success());
}

#[test]
fn wait_keeps_it_listening_after_the_end_of_input() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut connect = keelws(&format!("connect ws://{} --wait 1h", listener.local_addr().unwrap()));
    std::thread::spawn(move || {
        let mut socket = blocking::accept(listener.accept()?.0, &Config::new())?;
        let question = socket.recv()?.unwrap();
        // This answers the ping that follows the input.
        socket.recv_timeout(Duration::from_millis(500)).unwrap_err();
        socket.send(question)?;
        socket.close(CloseCode::NORMAL, "")?;
        socket.recv()
    });
    assert_eq!(run(&mut connect, b"slow\n").unwrap(), b"slow\n");
}

/// Runs `connect` against a server that the test plays. Returns the output and the log.
fn against(
    flags: &str,
    input: &[u8],
    play: fn(blocking::WebSocket<TcpStream>),
) -> (String, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut connect = keelws(&format!("connect ws://{} {flags}", listener.local_addr().unwrap()));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    let (output, pipe) = std::io::pipe().unwrap();
    let mut client = Process::start(connect.stdin(file.reopen().unwrap()).stdout(pipe));
    drop(connect);
    play(blocking::accept(listener.accept().unwrap().0, &Config::new()).unwrap());
    assert!(client.wait().success(), "{}", client.log());
    (std::io::read_to_string(output).unwrap(), client.log())
}

#[test]
fn a_long_input_gets_the_time_to_cross_a_slow_link_and_giving_up_is_reported() {
    fn answer_late(mut socket: blocking::WebSocket<TcpStream>) {
        std::thread::sleep(Duration::from_millis(2600));
        socket.recv().unwrap();
        // Like many servers, this one drops its reply if a Close is right behind the question.
        if socket.recv_timeout(Duration::from_millis(1)).is_err() {
            socket.send("reply").unwrap();
        }
        while socket.recv().unwrap().is_some() {}
    }
    let short = std::thread::spawn(|| against("", b"x", answer_late));
    assert_eq!(against("", &[b'x'; 100_000], answer_late), ("reply\n".into(), String::new()));
    let (_, log) = short.join().unwrap();
    assert!(log.contains("replies may be missing"), "{log}");
}

#[test]
fn replies_that_lag_behind_the_pong_are_awaited_or_reported() {
    fn lag(mut socket: blocking::WebSocket<TcpStream>) {
        let mut questions = Vec::new();
        while let Some(keelws::Event::Message(message)) = socket.recv_event().unwrap() {
            questions.push(message.into_owned());
        }
        for question in questions {
            socket.send(question).unwrap();
            if socket.recv_timeout(Duration::from_millis(150)).is_ok() {
                return;
            }
        }
        while socket.recv().unwrap().is_some() {}
    }
    let long = std::thread::spawn(|| against("", &b"x\n".repeat(100), lag));
    assert_eq!(against("", b"1\n2\n3\n", lag), ("1\n2\n3\n".into(), String::new()));
    let (_, log) = long.join().unwrap();
    assert!(log.contains("replies may be missing"), "{log}");
}

#[test]
fn a_normal_close_in_the_middle_of_the_input_is_reported() {
    fn leave(mut socket: blocking::WebSocket<TcpStream>) {
        socket.recv().unwrap();
        socket.close(CloseCode::NORMAL, "").unwrap();
        // It reads on without answering, so that no ping gets its pong.
        socket.get_ref().set_read_timeout(Some(crate::running::PATIENCE)).unwrap();
        socket.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        std::io::copy(socket.get_mut(), &mut std::io::sink()).unwrap();
    }
    let many = "line\n".repeat(2_000_000);
    for (flags, input) in [("", &many[..]), ("--binary", &many), ("", "one\ntwo\n")] {
        let (_, log) = against(flags, input.as_bytes(), leave);
        assert!(log.contains("input may not have arrived"), "{flags}: {log}");
    }
    assert_eq!(against("", b"quit\n", leave).1, "");
}

#[test]
fn its_help_and_errors_speak_of_flags_and_variables() {
    let error = run(&mut keelws("connect ws://127.0.0.1:1 -H Upgrade:x"), b"").unwrap_err();
    assert_eq!(error, "keelws: --header Upgrade: this header belongs to the handshake\n");
    let help = String::from_utf8(run(&mut keelws("connect --help"), b"").unwrap()).unwrap();
    assert!(help.contains(" wss_proxy") && help.contains(" ws_proxy"), "{help}");
}

#[test]
fn a_signal_in_the_middle_of_the_input_is_reported() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut connect = keelws(&format!("connect ws://{} --binary", listener.local_addr().unwrap()));
    let mut client = Process::start(connect.stdin(std::fs::File::open("/dev/zero").unwrap()));
    let mut socket = blocking::accept(listener.accept().unwrap().0, &Config::new()).unwrap();
    socket.recv().unwrap();
    client.signal("TERM");
    while socket.recv().unwrap().is_some() {}
    drop(socket);
    assert!(client.wait().success(), "{}", client.log());
    assert!(client.log().contains("input may not have arrived"), "{}", client.log());
}

/// A client that has had one Ctrl-C and has sent its Close, and the server's end.
fn interrupted() -> (Process, blocking::WebSocket<TcpStream>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut connect = keelws(&format!("connect ws://{}", listener.local_addr().unwrap()));
    let (input, mut typed) = std::io::pipe().unwrap();
    let process = Process::start(connect.stdin(input).stdout(Stdio::null()));
    let mut socket = blocking::accept(listener.accept().unwrap().0, &Config::new()).unwrap();
    typed.write_all(b"ready\n").unwrap();
    socket.recv().unwrap();
    process.signal("INT");
    socket.get_ref().set_read_timeout(Some(crate::running::PATIENCE)).unwrap();
    assert_eq!(close_code(&read_frame(socket.get_mut()).unwrap()), 1000);
    (process, socket)
}

#[test]
fn ctrl_c_makes_a_closing_handshake_and_a_second_exits_at_once() {
    let (mut process, mut socket) = interrupted();
    socket.close(CloseCode::NORMAL, "").unwrap();
    drop(socket);
    assert!(process.wait().success());

    let (mut process, _silent) = interrupted();
    process.signal("INT");
    assert_eq!(process.wait().code(), Some(130));
}
