//! Small messages from a client of one node to a client of another, against a bare pipelined
//! publisher and subscriber on the same Redis: `cargo bench --features redis --bench redis`.
//! It needs `redis-server` on PATH.

#[path = "../tests/support/redis_server.rs"]
mod redis_server;
#[path = "../tests/support/running.rs"]
mod running;
#[path = "../tests/support/wire.rs"]
mod wire;

use keelws::app::{Redis, RedisOptions};
use keelws::hub::Settings;
use redis_server::RedisServer;
use running::{Lobby, Running, eventually};
use std::io::{Read, Write};
use std::time::Instant;

const PAYLOAD: [u8; 64] = [7; 64];
const BATCH: usize = 500;
const BATCHES: usize = 400;
/// How many batches the sender may be ahead.
const WINDOW: usize = 8;

/// Messages a second.
fn rate(mut send_batch: impl FnMut() + Send, mut receive_batch: impl FnMut()) -> f64 {
    let (start, (sent, arrivals)) = (Instant::now(), std::sync::mpsc::sync_channel(WINDOW));
    std::thread::scope(|scope| {
        scope.spawn(move || (0..BATCHES).try_for_each(|_| sent.send(()).map(|()| send_batch())));
        arrivals.into_iter().for_each(|()| receive_batch());
    });
    (BATCH * BATCHES) as f64 / start.elapsed().as_secs_f64()
}

fn main() {
    let redis = RedisServer::start();
    let (mut publisher, mut subscriber, mut pipeline) =
        (redis.connection(), redis.connection(), redis::pipe());
    let mut subscriber = subscriber.as_pubsub();
    subscriber.subscribe("bare").unwrap();
    (0..BATCH).for_each(|_| _ = pipeline.publish("bare", &PAYLOAD[..]).ignore());

    let nodes = [(); 2].map(|()| {
        let backplane = Redis::connect(&redis.url(), RedisOptions::new()).unwrap();
        Running::start(Lobby, Settings::new().with_backplane(backplane))
    });
    let [mut sender, mut receiver] = nodes.each_ref().map(Running::raw);
    eventually(|| redis.subscribers("keelws:room:r") == 2);
    let (request, expected) =
        (wire::masked(0x82, &PAYLOAD).repeat(BATCH), wire::plain(0x82, &PAYLOAD).repeat(BATCH));
    let mut reply = expected.clone();

    let mut ratios = [(); 5].map(|()| {
        let bare = rate(
            || pipeline.exec(&mut publisher).unwrap(),
            || {
                (0..BATCH).for_each(|_| {
                    assert_eq!(subscriber.get_message().unwrap().get_payload_bytes(), PAYLOAD)
                })
            },
        );
        let ours = rate(
            || sender.write_all(&request).unwrap(),
            || assert!(receiver.read_exact(&mut reply).is_ok() && reply == expected),
        );
        println!("bare {bare:.0}/s, keelws {ours:.0}/s");
        ours / bare
    });
    ratios.sort_by(f64::total_cmp);
    println!("keelws / bare, the median of the rounds: {:.2}", ratios[2]);
}
