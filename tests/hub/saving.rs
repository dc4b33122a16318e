//! What a host sees when it saves, restores and dismisses single connections.

use crate::restart::Counting;
use crate::wire;
use keelws::handshake::{Request, Response};
use keelws::hub::host::{
    FrameTable, Hub, Network, Readiness, Received, RestoreError, SaveError, Worker,
};
use keelws::hub::{
    Admission, Arrival, Audience, Handle, Handler, Peer, RateLimit, Result, Settings, Ticket,
};
use keelws::{Config, Connection, Event, Input, Message, ResumeError, Time};
use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::task::Waker;

const NOW: Time = Time::ZERO;
/// These two were written from the format's docs. They name the frame of [`news`].
const OPEN_V2: &[u8] = include_bytes!("../fixtures/hub-connection-v2.bin");
const ENDED_V2: &[u8] = include_bytes!("../fixtures/hub-connection-v2-ended.bin");

/// Gives each slot its input once, and records all that the worker puts out.
#[derive(Default)]
struct Recorder {
    input: BTreeMap<usize, Vec<u8>>,
    written: Vec<u8>,
    refusals: Vec<u16>,
    is_stalled: bool,
}

impl Network for Recorder {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        let input = self.input.remove(&slot).unwrap_or_default();
        buffer[..input.len()].copy_from_slice(&input);
        Ok(Received::All(input.len()))
    }

    fn write(&mut self, _: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        if self.is_stalled {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        io::Write::write_vectored(&mut self.written, slices)
    }

    fn half_close(&mut self, _: usize) {}

    fn close(&mut self, _: usize) {}

    fn address(&mut self, _: usize) -> io::Result<SocketAddr> {
        Ok(([127, 0, 0, 1], 1).into())
    }

    fn answer(&mut self, _: usize, decision: std::result::Result<Response, Response>) {
        self.refusals.push(decision.unwrap_err().status());
    }
}

fn worker<H: Handler>(handler: H, settings: Settings) -> Worker<H, Recorder> {
    let (_, mut seats) = Hub::new(settings, [Waker::noop().clone()]);
    Worker::new(seats.remove(0), handler, Recorder::default())
}

/// Sends the upgrade request on a slot, and returns the answer.
fn upgrade(worker: &mut Worker<Counting, Recorder>, slot: usize) -> String {
    worker.network().input.insert(slot, wire::REQUEST.into());
    (0..2).for_each(|_| worker.turn(NOW, [(slot, Readiness::READABLE)]));
    String::from_utf8(std::mem::take(&mut worker.network().written)).unwrap()
}

fn request() -> Request {
    let (mut bytes, mut server) =
        (Vec::from(wire::REQUEST), Connection::server(&Config::new(), NOW));
    match server.receive(&mut Input::new(&mut bytes), &mut Vec::new(), NOW) {
        Some(Event::Request(request)) => *request,
        event => panic!("{event:?}"),
    }
}

/// Keeps each ticket, and so never decides. It answers plain requests with a long page.
struct Undecided(Vec<Ticket>);

impl Handler for Undecided {
    type State = ();

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<()>> {
        self.0.push(arrival.defer());
        Ok(Admission::Defer)
    }

    fn message(&mut self, _: &mut Peer, _: &mut (), _: Message) -> Result {
        Ok(())
    }

    fn http(&mut self, _: &Request, _: &Handle) -> Result<Response> {
        Ok(Response::text(200, "page".repeat(50_000)))
    }
}

#[test]
fn an_http_answer_that_is_on_its_way_moves() {
    let settings = || Settings::new().with_config(Config::new().with_max_http_body(Some(0)));
    let [mut old, mut new] = [(); 2].map(|()| worker(Undecided(Vec::new()), settings()));
    let slot = old.add(NOW, |_, _| Ok(())).unwrap();
    old.network().is_stalled = true;
    old.network().input.insert(slot, "GET / HTTP/1.1\r\nHost: h\r\n\r\n".into());
    (0..3).for_each(|_| old.turn(NOW, [(slot, Readiness::READABLE)]));
    let table = FrameTable::new();
    let saved = old.save_with_table(NOW, slot, &table).unwrap();
    new.restore_with_table(NOW, &saved, &table, |_, _| Ok(())).unwrap();
    new.turn(NOW, []);
    let answer = str::from_utf8(&new.network().written).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200") && answer.ends_with(&"page".repeat(50_000)));
}

#[test]
fn a_handed_in_request_that_awaits_its_decision_is_not_saved_and_is_refused_through_the_host() {
    let mut worker = worker(Undecided(Vec::new()), Settings::new());
    let slot = worker.hand_in(NOW, request(), (), |_, _| Ok(())).unwrap();
    assert_eq!(worker.save(NOW, slot), Err(SaveError::NotNow));
    assert!(worker.is_between_saving_points(slot));
    worker.dismiss(NOW, slot);
    (0..2).for_each(|_| worker.turn(NOW, []));
    assert_eq!(worker.network().refusals, [503]);
    assert!(worker.network().written.is_empty() && worker.slots().is_empty());
}

#[test]
fn a_request_that_comes_after_the_restart_meets_the_limits_whoever_was_restored_first() {
    let mut old = worker(Counting::default(), Settings::new());
    let [silent, open] = [(); 2].map(|()| old.add(NOW, |_, _| Ok(())).unwrap());
    assert!(upgrade(&mut old, open).starts_with("HTTP/1.1 101"));
    let saved = [silent, open].map(|slot| old.save(NOW, slot).unwrap());
    let total = |count| Settings::new().with_max_connections(count);
    let each = |count| Settings::new().with_max_connections_per_address(count);
    for (settings, status) in [(total(1), 503), (each(1), 429), (total(2), 101), (each(2), 101)] {
        let mut new = worker(Counting::default(), settings);
        let [silent, _] = saved.each_ref().map(|it| new.restore(NOW, it, |_, _| Ok(())).unwrap());
        let newcomer = new.add(NOW, |_, _| Ok(())).unwrap();
        assert!(!upgrade(&mut new, newcomer).starts_with("HTTP/1.1 101"));
        let answer = upgrade(&mut new, silent);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
    }
}

fn news() -> FrameTable {
    let table = FrameTable::new();
    table.push(b"\x81\x04news".into());
    table
}

#[test]
fn version_2_opens_whole() {
    let settings = Settings::new().with_rate_limit(RateLimit::new().with_messages(1));
    let (hub, mut seats) = Hub::new(settings, [Waker::noop().clone()]);
    let mut worker = Worker::new(seats.remove(0), Counting::default(), Recorder::default());
    let slot = worker.restore_with_table(NOW, OPEN_V2, &news(), |_, _| Ok(())).unwrap();
    let input = [wire::masked(0x81, b"end"), wire::masked(0x81, b"count")].concat();
    worker.network().input.insert(slot, input);
    let mut written_at = |millis| {
        (0..3).for_each(|_| worker.turn(Time::from_millis(millis), [(slot, Readiness::READABLE)]));
        std::mem::take(&mut worker.network().written)
    };
    assert_eq!(written_at(999), b"ews\x01\x04one ");
    assert_eq!(written_at(1000), b"\x80\x07message\x81\x04news");
    assert_eq!(written_at(2000), b"\x81\x017");
    assert_eq!(hub.handle().rooms(), ["r"]);
    // The handler had said that it holds 50,000 bytes.
    assert!(hub.counters().buffered > 45_000);
}

#[test]
fn version_2_of_an_ended_connection_writes_its_output_and_moves_only_with_a_table() {
    let mut worker = worker(Counting::default(), Settings::new());
    let slot = worker.restore_with_table(NOW, ENDED_V2, &news(), |_, _| Ok(())).unwrap();
    assert_eq!(worker.save(NOW, slot), Err(SaveError::Ended));
    assert!(worker.save_with_table(NOW, slot, &FrameTable::new()).is_ok());
    worker.turn(NOW, []);
    assert_eq!(worker.network().written, b"\x81\x04news\x88\x00");
}

#[test]
fn version_2_is_refused_with_any_damage_or_without_its_frames() {
    let mut worker = worker(Counting::default(), Settings::new());
    let mut assert_damaged = |bytes: &[u8], table: &FrameTable| {
        let outcome = worker.restore_with_table(NOW, bytes, table, |_, _| Ok(()));
        assert!(matches!(outcome, Err(RestoreError::Data(ResumeError::Damaged))), "{outcome:?}");
    };
    let other = FrameTable::new();
    other.push(b"\x81\x05other".into());
    for stored in [OPEN_V2, ENDED_V2] {
        assert_damaged(stored, &FrameTable::new());
        assert_damaged(stored, &other);
        for at in 0..stored.len() {
            let mut changed = stored.to_vec();
            changed[at] ^= 1;
            assert_damaged(&changed, &news());
            assert_damaged(&stored[..at], &news());
        }
    }
    assert!(worker.slots().is_empty());
}

#[test]
fn without_a_table_the_bytes_hold_shared_frames_themselves() {
    let [mut old, mut new] = [(); 2].map(|()| worker(Counting::default(), Settings::new()));
    let slot = old.restore_with_table(NOW, OPEN_V2, &news(), |_, _| Ok(())).unwrap();
    let slot = new.restore(NOW, &old.save(NOW, slot).unwrap(), |_, _| Ok(())).unwrap();
    new.network().input.insert(slot, wire::masked(0x81, b"end"));
    (0..2).for_each(|_| new.turn(NOW, []));
    assert_eq!(new.network().written, b"ews\x01\x04one \x80\x07message\x81\x04news");
}

#[test]
fn keyed_frames_are_carried_once_and_can_be_replaced_in_the_next_hub() {
    let stalled = || {
        let (hub, mut seats) = Hub::new(Settings::new(), [Waker::noop().clone()]);
        let network = Recorder { is_stalled: true, ..Recorder::default() };
        (hub, Worker::new(seats.remove(0), Counting::default(), network))
    };
    let ((old_hub, mut old), (new_hub, mut new)) = (stalled(), stalled());
    let broadcast = |hub: &Hub, key, value: &str| {
        hub.handle().broadcast(Audience::everyone().keyed(key), value).unwrap();
    };
    old.network().is_stalled = false;
    for _ in 0..2 {
        let slot = old.add(NOW, |_, _| Ok(())).unwrap();
        assert!(upgrade(&mut old, slot).starts_with("HTTP/1.1 101"));
    }
    old.network().is_stalled = true;
    broadcast(&old_hub, 1, "a1");
    broadcast(&old_hub, 2, "b1");
    old.turn(NOW, []);

    let table = FrameTable::new();
    for slot in old.slots() {
        let saved = old.save_with_table(NOW, slot, &table).unwrap();
        new.restore_with_table(NOW, &saved, &table, |_, _| Ok(())).unwrap();
    }
    assert!(table.get(1).is_some() && table.get(2).is_none());
    broadcast(&new_hub, 1, "a2");
    new.turn(NOW, []);
    new.network().is_stalled = false;
    let reports = new.slots().into_iter().map(|slot| (slot, Readiness::WRITABLE));
    new.turn(NOW, reports);
    assert_eq!(new.network().written, b"\x81\x02a2\x81\x02b1".repeat(2));
}
