//! The old server's side. Until it has said `Yours`, any failure leaves it as it was.

use super::channel::{Channel, MOST_DESCRIPTORS, garbled};
use super::crew::{Crew, Station};
use super::message::{Message, Traveller};
use super::settings::Handover;
use crate::hub::host::Hub;
use crate::server::stance::Stance;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

/// A stranger on the socket keeps a successor waiting this long at most.
const GREETING: Duration = Duration::from_secs(1);
/// With all else halted, connections get this long to reach a saving point.
const LAST_CALL: Duration = Duration::from_millis(50);
const FLUSH: Duration = Duration::from_secs(1);
/// A message ends at about this size.
const BATCH: usize = 1 << 20;
/// Saved connections share no frames. So once this much has been sent, only small ones move.
const MOST_BYTES: usize = 256 << 20;
const SMALL: usize = 64 * 1024;

/// The connections that have been sent.
struct Convoy {
    channel: Channel,
    /// The loop and the slot of each, in order.
    sent: Vec<(usize, usize)>,
    bytes: usize,
}

pub fn run(
    mut channel: Channel,
    door: BorrowedFd<'_>,
    settings: &Handover,
    hub: &Hub,
    crew: &Crew,
) -> io::Result<()> {
    channel.allow(GREETING);
    channel.expect(&Message::Hello)?;
    channel.allow(settings.timeout);
    send_listeners(&mut channel, door, crew)?;
    channel.expect(&Message::Ready)?;

    let convoy = Arc::new(Mutex::new(Convoy { channel, sent: Vec::new(), bytes: 0 }));
    let outcome = halt(settings, crew).and_then(|()| {
        let seal = hub.seal();
        transfer(&convoy, settings, hub, crew).inspect(|_| seal.keep())
    });
    match outcome {
        Ok(moved) => {
            // A loop that has ended meanwhile has nothing left to do.
            let _ = release(moved, settings, crew);
            hub.shutdown();
            Ok(())
        }
        Err(error) => {
            lock(&convoy).channel.abort();
            let _ = crew.ask_all(|_, station| {
                station.worker.slots().into_iter().for_each(|it| station.worker.halt(it, false));
                *station.stance = Stance::Serving;
            });
            Err(error)
        }
    }
}

fn lock(convoy: &Mutex<Convoy>) -> MutexGuard<'_, Convoy> {
    convoy.lock().unwrap_or_else(PoisonError::into_inner)
}

fn send_listeners(channel: &mut Channel, door: BorrowedFd<'_>, crew: &Crew) -> io::Result<()> {
    let copy = |station: &mut Station<'_>| {
        let acceptor = station.acceptor.as_ref().ok_or_else(stopping)?;
        acceptor.sockets().map(|socket| socket.try_clone()).collect::<io::Result<Vec<_>>>()
    };
    let listeners = crew.ask(0, copy).wait()??;
    let counts = crew.ask_all(|_, station| station.worker.slots().len() as u64)?;
    let sockets: Vec<_> = [door].into_iter().chain(listeners.iter().map(AsFd::as_fd)).collect();
    channel.send(&Message::Listeners { connections: counts.iter().sum() }, &sockets)
}

fn stopping() -> io::Error {
    io::Error::other("the server is shutting down")
}

/// Brings as many connections as it can to a saving point, and keeps them there.
fn halt(settings: &Handover, crew: &Crew) -> io::Result<()> {
    halt_and_wait(crew, settings.patience, false)?;
    // A loop takes in what was dealt to it before it runs a later errand.
    crew.set_stance(Stance::Winding)?;
    halt_and_wait(crew, LAST_CALL.min(settings.patience), true)
}

/// Halts those that are between saving points, or everyone, and waits for the former. One that is
/// halted begins no further message, so their number runs down.
fn halt_and_wait(crew: &Crew, patience: Duration, everyone: bool) -> io::Result<()> {
    let halt = move |_, Station { worker, .. }: &mut Station<'_>| {
        let mut awaits_any = false;
        for slot in worker.slots() {
            let is_awaited =
                worker.is_between_saving_points(slot) && worker.sockets().can_move(slot);
            if everyone || is_awaited {
                worker.halt(slot, true);
            }
            awaits_any |= is_awaited;
        }
        awaits_any
    };
    let start = Instant::now();
    while crew.ask_all(halt)?.contains(&true) && start.elapsed() < patience {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Returns the loop and the slot of each connection that is now the successor's.
fn transfer(
    convoy: &Arc<Mutex<Convoy>>,
    settings: &Handover,
    hub: &Hub,
    crew: &Crew,
) -> io::Result<Vec<(usize, usize)>> {
    crew.set_stance(Stance::Frozen)?;
    while crew.ask_all(|_, station| station.worker.drain_mail(station.now))?.contains(&true) {}
    if hub.is_stopping() {
        return Err(stopping());
    }
    // The successor would hear what we publish after it has subscribed, and deliver it again.
    hub.flush(FLUSH);
    lock(convoy).channel.allow(settings.timeout);
    lock(convoy).channel.send(&Message::Begin { id_mark: hub.id_mark() }, &[])?;
    let shared = convoy.clone();
    let outcomes =
        crew.ask_all(move |number, station| send_connections(&shared, number, station))?;
    outcomes.into_iter().collect::<io::Result<()>>()?;

    let Convoy { channel, sent, .. } = &mut *lock(convoy);
    channel.send(&Message::End, &[])?;
    let (Message::Holding { mut refused }, _) = channel.receive(1024 + 8 * sent.len() as u64)?
    else {
        return Err(garbled());
    };
    refused.sort_unstable();
    channel.send(&Message::Yours, &[])?;
    let taken =
        mem::take(sent).into_iter().zip(0..).filter(|it| refused.binary_search(&it.1).is_err());
    Ok(taken.map(|(place, _)| place).collect())
}

fn send_connections(
    convoy: &Mutex<Convoy>,
    number: usize,
    station: &mut Station<'_>,
) -> io::Result<()> {
    let Station { worker, now, .. } = station;
    let mut slots = worker.slots().into_iter().peekable();
    while slots.peek().is_some() {
        let (mut travellers, mut places, mut bytes) = (Vec::new(), Vec::new(), 0);
        let most = if lock(convoy).bytes < MOST_BYTES { usize::MAX } else { SMALL };
        while travellers.len() < MOST_DESCRIPTORS
            && bytes < BATCH
            && let Some(slot) = slots.next()
        {
            if worker.sockets().can_move(slot)
                && worker.unfinished_bytes(slot) <= most
                && let Some(saved) = worker.save(*now, slot)
            {
                bytes += saved.len();
                travellers.push(Traveller { transport: worker.sockets().describe(slot), saved });
                places.push((number, slot));
            }
        }
        let all = &*worker.sockets();
        let sockets: Vec<_> = places.iter().map(|&(_, slot)| all.descriptor(slot)).collect();
        let mut convoy = lock(convoy);
        convoy.channel.send(&Message::Connections(travellers), &sockets)?;
        convoy.sent.extend(places);
        convoy.bytes += bytes;
    }
    Ok(())
}

/// Forgets the connections that have moved, and closes the others one after another.
fn release(moved: Vec<(usize, usize)>, settings: &Handover, crew: &Crew) -> io::Result<()> {
    let (count, moved) = (moved.len(), Arc::new(moved));
    let staying = crew.ask_all(move |number, station| {
        let own = moved.iter().filter(|&&(owner, _)| owner == number);
        own.for_each(|&(_, slot)| station.worker.forget(slot));
        (*station.acceptor, *station.stance) = (None, Stance::Winding);
        station.worker.slots().into_iter().map(|slot| (number, slot)).collect::<Vec<_>>()
    })?;
    let (staying, start) = (staying.concat(), Instant::now());
    log::info!("handed over {count} connections; {} stay to be closed", staying.len());
    for (at, &(number, slot)) in staying.iter().enumerate() {
        let due = settings.spread.mul_f64(at as f64 / staying.len() as f64);
        // In steps, so that a server that is told to shut down does not wait here.
        while let Some(left) = due.checked_sub(start.elapsed()) {
            thread::sleep(left.min(Duration::from_millis(50)));
            crew.ask(number, |_| ()).wait()?;
        }
        crew.ask(number, move |station| station.worker.dismiss(station.now, slot)).wait()?;
    }
    Ok(())
}
