//! What a transport computes for new connections keeps no open one waiting.

use crate::pipe::{Client, Pipes};
use crate::script::*;
use keelws::Time;
use keelws::hub::Settings;
use keelws::hub::host::{Hub, Network, Received, Worker};
use std::collections::BTreeSet;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::task::Waker;
use std::time::Duration;

/// Pipes on which the first read of each connection takes a millisecond, as a TLS handshake might.
struct Costly {
    pipes: Pipes,
    greeted: BTreeSet<usize>,
    work: Duration,
}

impl Network for Costly {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        if self.greeted.insert(slot) {
            self.work += Duration::from_millis(1);
            return Ok(Received::Some(0));
        }
        self.pipes.read(slot, buffer)
    }

    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.pipes.write(slot, slices)
    }

    fn half_close(&mut self, _: usize) {}

    fn close(&mut self, _: usize) {}

    fn address(&mut self, slot: usize) -> io::Result<SocketAddr> {
        self.pipes.address(slot)
    }

    fn take_cpu_time(&mut self) -> Duration {
        std::mem::take(&mut self.work)
    }
}

#[test]
fn an_open_client_is_served_in_every_turn_while_thousands_shake_hands() {
    let (hub, mut seats) = Hub::new(Settings::new(), [Waker::noop().clone()]);
    let pipes = Pipes { clients: Default::default(), meter: Default::default(), mark: 0 };
    let network = Costly { pipes, greeted: BTreeSet::new(), work: Duration::ZERO };
    let mut worker = Worker::new(seats.remove(0), Script::default(), network);
    let connect = |worker: &mut Worker<Script, Costly>| {
        let client = Client::default();
        worker.add(Time::ZERO, |network, slot| network.pipes.attach(slot, &client)).unwrap();
        client.send_request(None);
        client
    };
    // The reports come in reverse, so that the open client's is the last.
    let turn = |worker: &mut Worker<Script, Costly>, now| {
        let (reports, before) = (worker.network().pipes.reports(), worker.network().greeted.len());
        worker.turn(now, reports.into_iter().rev());
        worker.network().greeted.len() - before
    };
    let open = connect(&mut worker);
    (0..2).for_each(|_| _ = turn(&mut worker, Time::ZERO));
    (0..2000).for_each(|_| _ = connect(&mut worker));
    for _ in 0..500 {
        open.send(&[ECHO, 0]);
        let handshakes = turn(&mut worker, Time::ZERO);
        open.step();
        assert!(handshakes < 10 && open.messages().len() == 1, "{handshakes} handshakes");
        let is_done = hub.counters().connections == 2001;
        assert!(is_done || worker.deadline() == Some(Time::ZERO));
    }
    assert_eq!(hub.counters().connections, 2001);

    // A handshake whose time is up is read once more, out of the timers' share.
    (0..100).for_each(|_| _ = connect(&mut worker));
    assert!(turn(&mut worker, Time::ZERO + Duration::from_secs(15)) < 20);
}
