//! The successor's side. It touches no socket until it has heard `Yours`.

use super::channel::{Channel, garbled};
use super::crew::{Crew, Station};
use super::message::{Message, Traveller};
use super::settings::Handover;
use crate::ResumeError;
use crate::hub::host::{Hub, RestoreError};
use crate::server::listener::Listener;
use crate::server::stance::Stance;
use socket2::Socket;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// The handover socket and the listeners of the server that is running, if there is one.
pub fn greet(settings: &Handover) -> io::Result<Option<(Socket, Vec<Listener>, Channel)>> {
    let mut channel = match UnixStream::connect(&settings.path) {
        Err(it) if matches!(it.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
            return Ok(None);
        }
        stream => Channel::new(stream?)?,
    };
    channel.allow(settings.timeout);
    let answer = channel.send(&Message::Hello, &[]).and_then(|()| channel.receive(1024));
    let (connections, sockets) = match answer {
        Ok((Message::Listeners { connections }, sockets)) => (connections, sockets),
        Ok(_) => return Err(garbled()),
        // It is shutting down, and has given up its listeners.
        Err(error) if has_left(&error) => return Ok(None),
        Err(error) => return Err(error),
    };
    let mut sockets = sockets.into_iter().map(Socket::from);
    let door = sockets.next().ok_or_else(garbled)?;
    // Growing the table of descriptors is slow in a process with threads, so it is done at once,
    // while no client waits. If that is over our limit, receiving them will say so.
    let highest = connections.saturating_add(64).try_into().unwrap_or(i32::MAX);
    let _ = rustix::io::fcntl_dupfd_cloexec(&door, highest);
    Ok(Some((door, sockets.map(Listener).collect(), channel)))
}

fn has_left(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
    )
}

/// The loops are frozen, and stay so until the connections are ours.
pub fn run(mut channel: Channel, settings: &Handover, hub: &Hub, crew: &Crew) -> io::Result<()> {
    let outcome = receive(&mut channel, settings, hub, crew);
    let stance = if outcome.is_ok() { Stance::Serving } else { Stance::Abandoned };
    let _ = crew.set_stance(stance);
    outcome.map(|count| log::info!("took over {count} connections"))
}

fn receive(channel: &mut Channel, settings: &Handover, hub: &Hub, crew: &Crew) -> io::Result<u64> {
    crew.set_stance(Stance::Frozen)?;
    channel.unless_stopping = Some(hub.clone());
    channel.send(&Message::Ready, &[])?;
    // The old server's patience may be longer than ours. If it fails or dies, we hear of it.
    channel.allow(Duration::MAX);
    let (Message::Begin { id_mark }, _) = channel.receive(1024)? else { return Err(garbled()) };
    hub.avoid_ids(id_mark);
    let (mut count, mut pending) = (0, Vec::new());
    loop {
        channel.allow(settings.timeout);
        let (travellers, sockets) = match channel.receive(u64::MAX)? {
            (Message::Connections(all), sockets) if all.len() == sockets.len() => (all, sockets),
            (Message::End, _) => break,
            _ => return Err(garbled()),
        };
        let mut shares: Vec<Vec<_>> = (0..crew.len()).map(|_| Vec::new()).collect();
        for (traveller, socket) in travellers.into_iter().zip(sockets) {
            shares[count as usize % crew.len()].push((count, traveller, socket));
            count += 1;
        }
        for (number, share) in shares.into_iter().enumerate().filter(|it| !it.1.is_empty()) {
            pending.push(crew.ask(number, move |station| restore(station, share)));
        }
    }
    let mut refused = Vec::new();
    for errand in pending {
        refused.extend(errand.wait()??);
    }
    if let Some((_, error)) = refused.first() {
        log::warn!("{} connections cannot be taken over; the first: {error}", refused.len());
    }
    count -= refused.len() as u64;
    channel
        .send(&Message::Holding { refused: refused.into_iter().map(|it| it.0).collect() }, &[])?;
    // Giving up now could lose every connection, as the old server may be about to let go.
    channel.unless_stopping = None;
    channel.allow(Duration::MAX);
    match channel.expect(&Message::Yours) {
        // One that carries on says so first. This one has died, and the sockets are ours alone.
        Err(error) if has_left(&error) => {}
        outcome => outcome?,
    }
    Ok(count)
}

/// Returns those that this version or these settings cannot serve. Anything else fails them all.
fn restore(
    station: &mut Station<'_>,
    share: Vec<(u64, Traveller, OwnedFd)>,
) -> io::Result<Vec<(u64, RestoreError)>> {
    let mut refused = Vec::new();
    for (number, Traveller { transport, saved }, socket) in share {
        match station.worker.restore(station.now, [&transport, &saved], socket) {
            Ok(()) => {}
            Err(
                error @ (RestoreError::Handler(_)
                | RestoreError::Data(ResumeError::OverLimit | ResumeError::Unsupported)),
            ) => refused.push((number, error)),
            Err(error) => return Err(io::Error::other(error.to_string())),
        }
    }
    Ok(refused)
}
