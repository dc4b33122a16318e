//! What a supervisor sends a server, and what it hears.

use crate::certificates::Certificates;
use crate::input::make_fifo;
use crate::process::{Process, keelws};
use crate::running::{PATIENCE, assert_echoes, eventually, open};
use std::io::{ErrorKind, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};

/// The command with SIGHUP at its default. Under `nohup` it would inherit that SIGHUP is ignored.
#[allow(unsafe_code)]
fn without_nohup(arguments: &str) -> Command {
    let mut command = keelws(arguments);
    // SAFETY: `signal` may be called between fork and exec.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGHUP, libc::SIG_DFL);
            Ok(())
        });
    }
    command
}

#[test]
fn a_hangup_without_tls_ends_a_client_but_no_server() {
    let (mut server, address) =
        Process::listening(&mut without_nohup("echo --threads 2 --listen 127.0.0.1:0"));
    server.signal("HUP");
    let mut client = Process::echoed(&mut without_nohup(&format!("connect ws://{address}")));
    client.signal("HUP");
    assert_eq!(client.wait().signal(), Some(libc::SIGHUP));
    server.signal("TERM");
    assert!(server.wait().success());
}

#[test]
fn a_hangup_while_the_start_waits_for_a_file_is_kept_for_later() {
    let files = Certificates::new();
    let fifo = make_fifo(files.path("ca.pipe"));
    let flags = "--tls-cert chain.pem --tls-key key.pem --tls-client-ca ca.pipe";
    let mut echo = without_nohup(&format!("echo --listen 127.0.0.1:0 {flags}"));
    let server = Process::start(echo.current_dir(files.path("")).stdout(Stdio::null()));
    // This returns when the server has opened the other end.
    let mut pipe = std::fs::File::create(fifo).unwrap();
    server.signal("HUP");
    pipe.write_all(&std::fs::read(files.path("ca.pem")).unwrap()).unwrap();
    drop(pipe);
    eventually(|| server.log().contains("reloaded the certificate"));
}

#[test]
fn a_hangup_does_not_end_the_wait_for_redis() {
    let redis = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", redis.local_addr().unwrap());
    let mut server =
        Process::start(&mut without_nohup(&format!("relay --listen 127.0.0.1:0 --redis {url}")));
    let mut connection = redis.accept().unwrap().0;
    connection.read_exact(&mut [0]).unwrap();
    server.signal("HUP");
    server.signal("TERM");
    assert_ne!(server.wait().signal(), Some(libc::SIGHUP));
}

/// Where systemd would listen.
struct Supervisor(UnixDatagram);

impl Supervisor {
    fn await_ready(&self) {
        let mut message = [0; 64];
        self.0.set_read_timeout(Some(PATIENCE)).unwrap();
        let len = self.0.recv(&mut message).unwrap();
        assert_eq!(&message[..len], b"READY=1\n");
    }

    fn assert_silence(&self) {
        self.0.set_read_timeout(Some(std::time::Duration::from_millis(1))).unwrap();
        assert_eq!(self.0.recv(&mut [0; 64]).unwrap_err().kind(), ErrorKind::WouldBlock);
    }
}

#[test]
fn a_successor_is_ready_only_when_it_has_taken_over_and_hangups_do_not_disturb_that() {
    let folder = tempfile::tempdir().unwrap();
    let supervisor = Supervisor(UnixDatagram::bind(folder.path().join("notify")).unwrap());
    let start = |address: &str| {
        let mut echo = keelws(&format!("echo --handover next --listen {address}"));
        Process::listening(echo.env("NOTIFY_SOCKET", "notify").current_dir(&folder))
    };
    let (mut old, address) = start("127.0.0.1:0");
    supervisor.await_ready();
    let mut client = open(address, "/");

    // A client that is inside a compressed message holds each handover up.
    let offer = crate::wire::request_with("Sec-WebSocket-Extensions: permessage-deflate");
    let mut slow = crate::running::ask(address, &offer).0;
    slow.write_all(&crate::wire::masked_hex("41 03 f2 48 cd 89 00")).unwrap();
    assert_eq!(crate::wire::read_frame(&mut slow).unwrap().0, 0x8a);
    let (mut stopped, _) = start(&address.to_string());
    stopped.signal("TERM");
    stopped.wait();
    eventually(|| old.log().contains("the handover failed"));
    supervisor.assert_silence();
    slow.write_all(&crate::wire::masked_hex("80 04 c9 c9 07 00")).unwrap();

    let (new, _) = start(&address.to_string());
    new.signal("HUP");
    old.signal("HUP");
    supervisor.await_ready();
    assert!(new.log().contains("took over 2 connections") && old.wait().success(), "{}", new.log());
    assert_echoes(&mut client);
    supervisor.assert_silence();
}

#[test]
#[cfg(target_os = "linux")]
fn readiness_reaches_an_abstract_socket_and_a_missing_one_is_only_a_warning() {
    use std::os::linux::net::SocketAddrExt;
    let name = format!("keelws-test-{}", std::process::id());
    let address = std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap();
    let supervisor = Supervisor(UnixDatagram::bind_addr(&address).unwrap());
    let start = |name: String| {
        Process::listening(keelws("echo --listen 127.0.0.1:0").env("NOTIFY_SOCKET", name))
    };
    let _heard = start(format!("@{name}"));
    supervisor.await_ready();
    let (server, address) = start(format!("@{name}-absent"));
    assert_echoes(&mut open(address, "/"));
    assert!(server.log().contains("cannot report readiness"));
}
