//! Any saved connection of the hub is refused, or is served to its end and leaves nothing behind.
#![no_main]

use keelws::hub::host::{Hub, Network, Readiness, Received, Worker};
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

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let settings = Settings::new().with_config(keelws_fuzz::config());
    // The hub would contain a panic of the engine's in a handler's call.
    let settings = settings.with_observer(|fault| assert!(!fault.is_panic()));
    let (hub, mut seats) = Hub::new(settings, [Waker::noop().clone()]);
    let mut worker = Worker::new(seats.remove(0), Echo, Stalled);
    // With a true checksum, so that the fuzzer gets past it.
    let saved = [body, &Sha1::digest(body)[..8]].concat();
    let Ok(slot) = worker.restore(Time::ZERO, &saved, |_, _| Ok(())) else { return };
    if let Ok(again) = worker.save(Time::ZERO, slot) {
        worker.restore(Time::ZERO, &again, |_, _| Ok(())).unwrap();
    }
    worker.turn(Time::ZERO, [(slot, Readiness::READABLE)]);
    hub.shutdown();
    (1..20).for_each(|step| worker.turn(Time::from_millis(step * 100_000), []));
    let counters = hub.handle().counters();
    assert!(worker.is_finished() && hub.handle().rooms().is_empty());
    assert_eq!((counters.connections, counters.buffered), (0, 0));
});
