#[path = "../support/redis_server.rs"]
mod redis_server;

use crate::certificates::Certificates;
use crate::operating::await_metric;
use crate::process::{Process, keelws, run};
use crate::running::*;
use crate::wire::*;
use keelws::Prepared;
use keelws::app::{Redis, RedisOptions};
use keelws::hub::{Audience, Backplane, Settings};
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

/// Two nodes with no clients, which count what reaches them in the rooms `big` and `small`.
fn two_nodes(server: &RedisServer, options: &RedisOptions) -> [(Redis, Running); 2] {
    let nodes = [(); 2].map(|()| {
        let backplane = Redis::connect(&server.url(), options.clone()).unwrap();
        ["big", "small"].iter().for_each(|room| backplane.subscribe(room));
        (backplane.clone(), Running::start(Lobby, Settings::new().with_backplane(backplane)))
    });
    eventually(|| {
        ["big", "small"].map(|it| server.subscribers(&format!("keelws:room:{it}"))) == [2; 2]
    });
    nodes
}

#[test]
#[ignore = "needs redis-server"]
fn large_messages_from_two_nodes_at_once_cost_no_node_its_subscription() {
    let server = RedisServer::start();
    let nodes = two_nodes(&server, &RedisOptions::new().with_timeout(PATIENCE));
    let (large, small) = (Prepared::new(vec![7; 16 << 20]), Prepared::new("small"));
    for _ in 0..2 {
        nodes.iter().for_each(|(backplane, _)| backplane.publish(Some("big"), &large));
    }
    for (backplane, _) in &nodes {
        (0..100).for_each(|_| backplane.publish(Some("small"), &small));
    }
    for (backplane, _) in &nodes {
        eventually(|| backplane.counters().received == 102 || backplane.counters().reconnects > 0);
        assert_eq!((backplane.counters().reconnects, backplane.counters().dropped), (0, 0));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_keeps_to_the_output_limit_that_redis_has_even_as_it_stops() {
    let server = RedisServer::start();
    server.run(&["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let [(sender, node), (receiver, _node)] =
        two_nodes(&server, &RedisOptions::new().with_timeout(PATIENCE));
    sender.publish(Some("big"), &Prepared::new(vec![7; (768 << 10) + 1]));
    assert_eq!(sender.counters().dropped, 1);
    for len in [768 << 10, 20_000].into_iter().flat_map(|len| vec![len; 8_000_000 / len]) {
        sender.publish(Some("big"), &Prepared::new(vec![7; len]));
    }
    drop((sender, node));
    eventually(|| receiver.counters().received == 410 || receiver.counters().reconnects > 0);
    assert_eq!(receiver.counters().reconnects, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_room_that_the_acl_forbids_fails_alone() {
    let redis = RedisServer::start();
    let rights =
        "on >secret &keelws:all &keelws:node:* &keelws:room:open +publish +subscribe +unsubscribe";
    redis.run(&["ACL", "SETUSER", "node"].into_iter().chain(rights.split(' ')).collect::<Vec<_>>());
    let relay = format!("relay --redis redis://node:secret@127.0.0.1:{}", redis.port);
    let ((first, a), (_b, b)) = (Process::serve(&relay), Process::serve(&relay));
    let [mut shut_in, mut neighbour, mut near] =
        ["/rooms/shut%0A", "/rooms/shut%0A", "/rooms/open"].map(|path| open(a, path));
    let mut far = open(b, "/rooms/open");
    eventually(|| redis.subscribers("keelws:room:open") == 2);
    for round in 0..50u32 {
        let frame = masked(0x82, &round.to_be_bytes());
        [&mut shut_in, &mut near, &mut far].iter_mut().for_each(|it| it.write_all(&frame).unwrap());
        assert_eq!([&mut neighbour, &mut near, &mut far].map(number), [round; 3]);
    }
    for verb in ["subscribe", "publish"] {
        let report = format!(r#"forbids us to {verb} to "keelws:room:shut\n""#);
        eventually(|| first.log().contains(&report));
    }
    assert!(first.log().matches("forbids").count() < 10 && !first.log().contains("cannot"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_is_stopped_and_continued_loses_neither_its_subscription_nor_a_message() {
    let redis = RedisServer::start();
    let relay = format!("relay --redis {}", redis.url());
    let ((_a, a), (paused, b)) = (Process::serve(&relay), Process::serve(&relay));
    let (mut sender, mut receiver) = (open(a, "/rooms/r"), open(b, "/rooms/r"));
    eventually(|| redis.subscribers("keelws:room:r") == 2);
    for round in 0..10u32 {
        ["STOP", "CONT"].iter().for_each(|name| paused.signal(name));
        sender.write_all(&masked(0x82, &round.to_be_bytes())).unwrap();
        assert_eq!(number(&mut receiver), round);
    }
    assert_eq!(paused.log(), "");
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_reached_over_a_unix_socket_too() {
    let server = RedisServer::start();
    let backplane = Redis::connect(&server.unix_url(), RedisOptions::new()).unwrap();
    backplane.publish(None, &Prepared::new("hello"));
    eventually(|| backplane.counters().published == 1);
}

#[test]
#[ignore = "needs redis-server"]
fn relays_share_a_room_over_tls_and_a_gauge_shows_an_outage() {
    let (redis, files) = (RedisServer::start(), Certificates::new());
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let [chain, key, ca] =
        ["chain.pem", "key.pem", "ca.pem"].map(|it| files.path(it).display().to_string());
    let set = |words: &[&str]| redis.run(&[&["CONFIG", "SET"], words].concat());
    set(&["tls-cert-file", &chain, "tls-key-file", &key, "tls-auth-clients", "no"]);
    set(&["tls-port", &port.to_string()]);

    let relay =
        format!("relay --redis rediss://:{PASSWORD}@127.0.0.1:{port} --metrics 127.0.0.1:0");
    let error = run(&mut keelws(&format!("{relay} --listen 127.0.0.1:0")), b"").unwrap_err();
    assert!(error.contains("certificate") && !error.contains(PASSWORD), "{error}");
    let [(server, a), (_other, b)] =
        [(); 2].map(|()| Process::serve(&format!("{relay} --redis-ca {ca}")));
    let (mut sender, mut far) = (open(a, "/rooms/r"), open(b, "/rooms/r"));
    eventually(|| redis.subscribers("keelws:room:r") == 2);
    for payload in [noise(10), noise(1 << 20)] {
        sender.write_all(&masked(0x82, &payload)).unwrap();
        assert!(read_frame(&mut far).unwrap().1 == payload);
    }

    await_metric(&server, "keelws_backplane_up 1");
    set(&["tls-port", "0"]);
    redis.run(&["CLIENT", "KILL", "TYPE", "pubsub"]);
    await_metric(&server, "keelws_backplane_up 0");
    set(&["tls-port", &port.to_string()]);
    await_metric(&server, "keelws_backplane_up 1");
}
