//! A Redis that cannot be used, from the start or for a while.

use super::*;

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

#[test]
#[ignore = "needs redis-server"]
fn a_single_word_before_the_host_is_the_password() {
    let redis = RedisServer::start();
    let connect = |word: &str| {
        let url = format!("redis://{word}@127.0.0.1:{}", redis.port);
        Redis::connect(&url, RedisOptions::new()).map(drop).map_err(|error| error.to_string())
    };
    assert_eq!([PASSWORD, "hunter%32"].map(connect), [Ok(()), Ok(())]);
    // Cut at the `#` or `?`, these passwords read as the address of this Redis, without a login.
    let address = format!("127.0.0.1:{}", redis.port);
    for (word, secret, named) in [
        ("letmein".into(), "letmein", "password"),
        (":letmein/1".into(), "letmein", "%2F"),
        (format!("{address}#1"), &address, "%23"),
        (format!("a@{address}?"), &address, "%3F"),
    ] {
        let error = connect(&word).unwrap_err();
        assert!(error.contains(named) && !error.contains(secret), "{error}");
    }
    for end in ["/0?client_name=me@here", "#me@here"] {
        Redis::connect(&format!("redis://:{PASSWORD}@{address}{end}"), RedisOptions::new())
            .unwrap();
    }
    redis.run(&["CONFIG", "SET", "requirepass", ""]);
    assert_eq!(connect("default"), Ok(()));
}

#[test]
fn a_server_that_quotes_the_password_does_not_get_it_into_the_error() {
    for (login, reply) in [
        ("letmein", "-DENIED letmein\r\n"),
        (
            ":letmein-and-more",
            "-ERR unknown command 'AUTH', with args beginning with: 'letmein'\r\n",
        ),
    ] {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("redis://{login}@{}", listener.local_addr().unwrap());
        let server = std::thread::spawn(move || {
            let mut socket = listener.accept().unwrap().0;
            socket.write_all(reply.as_bytes()).unwrap();
            std::io::read_to_string(socket).unwrap()
        });
        let error = Redis::connect(&url, RedisOptions::new()).unwrap_err().to_string();
        assert!(
            server.join().unwrap().contains("letmein") && !error.contains("letmein"),
            "{error}"
        );
    }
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
fn a_node_at_its_descriptor_limit_rejoins_redis() {
    let redis = RedisServer::start();
    let (relay, port) = (format!("relay --redis {}", redis.url()), redis.port);
    let (node, _clients) = crate::operating::out_of_descriptors(&relay);
    eventually(|| redis.subscribers("keelws:room:r") == 1);
    drop(redis);
    // Meanwhile, waiting clients get the descriptors that the connections to Redis had.
    std::thread::sleep(Duration::from_millis(500));
    let redis = RedisServer::start_on(port);
    eventually(|| redis.subscribers("keelws:room:r") == 1);
    await_metric(&node, "keelws_backplane_up 1");
}
