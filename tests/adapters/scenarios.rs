//! What must hold on every adapter, plain and over TLS, and in both roles.

use crate::hosts::{Adapter, Host, Link, Socket};
use crate::running::{PATIENCE, eventually};
use crate::wire::{close_code, read_frame};
use keelws::adapter::Error;
use keelws::{Cause, CloseCode, Config, Message};
use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError::Timeout};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

macro_rules! on_every_host {
    ($($scenario:ident)*) => {$(
        mod $scenario {
            use super::*;
            on_every_host!(@ $scenario:
                blocking_client Blocking Client, blocking_tls Blocking TlsClient,
                blocking_server Blocking Server, polled_server Polled Server,
                tokio_client Tokio Client, tokio_tls Tokio TlsClient, tokio_server Tokio Server);
        }
    )*};
    (@ $scenario:ident: $($name:ident $adapter:ident $link:ident),*) => {$(
        #[test]
        fn $name() {
            $scenario(Host(Adapter::$adapter, Link::$link));
        }
    )*};
}

on_every_host! {
    a_large_send_goes_on_beside_a_waiting_receive
    last_words_outlive_a_failed_send
    last_words_outlive_a_failed_pong
    last_words_outlive_a_fault_right_behind_them
    a_send_to_a_peer_that_stopped_reading_fails
    dropping_sends_1001
    a_trickle_does_not_put_off_the_close_timeout
    signals_harm_nothing
    pings_from_a_peer_that_does_not_read_are_got_through
}

const SHORT: Duration = Duration::from_millis(100);

fn a_large_send_goes_on_beside_a_waiting_receive(host: Host) {
    let (socket, mut peer) = host.open(&Config::new().with_heartbeat(None));
    let peer = spawn(move || {
        sleep(SHORT);
        let len = read_frame(&mut peer).unwrap().1.len();
        peer.write_all(&peer.frame(0x81, len.to_string().as_bytes())).unwrap();
        peer
    });
    assert_eq!(socket.exchange(vec![0; 6_000_000].into()), Some("6000000".into()));
    peer.join().unwrap();
}

/// A socket whose peer has sent `first`, a message and a Close, and has hung up.
fn deserted(host: Host, first: u8) -> Box<dyn Socket> {
    let (socket, mut peer) = host.open(&Config::new());
    for (first, payload) in [(first, &b""[..]), (0x81, b"last"), (0x88, b"\x0f\xa1why")] {
        peer.write_all(&peer.frame(first, payload)).unwrap();
    }
    peer.reset();
    socket
}

fn expect_last_words(mut socket: Box<dyn Socket>) {
    assert_eq!([socket.recv().unwrap(), socket.recv().unwrap()], [Some("last".into()), None]);
    let closed = socket.closed().unwrap();
    assert_eq!((closed.code(), closed.cause()), (CloseCode::new(4001), Cause::Peer));
}

fn last_words_outlive_a_failed_send(host: Host) {
    let mut socket = deserted(host, 0x8a);
    eventually(|| matches!(socket.send("anyone?".into()), Err(Error::Io(_))));
    assert!(socket.send("again".into()).is_err());
    expect_last_words(socket);
}

fn last_words_outlive_a_failed_pong(host: Host) {
    expect_last_words(deserted(host, 0x89));
}

/// To TLS, a record that does not decrypt is as fatal as the alert with which some servers hang up.
fn last_words_outlive_a_fault_right_behind_them(host: Host) {
    let (socket, mut peer) = host.open(&Config::new());
    let frames = [peer.frame(0x81, b"last"), peer.frame(0x88, b"\x0f\xa1why")].concat();
    let bytes = [&peer.encrypt(&frames)[..], &[0x17, 3, 3, 0, 32], &[0; 32]].concat();
    peer.tcp.write_all(&bytes).unwrap();
    peer.tcp.shutdown(std::net::Shutdown::Write).unwrap();
    expect_last_words(socket);
}

fn a_send_to_a_peer_that_stopped_reading_fails(host: Host) {
    let config = Config::new().with_idle_timeout(Some(SHORT)).with_close_timeout(SHORT);
    let (mut socket, _peer) = host.open(&config);
    // Each is small enough to vanish into the buffer of a TLS session.
    assert!((0..100_000).any(|_| socket.send(Message::from(&[0; 8000])).is_err()));
    assert_eq!(socket.closed().unwrap().cause(), Cause::Idle);
}

fn dropping_sends_1001(host: Host) {
    let (socket, mut peer) = host.open(&Config::new());
    socket.abandon();
    assert_eq!(close_code(&read_frame(&mut peer).unwrap()), 1001);
}

fn a_trickle_does_not_put_off_the_close_timeout(host: Host) {
    let (mut socket, mut peer) = host.open(&Config::new().with_close_timeout(SHORT));
    let bytes = peer.encrypt(&peer.frame(0x82, &[0; 16_000]));
    let trickle = spawn(move || {
        let start = Instant::now();
        bytes.iter().take_while(|_| start.elapsed() < PATIENCE).any(|&byte| {
            sleep(Duration::from_millis(2));
            peer.tcp.write_all(&[byte]).is_err()
        })
    });
    socket.close().unwrap();
    assert!(socket.recv().is_err());
    assert_eq!(socket.closed().unwrap().cause(), Cause::CloseTimeout);
    drop(socket);
    assert!(trickle.join().unwrap(), "the peer gave up first");
}

#[allow(unsafe_code)]
fn signals_harm_nothing(host: Host) {
    extern "C" fn ignore(_: libc::c_int) {}
    // SAFETY: the handler does nothing, and no other test uses this signal.
    let thread = unsafe {
        libc::signal(libc::SIGUSR1, ignore as *const () as libc::sighandler_t);
        libc::pthread_self() as usize
    };
    std::thread::scope(|scope| {
        let (_running, finished) = mpsc::channel::<()>();
        scope.spawn(move || {
            while finished.recv_timeout(Duration::from_micros(300)) == Err(Timeout) {
                // SAFETY: the thread lives until the scope ends.
                unsafe { libc::pthread_kill(thread as libc::pthread_t, libc::SIGUSR1) };
            }
        });
        let (mut socket, mut peer) = host.open(&Config::new());
        let peer = scope.spawn(move || {
            sleep(SHORT);
            peer.write_all(&peer.frame(0x81, b"go")).unwrap();
            sleep(SHORT);
            read_frame(&mut peer).unwrap().1.len()
        });
        assert_eq!(socket.recv().unwrap(), Some("go".into()));
        socket.send(vec![0; 6_000_000].into()).unwrap();
        assert_eq!(peer.join().unwrap(), 6_000_000);
    });
}

fn pings_from_a_peer_that_does_not_read_are_got_through(host: Host) {
    let (mut socket, mut peer) = host.open(&Config::new());
    let flood = spawn(move || {
        let pings = peer.frame(0x89, &[0; 125]).repeat(60_000);
        peer.write_all(&[pings, peer.frame(0x81, b"end")].concat()).unwrap();
        peer
    });
    assert_eq!(socket.recv().unwrap(), Some("end".into()));
    flood.join().unwrap();
}
