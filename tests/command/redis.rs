#[path = "../support/redis_server.rs"]
mod redis_server;

use crate::process::{Process, keelws, run};
use crate::running::*;
use crate::wire::*;
use keelws::app::{Redis, RedisOptions};
use keelws::hub::{Audience, Settings};
use redis_server::{PASSWORD, RedisServer};
use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

fn number(socket: &mut TcpStream) -> u32 {
    u32::from_be_bytes(read_frame(socket).unwrap().1[..4].try_into().unwrap())
}

#[test]
#[ignore = "needs redis-server"]
fn two_relays_share_a_room_in_order_once_and_never_back_to_the_sender() {
    let redis = RedisServer::start();
    let relay = format!("relay --threads 2 --redis {} --redis-prefix t:", redis.url());
    let ((_a, a), (_b, b)) = (Process::serve(&relay), Process::serve(&relay));
    let (mut sender, mut near) = (open(a, "/rooms/r"), open(a, "/rooms/r"));
    eventually(|| redis.subscribers("t:room:r") == 1);
    let mut far = open(b, "/rooms/r");
    eventually(|| redis.subscribers("t:room:r") == 2);

    let sent: Vec<_> = (0..5000)
        .map(|at| (0x81 + at as u8 % 2, format!("é{at}").repeat(at % 50).into_bytes()))
        .collect();
    sender
        .write_all(
            &sent.iter().flat_map(|(first, payload)| masked(*first, payload)).collect::<Vec<_>>(),
        )
        .unwrap();
    for socket in [&mut near, &mut far] {
        sent.iter().for_each(|frame| assert_eq!(read_frame(socket).unwrap(), *frame));
    }
    far.write_all(&masked(0x81, b"back")).unwrap();
    assert_eq!(
        [read_frame(&mut sender).unwrap().1, read_frame(&mut near).unwrap().1],
        [b"back"; 2]
    );
    drop(far);
    eventually(|| redis.subscribers("t:room:r") == 1);
}

#[test]
#[ignore = "needs redis-server"]
fn relays_outlive_a_redis_that_is_killed_and_restarted_under_traffic() {
    let redis = RedisServer::start();
    let (relay, port) = (format!("relay --redis {}", redis.url()), redis.port);
    let ((first, a), (_b, b)) = (Process::serve(&relay), Process::serve(&relay));
    let (mut sender, mut near, mut far) =
        (open(a, "/rooms/r"), open(a, "/rooms/r"), open(b, "/rooms/r"));
    eventually(|| redis.subscribers("keelws:room:r") == 2);
    let (arrived, arrivals) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        while read_frame(&mut far).is_ok_and(|frame| arrived.send(frame.1).is_ok()) {}
    });

    let (mut count, mut seen) = (0u32, Vec::new());
    // Returns how many were sent, and the latest to have reached the other node.
    let mut traffic = || {
        count += 1;
        sender.write_all(&masked(0x82, &count.to_be_bytes())).unwrap();
        assert_eq!(number(&mut near), count);
        seen.extend(
            arrivals.try_iter().map(|payload| u32::from_be_bytes(payload.try_into().unwrap())),
        );
        (count, seen.last().copied().unwrap_or(0))
    };
    eventually(|| traffic().1 > 20);
    drop(redis);
    eventually(|| traffic().0 > 0 && first.log().contains("were not published"));
    let (_redis, restart) = (RedisServer::start_on(port), traffic().0);
    eventually(|| traffic().1 > restart + 20);
    assert!(seen.is_sorted_by(|earlier, later| earlier < later));
    assert!(!first.log().contains(PASSWORD));
}

#[test]
#[ignore = "needs redis-server"]
fn a_wrong_password_or_port_at_the_start_is_an_error_without_the_password() {
    let redis = RedisServer::start();
    let (url, port) = (redis.url(), redis.port);
    let attempt = |url: &str| {
        run(&mut keelws(&format!("relay --listen 127.0.0.1:0 --redis {url}")), b"").unwrap_err()
    };
    let wrong = attempt(&url.replace(PASSWORD, "letmein"));
    assert!(wrong.contains("password") && !wrong.contains("letmein"), "{wrong}");
    assert!(attempt(&format!("redis://127.0.0.1:{port}")).to_lowercase().contains("auth"));
    drop(redis);
    let down = attempt(&url);
    assert!(down.contains(&format!("127.0.0.1:{port}")) && !down.contains(PASSWORD), "{down}");
}

fn node(server: &RedisServer, options: RedisOptions) -> (Redis, Running, TcpStream) {
    let backplane = Redis::connect(&server.url(), options).unwrap();
    let node = Running::start(
        Lobby,
        Settings::new()
            .with_backplane(backplane.clone())
            .with_config(keelws::Config::new().with_close_timeout(Duration::from_millis(10))),
    );
    let member = node.raw();
    eventually(|| server.subscribers("keelws:room:r") == 1);
    (backplane, node, member)
}

#[test]
#[ignore = "needs redis-server"]
fn version_1_envelopes_are_delivered_and_foreign_bytes_are_counted() {
    let server = RedisServer::start();
    let (backplane, node, mut member) = node(&server, RedisOptions::new());
    let envelope = |version: &[u8], rest: &str| [b"KWS", version, &[7; 16], &hex(rest)].concat();
    for (channel, payload) in [
        ("keelws:room:r", b"hello".to_vec()),
        ("keelws:room:r", envelope(&[2], "01 00 00 00 01 78")),
        ("keelws:room:r", envelope(&[1], "01 00 00 00 01 78  01 00 00 00 01 ff")),
        ("keelws:room:r", envelope(&[1], "02 00 00 00 09 78")),
        ("keelws:room:r", envelope(&[1], "01 00 00 00 01 61")),
        ("keelws:all", envelope(&[1], "02 00 00 00 01 ff")),
    ] {
        redis::cmd("PUBLISH").arg(channel).arg(payload).exec(&mut server.connection()).unwrap();
    }
    assert_eq!(
        [(); 2].map(|()| read_frame(&mut member).unwrap()),
        frames(&hex("81 01 61 82 01 ff"))[..]
    );
    assert_eq!((backplane.counters().foreign, backplane.counters().received), (4, 2));

    node.handle.broadcast(Audience::everyone().filter(|_| true), "local").unwrap();
    node.handle.broadcast(Audience::everyone(), "everywhere").unwrap();
    eventually(|| backplane.counters().published > 0);
    assert_eq!(backplane.counters().published, 1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_falls_silent_delays_nobody_and_is_found_again() {
    let server = RedisServer::start();
    let options =
        RedisOptions::new().with_timeout(Duration::from_millis(500)).with_max_queue(10_000);
    let (backplane, node, mut member) = node(&server, options);
    let mut other = node.raw();
    eventually(|| node.handle.member_count("r") == 2);
    let signal = |name: &str| {
        let script = format!("kill -{name} {}", server.child.id());
        assert!(std::process::Command::new("sh").args(["-c", &script]).status().unwrap().success());
    };
    signal("STOP");
    for sent in 0..1000u32 {
        member.write_all(&masked(0x82, &sent.to_be_bytes().repeat(100))).unwrap();
        assert_eq!(number(&mut other), sent);
    }
    eventually(|| backplane.counters().dropped == 1000);
    std::thread::sleep(Duration::from_millis(500));
    signal("CONT");
    eventually(|| backplane.counters().reconnects >= 2 && server.subscribers("keelws:room:r") == 1);
    member.write_all(&masked(0x82, b"again")).unwrap();
    eventually(|| backplane.counters().published == 1);
}
