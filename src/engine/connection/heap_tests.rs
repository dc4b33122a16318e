//! [`Connection::heap_size`] against a counting allocator.

#[path = "../../../tests/support/allocator.rs"]
mod allocator;

use crate::handshake::Agreement;
use crate::{Compression, Config, Connection, Input, Role, Time};

fn open(role: Role, config: &Config) -> Connection {
    let agreement = Agreement::new(role, config).unwrap().with_extensions("permessage-deflate");
    Connection::open(agreement.unwrap(), Time::ZERO)
}

/// What dropping `connection` frees, once the pool has let go of its buffers too.
fn freed(connection: Connection) -> usize {
    let drain_pool = || while crate::trim_pool() {};
    drain_pool();
    let usage = allocator::measure(|| {
        drop(connection);
        drain_pool();
    });
    usage.live.unsigned_abs()
}

#[test]
fn the_heap_size_is_what_dropping_the_connection_frees() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let compression = Compression::new()
            .with_context_takeover(random.bool())
            .with_window_bits(random.u8(9..=15));
        let config = Config::new().with_compression(Some(compression));
        let (mut client, mut server) = (open(Role::Client, &config), open(Role::Server, &config));
        let (mut frames, mut output) = (Vec::new(), vec![0; random.usize(..100_000)]);
        for _ in 0..3 {
            let payload = vec![7; 1 << random.u8(..18)];
            match random.u8(..3) {
                0 => client.send(&payload, &mut frames),
                1 => client.send_uncompressed(&payload, &mut frames),
                _ => client.ping(b"ping", &mut frames),
            }
            .unwrap();
        }
        let cut = random.usize(..=frames.len());
        let mut input = Input::new(&mut frames[..cut]);
        while server.receive(&mut input, &mut output, Time::ZERO).is_some() && random.u8(..4) > 0 {}
        server.hold(input);
        for connection in [client, server] {
            let (counted, freed) = (connection.heap_size(), freed(connection));
            // The pool's own lists may grow, and zlib's state differs between targets.
            assert!(counted.abs_diff(freed) <= 200 + freed / 100, "{counted} for {freed}");
        }
    }
}
