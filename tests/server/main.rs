//! What only real sockets can show about the event loop.

#[cfg(feature = "tls-aws-lc")]
#[path = "../support/certificates.rs"]
mod certificates;
#[cfg(all(unix, feature = "tokio"))]
mod descriptors;
#[cfg(all(feature = "tls-aws-lc", feature = "tokio"))]
mod faults;
#[cfg(all(feature = "proxy-protocol", feature = "tls-aws-lc", feature = "tokio"))]
mod identity;
#[cfg(all(target_os = "linux", feature = "handover", feature = "tokio"))]
mod listeners;
#[path = "../support/running.rs"]
mod running;
#[cfg(feature = "tls-aws-lc")]
mod tls;
#[path = "../support/wire.rs"]
mod wire;

use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
use keelws::server::Server;
use keelws::{Config, Message};
use running::*;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use wire::*;

fn echo(config: Config) -> Running {
    Running::start(Echo, Settings::new().with_config(config))
}

#[test]
fn a_peer_that_reads_late_still_gets_the_answer_to_bad_input() {
    let server = echo(Config::new().with_close_timeout(PATIENCE));
    let (mut framed, mut refused) = (server.raw(), dial(server.address));
    framed.write_all(&[masked(0x83, b""), vec![0; 20 << 20]].concat()).unwrap();
    refused
        .write_all(&[&b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"[..], &vec![0; 20 << 20]].concat())
        .unwrap();
    assert_eq!(rest(&mut framed).iter().map(close_code).collect::<Vec<_>>(), [1002]);
    assert!(std::io::read_to_string(refused).unwrap().starts_with("HTTP/1.1 426"));
}

#[test]
fn request_data_close_and_fin_that_arrive_together_are_all_handled() {
    let server = Server::bind("127.0.0.1:0", Settings::new()).unwrap();
    let mut sockets =
        [&masked_hex("81 01 61 88 02 03 e8")[..], &masked_hex("81 01 61")].map(|frames| {
            let mut socket = dial(server.local_addr());
            socket.write_all(&[REQUEST.as_bytes(), frames].concat()).unwrap();
            socket.shutdown(Shutdown::Write).unwrap();
            socket
        });
    let _server = Running::run(server, Echo);
    sockets.iter_mut().for_each(|socket| drop(read_head(socket)));
    assert_eq!(
        sockets.each_mut().map(rest),
        [frames(&hex("81 01 61 88 02 03 e8")), frames(&hex("81 01 61"))]
    );
}

#[test]
fn a_peer_that_sends_200_mb_and_reads_late_loses_nothing_in_bounded_memory() {
    let server = echo(Config::new());
    let (mut reader, payload) = (server.raw(), noise(50_000));
    let (mut writer, frame) = (reader.try_clone().unwrap(), masked(0x82, &payload));
    let writing =
        std::thread::spawn(move || (0..4000).for_each(|_| writer.write_all(&frame).unwrap()));
    eventually(|| server.handle.counters().buffered > 256 << 10);
    assert_echoes(&mut server.raw());
    for _ in 0..4000 {
        assert!(server.handle.counters().buffered < 2 << 20);
        assert!(read_frame(&mut reader).unwrap().1 == payload);
    }
    writing.join().unwrap();
}

#[test]
fn a_peer_that_never_pauses_does_not_starve_another() {
    let (server, done) = (echo(Config::new()), AtomicBool::new(false));
    let (mut flooder, pongs) = (server.raw(), masked(0x8a, b"").repeat(100_000));
    std::thread::scope(|scope| {
        let flood = scope
            .spawn(|| (0..2000).any(|_| done.load(Relaxed) || flooder.write_all(&pongs).is_err()));
        eventually(|| server.handle.counters().bytes_received > 1 << 20);
        let mut other = server.raw();
        (0..10).for_each(|_| assert_echoes(&mut other));
        done.store(true, Relaxed);
        assert!(flood.join().unwrap(), "the other was served only after the flood");
    });
}

#[test]
fn mixed_traffic_cut_at_random_comes_back_whole() {
    let (server, mut random) = (echo(Config::new()), fastrand::Rng::with_seed(7));
    let mut reader = server.raw();
    let sizes = [10, 130, 5000, 20_000, 70_000, 300_000, 2_000_000];
    let messages: Vec<_> = (0..150)
        .map(|at| match random.usize(..sizes[at % sizes.len()]) {
            len if random.bool() => (0x82, noise(len)),
            len => (0x81, "世".repeat(len / 3).into_bytes()),
        })
        .collect();
    let bytes: Vec<u8> =
        messages.iter().flat_map(|(first, payload)| masked(*first, payload)).collect();
    let mut writer = reader.try_clone().unwrap();
    std::thread::spawn(move || {
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            writer
                .write_all(rest.split_off(..random.usize(1..200_000).min(rest.len())).unwrap())
                .unwrap();
        }
    });
    messages.iter().for_each(|message| assert!(read_frame(&mut reader).unwrap() == *message));
}

#[test]
fn bad_text_deep_inside_a_large_frame_fails_before_the_frame_ends() {
    let server = echo(Config::new().with_heartbeat(None));
    let (mut socket, mut text) = (server.raw(), vec![b'a'; 1 << 20]);
    text[100_000] = 0xff;
    let frame = masked(0x81, &text);
    socket.write_all(&frame[..90_000]).unwrap();
    eventually(|| server.handle.counters().bytes_received > 90_000);
    socket.write_all(&frame[90_000..100_100]).unwrap();
    assert_eq!(close_code(&read_frame(&mut socket).unwrap()), 1007);
}

#[test]
fn transfers_too_slow_for_the_kernel_to_report_still_count_as_life() {
    let idle = Duration::from_millis(800);
    let server = echo(Config::new().with_heartbeat(None).with_idle_timeout(Some(idle)));
    let payload = noise(12 << 20);
    let (frame, mut socket) = (masked(0x82, &payload), server.raw());
    socket2::SockRef::from(&socket).set_recv_buffer_size(64 << 10).unwrap();
    let (trickle, bulk) = frame.split_at(200_000);
    for piece in trickle.chunks(5000) {
        socket.write_all(piece).unwrap();
        std::thread::sleep(idle / 16);
    }
    socket.write_all(bulk).unwrap();
    let mut reply = vec![0; payload.len() + 10];
    let (trickle, bulk) = reply.split_at_mut(40 * 30_000);
    for piece in trickle.chunks_mut(30_000) {
        socket.read_exact(piece).unwrap();
        std::thread::sleep(idle / 16);
    }
    socket.read_exact(bulk).unwrap();
    assert!(reply[10..] == payload);
    assert_echoes(&mut socket);
}

#[derive(Clone)]
struct Faulty;

impl Handler for Faulty {
    type State = ();

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<()>> {
        assert_ne!(arrival.request().path(), "/panic");
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        match message.as_text() {
            Some("panic") => panic!("as asked"),
            Some("error") => Err("as asked".into()),
            Some("thread") => Ok(peer.send(format!("{:?}", std::thread::current().id()))?),
            Some("flood") => Ok((0..u64::MAX).try_for_each(|_| peer.send(&[0; 1000]))?),
            Some(_) => Ok(peer.send(message)?),
            None => Ok(peer.broadcast(Audience::everyone().except(peer.id()), message)?),
        }
    }
}

#[test]
fn a_fault_costs_one_connection_and_reaches_the_observer() {
    let (sender, faults) = std::sync::mpsc::channel();
    let observer = move |fault: &keelws::hub::Fault| {
        sender.send((fault.is_panic(), fault.error().to_string())).unwrap()
    };
    let settings = Settings::new().with_config(Config::new().with_close_timeout(PATIENCE));
    let server = Running::start(Faulty, settings.with_observer(observer));
    let mut bystander = server.raw();
    for (command, code, fault) in [
        ("panic", 1011, (true, "as asked")),
        ("error", 1011, (false, "as asked")),
        ("flood", 1013, (false, "the send queue is full")),
    ] {
        let mut socket = server.raw();
        socket.write_all(&masked(0x81, command.as_bytes())).unwrap();
        assert_eq!(faults.recv_timeout(PATIENCE).unwrap(), (fault.0, fault.1.into()));
        assert_eq!(close_code(rest(&mut socket).last().unwrap()), code);
        assert_echoes(&mut bystander);
    }
    assert!(ask(server.address, &REQUEST.replace("/chat", "/panic")).1.starts_with("HTTP/1.1 500"));
}

#[test]
fn connections_are_dealt_to_every_thread() {
    let server = Running::start(Faulty, Settings::new().with_threads(4));
    let threads = (0..8).map(|_| {
        let mut socket = server.raw();
        socket.write_all(&masked(0x81, b"thread")).unwrap();
        read_frame(&mut socket).unwrap().1
    });
    assert_eq!(threads.collect::<std::collections::HashSet<_>>().len(), 4);
}

#[test]
fn a_sender_that_outruns_another_thread_is_slowed_and_loses_nothing() {
    let server = Running::start(Faulty, Settings::new().with_threads(2).with_max_mailbox(4096));
    let (mut sender, mut receiver) = (server.raw(), std::io::BufReader::new(server.raw()));
    eventually(|| server.handle.count() == 2);
    let frames: Vec<u8> =
        (0..3000u32).flat_map(|number| masked(0x82, &number.to_be_bytes())).collect();
    sender.write_all(&frames).unwrap();
    (0..3000u32)
        .for_each(|number| assert_eq!(read_frame(&mut receiver).unwrap().1, number.to_be_bytes()));
}

#[test]
fn shutdown_does_not_wait_longer_for_a_peer_that_never_answers() {
    let server = echo(Config::new().with_close_timeout(Duration::from_millis(100)));
    let (opening, mut silent) = (dial(server.address), server.raw());
    drop(server);
    assert_eq!(close_code(&rest(&mut silent)[0]), 1001);
    assert!(std::io::read_to_string(opening).unwrap().starts_with("HTTP/1.1 503"));
}

#[test]
fn a_second_server_on_a_port_fails_and_names_it() {
    let settings = Settings::new().with_threads(2);
    let first = Server::bind("127.0.0.1:0", settings.clone()).unwrap();
    let error = Server::bind(first.local_addr(), settings).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::AddrInUse);
    assert!(error.to_string().contains(&first.local_addr().to_string()));
}
