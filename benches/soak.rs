//! Heap and descriptors over time: `cargo bench --features deflate --bench soak [-- SECONDS]`.
//! It also prints what each mode of compression costs a connection. It needs Linux.

#[path = "../tests/support/allocator.rs"]
mod allocator;
#[path = "../tests/support/running.rs"]
mod running;
#[path = "../tests/support/wire.rs"]
mod wire;

use keelws::hub::Settings;
use keelws::testing::TestHost;
use keelws::{CloseCode, Compression, Config};
use running::{Lobby, Running, eventually};
use std::io::Write;
use std::time::{Duration, Instant};

/// Hash tables and the pool settle at slightly different sizes.
const SLACK: usize = 256 << 10;

fn main() {
    compression_modes();
    cycles();
    sockets(Duration::from_secs(std::env::args().find_map(|it| it.parse().ok()).unwrap_or(600)));
}

fn compression_modes() {
    let shared = Compression::new();
    let hello = wire::masked_hex("c1 07 f2 48 cd c9 c9 07 00");
    let history = wire::masked(0xc2, &[&[0, 0, 0x80, 0xff, 0x7f], &[0; 0x8000][..], &[0]].concat());
    for (mode, compression, input) in [
        ("no takeover", shared.with_peer_context_takeover(false), &history),
        ("peer's takeover, 5 bytes received", shared, &hello),
        ("peer's takeover, 32 KiB received", shared, &history),
        ("both, 32 KiB received", shared.with_context_takeover(true), &history),
        (
            "both, window of 9 bits",
            shared.with_context_takeover(true).with_window_bits(9),
            &history,
        ),
    ] {
        let config = Config::new().with_compression(Some(compression.with_threshold(0)));
        let request = wire::request_with("Sec-WebSocket-Extensions: permessage-deflate");
        let (mut connections, mut output, now) =
            (Vec::with_capacity(2), Vec::with_capacity(1000), keelws::Time::ZERO);
        let mut add = || {
            let (mut connection, mut bytes) =
                (keelws::Connection::server(&config, now), [request.as_bytes(), input].concat());
            let mut input = keelws::Input::new(&mut bytes);
            while let Some(event) = connection.receive(&mut input, &mut output, now) {
                match event {
                    keelws::Event::Request(it) => {
                        connection.accept(&it, &Default::default(), &mut output, now).unwrap()
                    }
                    keelws::Event::Message(message) => {
                        connection.send(message, &mut output).unwrap()
                    }
                    other => panic!("{other:?}"),
                }
            }
            connections.push(connection);
            while keelws::trim_pool() {}
        };
        add();
        println!("heap of an idle connection, {mode}: {} bytes", allocator::measure(add).live);
    }
}

fn cycles() {
    let host = TestHost::new(Lobby, Settings::new());
    let mut resident = host.connect("/").unwrap();
    let heaps = [(); 10].map(|()| {
        for cycle in 0..100_000 {
            let mut client = host.connect("/").unwrap();
            client.send("hello");
            assert_eq!(resident.recv(), Some("hello".into()));
            if cycle % 2 == 0 {
                client.close(CloseCode::NORMAL, "");
            }
        }
        allocator::live()
    });
    println!(
        "heap after each 100,000 of {} cycles: {heaps:?}",
        host.handle().counters().opened - 1
    );
    assert!(heaps[9] <= heaps[0] + 1024);
}

/// Ten spells of churn. After each, all clients leave, and what is left is measured.
fn sockets(duration: Duration) {
    let second = Duration::from_secs(1);
    let config = Config::new().with_max_send_queue(256 << 10).with_idle_timeout(Some(2 * second));
    let config = config.with_handshake_timeout(second).with_close_timeout(second);
    let server = Running::start(Lobby, Settings::new().with_threads(2).with_config(config));
    let (mut random, large) = (fastrand::Rng::with_seed(1), wire::masked(0x82, &[0; 200_000]));
    let marks = [(); 10].map(|()| {
        let (start, mut stalled) = (Instant::now(), std::collections::VecDeque::new());
        while start.elapsed() < duration / 10 {
            let mut socket =
                if random.u8(..10) == 0 { running::dial(server.address) } else { server.raw() };
            let _ = match random.u8(..5) {
                0 => socket.write_all(&large),
                1 => socket.write_all(&large[..random.usize(..large.len())]),
                2 => socket.write_all(&wire::masked_hex("81 01 61 88 02 03 e8")),
                3 => socket.write_all(&wire::masked_hex("83 00")),
                _ => Ok(()),
            };
            if random.bool() {
                socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
            }
            if random.u8(..40) == 0 {
                stalled.push_back(socket);
                stalled.drain(..stalled.len().saturating_sub(20));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        drop(stalled);
        eventually(|| server.handle.count() == 0);
        // The pool is trimmed within two seconds.
        std::thread::sleep(3 * second);
        (allocator::live(), std::fs::read_dir("/proc/self/fd").unwrap().count())
    });
    println!("heap and descriptors after each spell: {marks:?}\n{:?}", server.handle.counters());
    assert!(marks.iter().all(|mark| mark.0 <= marks[0].0 + SLACK && mark.1 == marks[0].1));
}
