//! Standard input and output, which outlast any one connection.

use super::lines::Lines;
use super::outlet::{Outlet, receipt};
use super::trace::Trace;
use crate::args::Connect;
use crate::stdio::{self, say};
use keelws::adapter::blocking::{Socket, WebSocket};
use keelws::hub::Result;
use keelws::{Cause, CloseCode, Event, Message};
use std::io::{self, BufWriter, Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

/// The payload of the ping that follows the last line.
const LAST: &[u8] = b"end of input";
/// Many servers drop their replies on seeing a Close. So it waits for the pong to that ping, for
/// at most the first time, and then for a silence as long as the second, for at most the first.
const PATIENCE: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_millis(100);
/// How often the sending thread looks at what has been heard, while it waits to close.
const GLANCE: Duration = Duration::from_millis(5);
/// Input that never pauses still gets a receipt for this many lines.
const LINES_FOR_A_RECEIPT: u64 = 256;
/// The longest message under `--binary`, which is as much as a pipe holds.
const LARGEST_PIECE: usize = 64 << 10;

pub struct Console {
    outlet: Arc<Outlet>,
    heard: Arc<Mutex<Heard>>,
    input_failure: mpsc::Receiver<io::Error>,
    output: BufWriter<stdio::Output>,
    binary: bool,
    /// With `--reconnect`, the last line or byte that has arrived or has been reported as in doubt.
    settled: Option<u64>,
}

/// What has arrived and when, on a clock that stands still while standard output is written. It
/// is locked for that time.
struct Heard {
    origin: Instant,
    last_message: Duration,
    last_pong: bool,
    /// When `--wait` is over, once the input has ended.
    until: Option<Duration>,
}

impl Console {
    pub fn start(args: &Connect, trace: &Trace) -> Result<Self> {
        let heard = Heard {
            origin: Instant::now(),
            last_message: Duration::ZERO,
            last_pong: false,
            until: None,
        };
        let (outlet, heard) = (Arc::new(Outlet::new(trace.clone())), Arc::new(Mutex::new(heard)));
        let (failed, input_failure) = mpsc::channel();
        let (to, replies) = (outlet.clone(), heard.clone());
        let &Connect { binary, max_message, wait, .. } = args;
        let receipts = args.reconnect.is_some();
        // It may wait for input for ever, so it is never joined.
        std::thread::spawn(move || {
            let send = if binary { send_bytes } else { send_lines };
            match send(&to, max_message, receipts) {
                Ok(()) => close_after_replies(&to, &replies, wait, CloseCode::NORMAL),
                Err(error) => {
                    let _ = failed.send(error);
                    close_after_replies(&to, &replies, Duration::ZERO, CloseCode::GOING_AWAY);
                }
            }
        });
        let output = BufWriter::new(stdio::output().map_err(cannot_write)?);
        Ok(Self { outlet, heard, input_failure, output, binary, settled: receipts.then_some(0) })
    }

    /// Runs a connection to its end. An error is ours; how it ended is for the socket to say.
    pub fn converse(&mut self, socket: &mut WebSocket<Socket>, trace: &Trace) -> Result {
        self.outlet.attach(socket.sender()?);
        let mut arrived = 0;
        while let Some(event) = socket.recv_event()? {
            trace.event(&event);
            match event {
                Event::Message(message) => match socket.without_timers(|| self.print(&message)) {
                    // A reader such as `head` leaves when it has enough, which is no failure.
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                        say("the reader of standard output has left, so the rest is not printed");
                        return Ok(socket.close(CloseCode::NORMAL, "")?);
                    }
                    printed => printed.map_err(cannot_write)?,
                },
                Event::Pong(payload) if payload == LAST => {
                    (lock(&self.heard).last_pong, arrived) = (true, u64::MAX);
                }
                Event::Pong(payload) => arrived = receipt(&payload).unwrap_or(0).max(arrived),
                // The answer to our Close comes after all that we sent.
                Event::Closed(closed) if closed.cause() == Cause::Local => arrived = u64::MAX,
                _ => {}
            }
        }

        let (last, unit) = (self.outlet.detach(), if self.binary { "byte" } else { "line" });
        if let Some(settled) = &mut self.settled {
            match std::mem::replace(settled, last).max(arrived).saturating_add(1) {
                first if first > last => {}
                first if first == last => say(format!("{unit} {last} may not have arrived")),
                first => say(format!("{unit}s {first} to {last} may not have arrived")),
            }
        }
        match self.input_failure.try_recv() {
            Ok(error) => Err(format!("cannot read standard input: {error}").into()),
            Err(_) => Ok(()),
        }
    }

    /// Whether the input has ended and `--wait` is over, so that a new connection would only be
    /// closed.
    pub fn is_finished(&self) -> bool {
        let heard = lock(&self.heard);
        heard.until.is_some_and(|until| until <= heard.now())
    }

    fn print(&mut self, message: &Message<'_>) -> io::Result<()> {
        let (mut heard, start) = (lock(&self.heard), Instant::now());
        let parts = [message.as_bytes(), if self.binary { b"" } else { b"\n" }];
        let written = parts.iter().try_for_each(|part| self.output.write_all(part));
        let printed = written.and_then(|()| self.output.flush());
        heard.origin += start.elapsed();
        heard.last_message = heard.now();
        printed
    }
}

fn cannot_write(error: io::Error) -> String {
    format!("cannot write to standard output: {error}")
}

/// A line that is not UTF-8 goes as binary. If sending fails, the receiving thread learns why.
fn send_lines(outlet: &Outlet, max_message: usize, receipts: bool) -> io::Result<()> {
    let (mut lines, mut number) = (Lines::new(io::stdin(), max_message)?, 0u64);
    let mut buffer = Vec::new();
    while let Some(line) = lines.read(&mut buffer)? {
        number += 1;
        let due = !lines.has_more_at_hand() || number.is_multiple_of(LINES_FOR_A_RECEIPT);
        outlet.send(line, number, receipts && due);
    }
    Ok(())
}

/// Sends what each read gives, so that nothing waits for more input.
fn send_bytes(outlet: &Outlet, max_message: usize, receipts: bool) -> io::Result<()> {
    let (mut buffer, mut position) = (vec![0; max_message.clamp(1, LARGEST_PIECE)], 0);
    loop {
        match io::stdin().read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => {
                position += len as u64;
                outlet.send(Message::binary(&buffer[..len]), position, receipts);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// If the connection drops meanwhile, the next one is closed in the same way.
fn close_after_replies(outlet: &Outlet, heard: &Mutex<Heard>, wait: Duration, code: CloseCode) {
    let mut connection = outlet.ping(LAST);
    let until = lock(heard).now().saturating_add(wait);
    lock(heard).until = Some(until);
    loop {
        await_replies(heard, until);
        if outlet.close(connection, code) {
            return;
        }
        lock(heard).last_pong = false;
        connection = outlet.ping(LAST);
    }
}

/// `until` is when `--wait` is over.
fn await_replies(heard: &Mutex<Heard>, until: Duration) {
    let now = || lock(heard).now();
    let wait_until = |limit: Duration, done: &dyn Fn(&Heard) -> bool| {
        while now() < limit && !done(&lock(heard)) {
            std::thread::sleep(GLANCE);
        }
    };
    wait_until(now() + PATIENCE, &|heard| heard.last_pong);
    let caught_up = now();
    wait_until(caught_up + PATIENCE, &|it| it.now() >= it.last_message.max(caught_up) + SILENCE);
    while let Some(left) = until.checked_sub(now()) {
        std::thread::sleep(left);
    }
}

impl Heard {
    fn now(&self) -> Duration {
        self.origin.elapsed()
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
