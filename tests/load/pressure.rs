//! Whoever produces too fast is slowed, and nobody else notices.

use crate::pipe::frame;
use crate::script::*;
use keelws::hub::{Audience, Backplane, Inlet, PostError, Settings};
use keelws::{Config, Prepared};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

#[test]
fn large_messages_that_end_at_once_on_two_threads_are_all_served() {
    let settings = Settings::new().with_threads(2).with_max_mailbox(4 << 20);
    let mut stage = Stage::new(Script::default(), settings);
    let pairs: Vec<_> = (0..24).map(|room| members(&mut stage, room, 2)).collect();
    for last in [false, true] {
        for (pair, room) in pairs.iter().zip(0..) {
            let bytes = frame(0x82, &order(TELL, room, 1 << 20));
            let (most, end) = bytes.split_at(bytes.len() - 1);
            pair[0].send_raw(if last { end } else { most });
        }
        stage.settle();
    }
    assert!(pairs.iter().all(|pair| pair[1].messages().len() == 1));
    assert_eq!(stage.handle.count(), 48);
}

#[derive(Clone, Default)]
struct Tap(Arc<OnceLock<Inlet>>);

impl Backplane for Tap {
    fn start(&self, inlet: Inlet) {
        self.0.set(inlet).unwrap();
    }

    fn subscribe(&self, _: &str) {}

    fn unsubscribe(&self, _: &str) {}

    fn publish(&self, _: Option<&str>, _: &Prepared) {}
}

#[test]
fn a_flood_from_outside_or_from_the_backplane_does_not_reach_other_rooms() {
    let tap = Tap::default();
    let settings = Settings::new().with_threads(2).with_max_mailbox(8 << 20);
    let mut stage = Stage::new(Script::default(), settings.with_backplane(tap.clone()));
    members(&mut stage, 0, 20).iter().for_each(|it| it.discard());
    let (pair, message) = (members(&mut stage, 1, 2), Prepared::new(&[0; 1000]));
    for command in [TELL, POST].repeat(5) {
        while stage.handle.broadcast(Audience::room(room(0)), &[0; 1000]).is_ok() {}
        while tap.0.get().unwrap().deliver(Some(room(0)), &message).is_ok() {}
        pair[0].send(&[command, 1]);
        assert!(stage.turn() && stage.turn(), "the flood is over");
        assert_eq!(pair[1].messages(), [[command, 1]]);
    }
    assert_eq!(stage.handle.count(), 22);
}

#[test]
fn a_sender_that_outruns_another_thread_is_slowed_and_loses_nothing() {
    for command in [TELL, POST] {
        let settings = Settings::new().with_threads(2).with_max_mailbox(100_000);
        let mut stage = Stage::new(Script::default(), settings);
        let (sender, member) = (stage.connect(1).remove(0), members(&mut stage, 0, 1).remove(0));
        sender.send_raw(&frame(0x82, &order(command, 0, 1000)).repeat(5000));
        while stage.turn() {
            assert!(stage.buffered() < 1 << 20, "{}", stage.buffered());
        }
        assert_eq!((member.messages().len(), stage.handle.count()), (5000, 2));
    }
}

#[test]
fn only_its_own_replies_pause_a_client() {
    let script = Script::default();
    let mut stage = Stage::new(script.clone(), Settings::new());
    let (member, other) =
        (members(&mut stage, 0, 1).remove(0), members(&mut stage, 1, 1).remove(0));
    member.set_window(Some(0));
    (0..1000).for_each(|_| other.send(&order(TELL, 0, 1050)));
    stage.settle();
    for _ in 0..2 {
        member.send(&[ECHO, 0]);
        member.send(&[TELL, 1]);
        stage.settle();
        assert_eq!(other.messages().len(), 1);
    }
    (0..1000).for_each(|_| member.send(&order(ECHO, 0, 1000)));
    stage.settle();
    assert!(member.unread() > 400_000, "{}", member.unread());
}

#[test]
fn time_that_we_make_a_sender_wait_is_not_its_silence() {
    let config = Config::new().with_heartbeat(Some(Duration::from_millis(100)));
    let config = config.with_idle_timeout(Some(Duration::from_millis(300)));
    let mut stage = Stage::new(Script::default(), Settings::new().with_config(config));
    let members = members(&mut stage, 0, 300);
    members[2..].iter().for_each(|it| it.discard());
    members[0].send_raw(&frame(0x82, &order(TELL, 0, 20)).repeat(40_000));
    let mut heard = 0;
    while heard < 40_000 {
        stage.turn();
        stage.now = stage.now + Duration::from_millis(100);
        members[1..].iter().for_each(|it| it.send_raw(&frame(0x8a, b"")));
        heard += members[1].messages().len();
        assert_eq!((members[0].close_code(), members[1].close_code()), (None, None));
    }
    assert!(stage.now.as_millis() > 1000);
}

#[test]
fn a_paused_client_loses_nothing_and_is_not_idle() {
    let mut stage = Stage::new(Script::default(), Settings::new());
    let client = stage.connect(1).remove(0);
    client.send(&[PAUSE, 200]);
    (0..1000).for_each(|_| client.send(&order(ECHO, 0, 1000)));
    stage.advance(Duration::from_secs(199));
    assert!(client.messages().is_empty() && client.unread() > 700_000);
    stage.advance(Duration::from_secs(1));
    assert_eq!((client.messages().len(), client.close_code()), (1000, None));
}

#[test]
fn a_broadcast_over_the_limit_is_the_senders_error() {
    let config = Config::new().with_max_message(1000);
    let mut stage = Stage::new(Script::default(), Settings::new().with_config(config));
    let member = members(&mut stage, 0, 1).remove(0);
    assert_eq!(stage.handle.broadcast(Audience::everyone(), &[0; 1001]), Err(PostError::TooBig));
    assert_eq!(
        stage.handle.send(stage.handle.clients()[0].id(), &[0; 1001]),
        Err(PostError::TooBig)
    );
    stage.handle.broadcast(Audience::everyone(), &[0; 1000]).unwrap();
    stage.settle();
    assert_eq!((member.messages().len(), member.close_code()), (1, None));
}

#[test]
fn a_member_that_falls_behind_in_the_transport_is_idle_only_once_it_stops_reading() {
    let mut stage = Stage::new(Script::default(), Settings::new());
    let member = members(&mut stage, 0, 1).remove(0);
    member.discard();
    for second in 0..400 {
        stage.handle.broadcast(Audience::everyone(), &[0; 1000]).unwrap();
        member.acknowledge(second.min(200) * 100);
        stage.advance(Duration::from_secs(1));
        assert!(second > 250 || stage.handle.count() == 1, "closed after {second} s");
    }
    assert_eq!(stage.handle.count(), 0);
}

#[test]
fn many_senders_of_one_large_message_each_do_not_overrun_the_mailbox() {
    let settings = Settings::new().with_threads(2).with_max_mailbox(2 << 20);
    let script = Script::default();
    let mut stage = Stage::new(script.clone(), settings);
    let pairs: Vec<_> = (0..20).map(|room| members(&mut stage, room, 2)).collect();
    script.log.messages.store(0, Relaxed);
    pairs.iter().zip(0..).for_each(|(pair, room)| pair[0].send(&order(TELL, room, 1 << 20)));
    (0..50).for_each(|_| stage.turn_first_alone());
    assert_eq!(script.log.messages.load(Relaxed), 2);
    stage.settle();
    assert!(pairs.iter().all(|pair| pair[1].messages().len() == 1));
}
