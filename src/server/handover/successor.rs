//! The successor's side of a handover.
//!
//! [`connect`] gets the listeners while the server is being built. Once the loops have started,
//! [`run`] receives the connections, and a [`Restorer`] has the loops restore them in rotation. The
//! loops stay frozen, and so read and write no socket, until the old server has said `Yours` or has
//! died.

use super::channel::{Channel, Incoming, SHORT, has_left};
use super::jobs::{self, JobHandle, LoopState, Loops};
use super::message::{Message, SavedConnection, Version, protocol_error};
use super::settings::Handover;
use crate::ResumeError;
use crate::hub::host::{FrameTable, Hub, RestoreError};
use crate::server::listener::Listener;
use crate::server::mode::Mode;
use socket2::Socket;
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How many jobs may wait for each loop before reading slows down. Reading further ahead would
/// hold every connection in memory twice, and fresh memory is slow to get.
const READ_AHEAD: usize = 4;
/// The longest wait for a job, after which the old server is shown progress: before `End` by
/// reading on, and after it with a `Progress` message.
const INTERVAL: Duration = Duration::from_millis(20);

/// Gets the handover socket and the listeners from the old server. `None` means that none runs.
pub fn connect(settings: &Handover) -> io::Result<Option<(Socket, Vec<Listener>, Channel)>> {
    let greet = |stream| {
        let mut channel = Channel::new(stream, settings.timeout)?;
        channel.send(&Message::Hello, &[])?;
        Ok((channel.receive(SHORT)?, channel))
    };
    let (answer, mut channel) = match UnixStream::connect(&settings.path).and_then(greet) {
        Err(it) if matches!(it.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
            return Ok(None);
        }
        // The old server is shutting down, and has closed its listeners.
        Err(error) if has_left(&error) => return Ok(None),
        outcome => outcome?,
    };
    let Message::Listeners { connections, newest } = answer.message else {
        return Err(protocol_error());
    };
    channel.version = newest;
    let mut sockets = answer.sockets.into_iter().map(Socket::from);
    let handover_socket = sockets.next().ok_or_else(protocol_error)?;
    // Making one descriptor with a high number grows the kernel's table of them. That is slow in a
    // process with threads, so it is done at once, while no client waits. If the count is over our
    // limit, receiving the sockets will fail.
    let highest = connections.saturating_add(64).try_into().unwrap_or(i32::MAX);
    let _ = rustix::io::fcntl_dupfd_cloexec(&handover_socket, highest);
    Ok(Some((handover_socket, sockets.map(Listener::new).collect(), channel)))
}

/// Takes the connections over and lets the frozen loops serve. On failure, the loops exit.
pub fn run(mut channel: Channel, settings: &Handover, hub: &Hub, loops: &Loops) -> io::Result<()> {
    let outcome = take_over(&mut channel, settings, hub, loops);
    let mode = if outcome.is_ok() { Mode::Serving } else { Mode::Exiting };
    loops.start_on_all(move |_, state| *state.mode = mode);
    outcome.map(|count| log::info!("took over {count} connections"))
}

/// Runs the exchange from `Ready` to `Yours`, and returns how many connections are now ours.
fn take_over(
    channel: &mut Channel,
    settings: &Handover,
    hub: &Hub,
    loops: &Loops,
) -> io::Result<u64> {
    // The loops begin frozen. This waits until each of them runs.
    loops.set_mode(settings.timeout, Mode::Frozen)?;
    channel.unless_stopping = Some(hub.clone());
    channel.send(&Message::Ready, &[])?;
    // The old server's patience may be longer than ours. It limits its own waits, and we hear of it
    // if it gives up or dies.
    channel.timeout = Duration::MAX;
    let Message::Begin { id_mark } = channel.receive(SHORT)?.message else {
        return Err(protocol_error());
    };
    hub.avoid_ids(id_mark);
    // The backplane starts only now, because the old server has delivered what other nodes
    // published before `Begin`, and an earlier start would deliver that twice.
    hub.start_backplane();

    channel.timeout = settings.timeout;
    let mut restorer = Restorer::default();
    loop {
        let Incoming { message, sockets, .. } = channel.receive(u64::MAX)?;
        match message {
            Message::Connections(batch) if batch.len() == sockets.len() => {
                restorer.start(batch.into_iter().zip(sockets), loops);
                restorer.wait_for_at_most(READ_AHEAD * loops.len())?;
            }
            // Each frame gets an allocation of its own, which is freed when it has been written.
            Message::Frames(frames) => {
                frames.iter().for_each(|it| restorer.table.push(it.to_vec()))
            }
            Message::End => break,
            _ => return Err(protocol_error()),
        }
    }
    restorer.finish(channel)?;
    let Restorer { received, refused, .. } = restorer;
    if let Some((_, error)) = refused.first() {
        log::warn!("{} connections cannot be taken over; the first: {error}", refused.len());
    }
    let count = received - refused.len() as u64;
    let refused = refused.into_iter().map(|(number, _)| number).collect();
    channel.send(&Message::Holding { refused }, &[])?;

    // Giving up now could lose every connection, as the old server may be about to let go.
    (channel.timeout, channel.unless_stopping) = (Duration::MAX, None);
    match channel.expect(&Message::Yours) {
        // An old server that goes on says `Abort` before it closes the channel. So this one has
        // died, and the sockets are ours alone.
        Err(error) if has_left(&error) => Ok(count),
        outcome => outcome.map(|_| count),
    }
}

/// Connections that our handler or settings do not take, each with its number in the order of
/// arrival. The old server closes them with 1012.
type Refused = Vec<(u64, RestoreError)>;

/// The jobs in which the loops restore connections.
#[derive(Default)]
struct Restorer {
    received: u64,
    table: Arc<FrameTable>,
    /// How many connections the loops have restored or refused.
    done: Arc<AtomicU64>,
    /// The jobs whose results have not been collected, oldest first.
    jobs: VecDeque<JobHandle<io::Result<Refused>>>,
    refused: Refused,
}

impl Restorer {
    /// Gives each loop its share of a batch.
    fn start(&mut self, batch: impl Iterator<Item = (SavedConnection, OwnedFd)>, loops: &Loops) {
        let mut shares: Vec<Vec<_>> = (0..loops.len()).map(|_| Vec::new()).collect();
        for (connection, socket) in batch {
            shares[self.received as usize % loops.len()].push((self.received, connection, socket));
            self.received += 1;
        }
        for (number, share) in shares.into_iter().enumerate().filter(|it| !it.1.is_empty()) {
            let (table, done) = (self.table.clone(), self.done.clone());
            let job = loops.start(number, move |state| restore(state, share, &table, &done));
            self.jobs.push_back(job);
        }
    }

    /// Collects results until at most `count` jobs are left, or until [`INTERVAL`] has passed.
    fn wait_for_at_most(&mut self, count: usize) -> io::Result<()> {
        let start = Instant::now();
        while self.jobs.len() > count
            && let Some(outcome) = self.jobs[0].poll(INTERVAL.saturating_sub(start.elapsed()))?
        {
            self.jobs.pop_front();
            self.refused.extend(outcome?);
        }
        Ok(())
    }

    /// Waits for all jobs, and meanwhile tells the old server of each advance.
    fn finish(&mut self, channel: &mut Channel) -> io::Result<()> {
        let (mut reported, mut last_progress) = (0, Instant::now());
        loop {
            self.wait_for_at_most(0)?;
            let done = self.done.load(Relaxed);
            if self.jobs.is_empty() {
                return Ok(());
            } else if done > reported {
                (reported, last_progress) = (done, Instant::now());
                if channel.version >= Version::V2 {
                    channel.send(&Message::Progress { done }, &[])?;
                }
            } else if last_progress.elapsed() >= channel.timeout {
                return Err(jobs::stuck());
            }
        }
    }
}

/// Restores one loop's share of a batch. An error other than a refusal fails the whole handover.
fn restore(
    state: &mut LoopState<'_>,
    share: Vec<(u64, SavedConnection, OwnedFd)>,
    table: &FrameTable,
    done: &AtomicU64,
) -> io::Result<Refused> {
    let mut refused = Vec::new();
    for (number, connection, socket) in share {
        match state.worker.restore(state.now, &connection, table, socket) {
            Ok(()) => {}
            Err(
                error @ (RestoreError::Handler(_)
                | RestoreError::Data(ResumeError::OverLimit | ResumeError::Unsupported)),
            ) => refused.push((number, error)),
            Err(error) => return Err(io::Error::other(error.to_string())),
        }
        done.fetch_add(1, Relaxed);
    }
    Ok(refused)
}
