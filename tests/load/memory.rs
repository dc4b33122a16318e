//! What is held is what is counted, and the budget holds at all times.

use crate::pipe::{Client, frame};
use crate::script::*;
use keelws::hub::Settings;

const MIB: usize = 1 << 20;

fn stage(budget: usize) -> Stage {
    Stage::new(Script::default(), Settings::new().with_max_buffered(budget))
}

#[test]
fn a_frame_that_many_hold_counts_once() {
    for threads in [1, 3] {
        let settings = Settings::new().with_threads(threads).with_max_buffered(40 * MIB);
        let mut stage = Stage::new(Script::default(), settings);
        let members = members(&mut stage, 0, 201);
        members.iter().for_each(|it| (it.discard(), it.set_window(Some(100_000))).0);
        members[0].send(&order(TELL, 0, 16 * MIB));
        stage.settle();
        assert!((16 * MIB..17 * MIB).contains(&stage.buffered()), "{}", stage.buffered());
        members.iter().for_each(|it| it.set_window(None));
        stage.settle();
        assert!(members[1..].iter().all(|it| it.taken() == 16 * MIB + 10));
        assert_eq!((stage.handle.count(), stage.buffered()), (201, 0));
    }
}

#[test]
fn the_budget_holds_within_a_turn() {
    // Runs of broadcasts share their copies; alternating rooms leave each member its own.
    for rooms in [1, 2] {
        let mut stage = stage(8 * MIB);
        let (members, senders) = (members(&mut stage, 0, 200), stage.connect(32));
        stage.connect(1)[0].send(&[JOIN, 1]);
        stage.settle();
        members.iter().for_each(|it| it.set_window(Some(0)));
        let burst = (0..1000).flat_map(|at| frame(0x82, &order(TELL, at as u8 % rooms, 122)));
        let burst: Vec<_> = burst.collect();
        senders.iter().for_each(|it| it.send_raw(&burst));
        stage.tare();
        stage.settle();
        assert!(stage.peak() < 20 * MIB, "{} bytes with {rooms} rooms", stage.peak());
        assert!(senders.iter().all(|it| it.close_code().is_none() && it.unread() == 0));
    }
}

#[test]
fn the_written_part_of_a_large_reply_is_freed() {
    let mut stage = stage(16 * MIB);
    let clients = stage.connect(30);
    stage.tare();
    for client in &clients {
        client.discard();
        client.set_window(Some(MIB));
        client.send(&order(ECHO, 0, 8 * MIB));
        stage.settle();
        client.set_window(Some(7 * MIB - 300_000));
        stage.settle();
    }
    assert!(stage.heap() <= 16 * MIB, "{}", stage.heap());
    assert!(stage.heap().abs_diff(stage.buffered()) < 100_000);
    assert!(stage.handle.count() >= 15, "each holds at most two segments");
}

#[test]
fn eviction_takes_work_in_proportion_to_those_evicted() {
    for count in [600, 6000] {
        let mut stage = stage(MIB);
        let clients = stage.connect(count);
        clients.iter().for_each(|it| (it.set_window(Some(0)), it.send(&order(ECHO, 0, 3000))).1);
        stage.tare();
        stage.settle();
        assert!(stage.handle.count() < 300 && stage.buffered() <= 2 * MIB);
        assert!(stage.writes() <= 2 * count, "{} writes for {count}", stage.writes());
    }
}

#[test]
fn the_heaviest_goes_first_whichever_thread_has_it() {
    let settings = Settings::new().with_threads(2).with_max_buffered(4 * MIB);
    let mut stage = Stage::new(Script::default(), settings);
    let clients = stage.connect(4);
    for (client, len) in [(0, 3 * MIB), (1, 600_000), (3, 600_000)] {
        clients[client].set_window(Some(0));
        clients[client].send(&order(ECHO, 0, len));
        stage.settle();
    }
    clients.iter().for_each(|it| it.set_window(None));
    stage.settle();
    let codes: Vec<_> = clients.iter().map(Client::close_code).collect();
    assert_eq!(codes, [Some(1013), None, None, None]);
}

#[test]
fn rooms_that_a_client_makes_count_and_are_given_back() {
    let mut stage = stage(4 * MIB);
    let client = stage.connect(1).remove(0);
    let join = |rooms: std::ops::Range<u32>| {
        rooms.for_each(|it| client.send(&[&[JOIN_OWN][..], &it.to_le_bytes()].concat()));
    };
    stage.tare();
    join(0..5000);
    stage.settle();
    assert!((stage.heap()..2 * stage.heap()).contains(&stage.buffered()));
    client.send(&[LEAVE_ALL, 0]);
    stage.settle();
    assert!(stage.buffered() == 0 && stage.heap() < 10_000, "{}", stage.heap());
    join(0..50_000);
    stage.settle();
    assert_eq!((client.close_code(), stage.buffered()), (Some(1013), 0));
    assert!(stage.handle.rooms().is_empty());
}
