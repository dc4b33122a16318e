//! Any saved connection of the hub is refused, or is served to its end and leaves nothing behind.
#![no_main]

use keelws::hub::host::{FrameTable, Hub, Network, Readiness, Received, Worker};
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Returning, Settings};
use keelws::{Message, Time};
use sha1::{Digest, Sha1};
use std::io::{self, IoSlice};
use std::task::Waker;

struct Echo;

impl Handler for Echo {
    type State = Vec<u8>;

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<Vec<u8>>> {
        Ok(Admission::Accept(Vec::new()))
    }

    fn message(&mut self, peer: &mut Peer, _: &mut Vec<u8>, message: Message) -> Result {
        Ok(peer.send(message)?)
    }

    fn save(&mut self, state: &Vec<u8>) -> Result<Option<Vec<u8>>> {
        Ok(Some(state.clone()))
    }

    fn restore(&mut self, _: &mut Returning, saved: &[u8]) -> Result<Vec<u8>> {
        Ok(saved.into())
    }
}

/// A peer that neither speaks nor reads.
struct Stalled;

impl Network for Stalled {
    fn read(&mut self, _: usize, _: &mut [u8]) -> io::Result<Received> {
        Ok(Received::All(0))
    }

    fn write(&mut self, _: usize, _: &[IoSlice<'_>]) -> io::Result<usize> {
        Ok(0)
    }

    fn half_close(&mut self, _: usize) {}

    fn close(&mut self, _: usize) {}

    fn address(&mut self, _: usize) -> io::Result<std::net::SocketAddr> {
        Ok(([127, 0, 0, 1], 1).into())
    }
}

/// With a true checksum, so that the fuzzer gets past it.
fn sealed(body: &[u8]) -> Vec<u8> {
    [body, &Sha1::digest(body)[..8]].concat()
}

/// Version 2 has the engine's bytes behind the hub's record, which repeats their checksum.
fn with_checksums(body: &[u8]) -> Option<Vec<u8>> {
    let Some(fields) = body.strip_prefix(b"KHUB\x02") else { return Some(sealed(body)) };
    let behind = usize::try_from(u64::from_be_bytes(*fields.first_chunk()?)).ok()?;
    if behind == 0 {
        return Some(sealed(body));
    }
    let (record, engine) = body.split_at(body.len().checked_sub(behind)?);
    let (mut record, engine) = (record.to_vec(), sealed(engine.split_last_chunk::<8>()?.0));
    record.get_mut(30..38)?.copy_from_slice(&engine[behind - 8..]);
    Some([sealed(&record), engine].concat())
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let settings = Settings::new().with_config(keelws_fuzz::config());
    // The hub would contain a panic of the engine's in a handler's call.
    let settings = settings.with_observer(|fault| assert!(!fault.is_panic()));
    let (hub, mut seats) = Hub::new(settings, [Waker::noop().clone()]);
    let mut worker = Worker::new(seats.remove(0), Echo, Stalled);
    let Some(saved) = with_checksums(body) else { return };
    let table = FrameTable::new();
    table.push(b"\x81\x04news".into());
    let Ok(slot) = worker.restore_with_table(Time::ZERO, &saved, &table, |_, _| Ok(())) else {
        return;
    };
    if let Ok(again) = worker.save(Time::ZERO, slot) {
        worker.restore(Time::ZERO, &again, |_, _| Ok(())).unwrap();
    }
    if let Ok(again) = worker.save_with_table(Time::ZERO, slot, &table) {
        worker.restore_with_table(Time::ZERO, &again, &table, |_, _| Ok(())).unwrap();
    }
    worker.turn(Time::ZERO, [(slot, Readiness::READABLE)]);
    hub.shutdown();
    (1..20).for_each(|step| worker.turn(Time::from_millis(step * 100_000), []));
    let counters = hub.handle().counters();
    assert!(worker.is_finished() && hub.handle().rooms().is_empty());
    assert_eq!((counters.connections, counters.buffered), (0, 0));
});
