use crate::pair::{End, Pair};
use crate::wire::*;
use keelws::handshake::HandshakeError;
use keelws::{Cause, Config, Connection, Event, Role, Time, Transport};
use std::time::Duration;

#[test]
fn a_trickle_does_not_extend_the_handshake() {
    let mut end = End::new(Connection::server(&Config::new(), Time::ZERO));
    assert!(end.tick(9_999).feed(b"GET / HT").output.is_empty());
    assert_eq!(end.tick(10_000).closed().cause(), Cause::Handshake(HandshakeError::Timeout));
    assert!(end.written().starts_with(b"HTTP/1.1 408"));
    assert_eq!(end.tick(14_999).transport(), Transport::HalfClose);
    assert_eq!(end.tick(15_000).transport(), Transport::Drop);
}

#[test]
fn silence_brings_one_ping_and_then_1001() {
    let mut end = End::server();
    assert!(end.tick(19_999).written().is_empty());
    assert_eq!(end.tick(20_000).written(), hex("89 00"));
    assert!(end.tick(59_999).written().is_empty());
    assert_eq!(end.tick(60_000).ending(), (1001, Cause::Idle));
    assert_eq!(close_code(&end.frames()[0]), 1001);
}

#[test]
fn a_late_tick_still_leaves_the_peer_time_to_answer() {
    let mut end = End::server();
    assert_eq!(end.tick(500_000).written(), hex("89 00"));
    assert_eq!(end.connection.deadline(), Some(Time::from_millis(540_000)));
}

#[test]
fn heartbeats_keep_a_quiet_pair_open() {
    let mut pair = Pair::new(&Config::new().with_heartbeat(None), &Config::new());
    pair.run_until(3_600_000);
    assert!(pair.client.connection.is_open() && pair.server.connection.is_open());
    assert_eq!(
        pair.client.events.iter().filter(|event| matches!(event, Event::Ping(_))).count(),
        180
    );
}

#[test]
fn each_timer_can_be_changed_or_turned_off() {
    let deadline = |config: Config| {
        End::open(Role::Server, &config).connection.deadline().map(Time::as_millis)
    };
    let second = Duration::from_secs(1);
    assert_eq!(deadline(Config::new().with_heartbeat(Some(second))), Some(1000));
    assert_eq!(deadline(Config::new().with_idle_timeout(Some(second))), Some(1000));
    assert_eq!(deadline(Config::new().with_heartbeat(None).with_idle_timeout(None)), None);
    let opening = Connection::server(&Config::new().with_handshake_timeout(second), Time::ZERO);
    assert_eq!(opening.deadline(), Some(Time::from_millis(1000)));
    let mut closing = End::open(Role::Server, &Config::new().with_close_timeout(second));
    closing.close(1000, "").unwrap();
    assert_eq!(closing.connection.deadline(), Some(Time::from_millis(1000)));
}

#[test]
fn a_slow_upload_or_download_counts_as_life() {
    let (mut up, mut down) = (End::server(), End::server());
    down.send(&[0; 100]).unwrap();
    for (step, &byte) in masked(0x82, &[0; 50]).iter().enumerate() {
        up.tick(step as u64 * 15_000).feed(&[byte]);
        down.tick(step as u64 * 15_000).output.remove(0);
        down.connection.wrote(1, &mut down.output, down.now);
    }
    assert!(up.connection.is_open() && up.output.is_empty() && down.connection.is_open());
}

#[test]
fn writes_that_leave_at_once_are_no_sign_of_life() {
    let mut end = End::server();
    for second in 0..=60 {
        let _ = end.tick(second * 1000).send("tick");
        end.written();
    }
    assert_eq!(end.ending(), (1001, Cause::Idle));
}

#[test]
fn closing_has_one_deadline_that_traffic_does_not_move() {
    let mut end = End::server();
    end.tick(1000).close(1000, "").unwrap();
    end.tick(5999).feed(&masked(0x81, b"still here"));
    assert_eq!(
        (end.tick(6000).ending(), end.transport()),
        ((1006, Cause::CloseTimeout), Transport::Drop)
    );

    let mut end = End::server();
    end.close(1000, "").unwrap();
    end.tick(4000).feed(&masked_hex("88 02 03 e8"));
    assert_eq!((end.tick(5000).ending(), end.transport()), ((1000, Cause::Local), Transport::Drop));
}

#[test]
fn the_close_timeout_is_not_missed_while_the_last_event_waits() {
    let mut end = End::server();
    end.close(1000, "").unwrap();
    end.connection.fail(keelws::CloseCode::INTERNAL_ERROR, "", &mut end.output).unwrap();
    assert_eq!(
        (end.tick(5000).ending(), end.transport()),
        ((1011, Cause::Failed), Transport::Drop)
    );
}
