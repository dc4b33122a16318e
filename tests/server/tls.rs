//! The server over TLS, against rustls's own blocking stream.

use crate::certificates::Certificates;
use crate::running::*;
use crate::wire::*;
use keelws::hub::Settings;
use keelws::server::Server;
use keelws::{Config, tls};
use rustls::{ClientConnection, StreamOwned};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

type Client = StreamOwned<ClientConnection, TcpStream>;

struct Secure {
    server: Running,
    trust: Arc<rustls::ClientConfig>,
}

impl Secure {
    /// No heartbeat comes to the rescue of bytes that are stuck.
    fn start() -> Self {
        let files = Certificates::new();
        let config = tls::server_config(files.path("chain.pem"), files.path("key.pem"), None);
        let settings = Settings::new().with_config(Config::new().with_heartbeat(None));
        let server = Server::bind("127.0.0.1:0", settings).unwrap().with_tls(config.unwrap());
        let trust = tls::client_config(Some(&files.path("ca.pem")), None).unwrap();
        Self { server: Running::run(server, Echo), trust }
    }

    fn open(&self) -> Client {
        let tls = ClientConnection::new(self.trust.clone(), "127.0.0.1".try_into().unwrap());
        let mut client = StreamOwned::new(tls.unwrap(), dial(self.server.address));
        client.conn.set_buffer_limit(None);
        client.write_all(REQUEST.as_bytes()).unwrap();
        assert!(read_head(&mut client).starts_with("HTTP/1.1 101"));
        client
    }
}

fn ciphertext(client: &mut Client, plaintext: &[u8]) -> Vec<u8> {
    let mut wire = Vec::new();
    client.conn.writer().write_all(plaintext).unwrap();
    while client.conn.wants_write() {
        client.conn.write_tls(&mut wire).unwrap();
    }
    wire
}

/// The server asks the kernel to gather the rest of a large frame, and must not wait for bytes
/// that it already holds in an unfinished record.
#[test]
fn a_large_frame_that_pauses_inside_a_record_comes_back() {
    let secure = Secure::start();
    let (mut client, payload) = (secure.open(), noise(300_000));
    for cut in [16_000, 32_000, 100_000, 230_000, 299_000] {
        let wire = ciphertext(&mut client, &masked(0x82, &payload));
        client.sock.write_all(&wire[..cut]).unwrap();
        std::thread::sleep(Duration::from_millis(30));
        client.sock.write_all(&wire[cut..]).unwrap();
        assert!(read_frame(&mut client).unwrap().1 == payload);
    }
}

#[test]
fn a_peer_that_reads_late_gets_every_message_and_then_close_notify() {
    let secure = Secure::start();
    let (mut client, mut random) = (secure.open(), fastrand::Rng::with_seed(3));
    let sizes = [100, 5000, 70_000, 1_500_000];
    let payloads: Vec<_> = (0..80).map(|at| noise(random.usize(..sizes[at % 4]))).collect();
    let frames = payloads.iter().map(|it| masked(0x82, it)).chain([masked_hex("88 02 03 e8")]);
    let wire = ciphertext(&mut client, &frames.collect::<Vec<_>>().concat());
    let mut writer = client.sock.try_clone().unwrap();
    let writing = std::thread::spawn(move || writer.write_all(&wire).unwrap());
    eventually(|| secure.server.handle.counters().buffered > 256 << 10);
    payloads.iter().for_each(|it| assert!(read_frame(&mut client).unwrap().1 == *it));
    assert_eq!(close_code(&read_frame(&mut client).unwrap()), 1000);
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    writing.join().unwrap();
}

#[test]
fn a_fin_behind_half_a_record_ends_the_connection() {
    let secure = Secure::start();
    let mut clients: Vec<_> = (0..20).map(|_| secure.open()).collect();
    for client in &mut clients {
        let wire = ciphertext(client, &masked(0x81, b"cut"));
        client.sock.write_all(&wire[..10]).unwrap();
        client.sock.shutdown(Shutdown::Write).unwrap();
    }
    eventually(|| secure.server.handle.count() == 0);
}

/// Rust's runtime ignores SIGPIPE and a C host need not, so the test runs itself as such a host.
#[cfg(unix)]
#[test]
#[allow(unsafe_code)]
fn a_reset_raises_no_sigpipe() {
    if std::env::var_os("KEELWS_TEST_SIGPIPE").is_none() {
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "tls::a_reset_raises_no_sigpipe"]).env("KEELWS_TEST_SIGPIPE", "1");
        let output = child.output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
        return;
    }
    // SAFETY: the default action runs no code of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let secure = Secure::start();
    for len in [0, 100, 4 << 20] {
        let mut client = secure.open();
        client.write_all(&masked(0x82, &noise(len))).unwrap();
        client.sock.peek(&mut [0]).unwrap();
        socket2::SockRef::from(&client.sock).set_linger(Some(Duration::ZERO)).unwrap();
        drop(client);
        eventually(|| secure.server.handle.count() == 0);
    }
    secure.open();
}
