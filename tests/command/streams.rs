//! Standard output and error that take nothing.
#![cfg(target_os = "linux")]

use crate::process::{KEELWS, Process, run};
use crate::running::eventually;
use std::os::unix::net::UnixStream;
use std::process::Command;

/// Targets of a shell's redirection: closed, full, open for reading only, and a broken pipe.
const BAD: [&str; 4] = [">&-", ">/dev/full", "</dev/null", ">&3"];

/// Runs the command from a shell whose descriptor 3 is a broken pipe.
fn redirected(arguments: &str, redirections: &str) -> Command {
    let folder = "cd \"$(mktemp -d)\" && mkfifo p && exec 4<>p 3>p 4<&- && rm -r \"$PWD\" && cd /";
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{folder} && exec \"$0\" {arguments} {redirections}"), KEELWS]);
    command.env("RUST_LOG", "debug");
    command
}

#[test]
fn help_and_errors_keep_their_exit_status() {
    for bad in BAD {
        for (arguments, status) in [
            ("--help", 0),
            ("--version", 0),
            ("echo --what", 2),
            ("echo --listen x", 1),
            ("connect x", 1),
        ] {
            let mut process = Process::start(&mut redirected(arguments, &format!("1{bad} 2{bad}")));
            assert_eq!(process.wait().code(), Some(status), "{arguments} {bad}");
        }
    }
}

#[test]
fn a_server_keeps_serving() {
    for bad in BAD {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let echo = format!("echo --listen unix:{}", path.display());
        let mut server = Process::start(&mut redirected(&echo, &format!("1{bad} 2{bad}")));
        eventually(|| UnixStream::connect(&path).is_ok());
        // The warning and the trace are lost, as is the server's line about each connection.
        let connect = format!("connect ws://a.test --unix {} --insecure --verbose", path.display());
        for _ in 0..2 {
            assert_eq!(
                run(&mut redirected(&connect, &format!("2{bad}")), b"hi\n").unwrap(),
                b"hi\n"
            );
        }
        server.signal("TERM");
        assert!(server.wait().success(), "{bad}");
    }
}

#[test]
fn lost_output_of_connect_is_reported() {
    let (_server, address) = Process::serve("echo");
    let connect = |flags: &str, redirections: &str| {
        let arguments = format!("connect ws://{address} --on-open hi {flags}");
        let mut client = Process::start(&mut redirected(&arguments, redirections));
        (client.wait().code(), client.log())
    };
    for (flags, bad) in
        [("", ">&-"), ("", "<&- >&-"), ("--binary", ">/dev/full"), ("", "1</dev/null")]
    {
        let (status, log) = connect(flags, &format!("</dev/null {bad}"));
        assert!(
            status == Some(1) && log.contains("cannot write to standard output"),
            "{bad}: {log}"
        );
    }
    let (status, log) = connect("--reconnect=always --wait 1h", "</dev/null >&3");
    assert!(status == Some(0) && log.contains("the rest is not printed"), "{log}");
    assert_eq!(connect("", "</dev/null 1<>/dev/null"), (Some(0), String::new()));
}
