use crate::commands::{Commands, code, received};
use crate::wire::{header, masked};
use keelws::hub::Settings;
use keelws::testing::TestHost;
use keelws::{Compression, Config, QueuePolicy};
use std::time::Duration;

fn with(config: Config) -> TestHost {
    TestHost::new(Commands, Settings::new().with_config(config))
}

#[test]
fn a_client_that_answers_pings_lives_and_one_that_does_not_gets_1001() {
    let host = with(Config::new());
    let (mut alive, mut stalled) = (host.connect("/").unwrap(), host.connect("/").unwrap());
    stalled.set_stalled(true);
    host.advance(Duration::from_millis(59_999));
    assert_eq!(host.handle().count(), 2);
    host.advance(Duration::from_secs(3600));
    stalled.set_stalled(false);
    assert_eq!([code(&mut alive), code(&mut stalled)], [None, Some(1001)]);
}

#[test]
fn a_peer_whose_own_replies_back_up_is_slowed_and_not_closed() {
    let host = with(Config::new().with_max_send_queue(1000));
    let mut client = host.connect("/").unwrap();
    client.set_stalled(true);
    client.send_raw(&masked(0x82, &[0; 5000]).repeat(1000));
    assert!(host.handle().counters().buffered < 300_000);
    client.set_stalled(false);
    assert_eq!((received(&mut client).len(), code(&mut client)), (1000, None));
}

#[test]
fn many_compression_bombs_from_a_peer_that_does_not_read_meet_backpressure() {
    let compressing = Config::new().with_compression(Some(Compression::new()));
    let host =
        with(Config::new().with_compression(Some(Compression::new().with_threshold(usize::MAX))));
    let mut client = host.connect_with(&TestHost::request("/"), &compressing).unwrap();
    client.set_stalled(true);
    let agreement = keelws::handshake::Agreement::new(keelws::Role::Client, &compressing).unwrap();
    let agreement = agreement.with_extensions("permessage-deflate").unwrap();
    let mut bomb = Vec::new();
    keelws::Connection::open(agreement, keelws::Time::ZERO)
        .send(vec![0; 1 << 20], &mut bomb)
        .unwrap();
    client.send_raw(&bomb.repeat(30));
    assert!(host.handle().counters().buffered < 2 << 20);
    client.set_stalled(false);
    assert_eq!(received(&mut client), ["1048576"; 30]);
}

#[test]
fn under_the_error_policy_a_full_queue_refuses_and_later_drains() {
    let host =
        with(Config::new().with_max_send_queue(10_000).with_queue_policy(QueuePolicy::Error));
    let mut client = host.connect("/").unwrap();
    client.send("flood 1000");
    assert_eq!(
        received(&mut client).len(),
        1000,
        "a reader is not blamed for what it was not offered"
    );
    client.set_stalled(true);
    client.send("flood 1000");
    client.set_stalled(false);
    let received = received(&mut client);
    assert_eq!(
        (received.len(), received.last().unwrap().as_str(), code(&mut client)),
        (77, "drained", None)
    );
}

#[test]
fn over_the_servers_budget_only_the_largest_holders_get_1013() {
    let host = TestHost::new(Commands, Settings::new().with_max_buffered(1 << 20));
    let mut clients = [(); 4].map(|()| host.connect("/").unwrap());
    clients[0].set_stalled(true);
    clients[0].send("flood 700");
    clients[1].send_raw(&[header(0x82, 100_000, true), vec![0; 90_000]].concat());
    clients[2].send_raw(&[header(0x82, 500_000, true), vec![0; 400_000]].concat());
    clients[3].send_raw(&[header(0x82, 1 << 20, true), vec![0; 900_000]].concat());
    clients[0].set_stalled(false);
    assert_eq!(clients.each_mut().map(code), [Some(1013), None, None, Some(1013)]);
    drop(clients);
    assert_eq!(host.handle().counters().buffered, 0);
}

#[test]
fn over_the_connection_limit_the_answer_is_503_until_there_is_room() {
    let host = TestHost::new(Commands, Settings::new().with_max_connections(1));
    let first = host.connect("/").unwrap();
    assert_eq!(host.connect("/").unwrap_err().response().unwrap().status(), 503);
    drop(first);
    assert!(host.connect("/").is_ok());
}

#[test]
fn frames_larger_than_a_read_and_small_ones_follow_each_other_in_any_order() {
    let host = TestHost::new(Commands, Settings::new());
    let mut client = host.connect("/").unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..12 {
        let lengths = [5, 40_000, 65_536, 100_000, 262_144, 300_000, 1_500_000];
        let payloads = [(); 3].map(|()| crate::wire::noise(random.choice(lengths).unwrap()));
        client.send_raw(&payloads.each_ref().map(|it| masked(0x82, it)).concat());
        for payload in payloads {
            assert!(client.recv().unwrap().as_bytes() == payload, "{} bytes", payload.len());
        }
    }
}
