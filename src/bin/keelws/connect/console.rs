//! Standard input and output, which outlast any one connection.

use super::outlet::{Outlet, receipt};
use keelws::adapter::blocking::{Socket, WebSocket};
use keelws::hub::Result;
use keelws::{Cause, CloseCode, Event, Message};
use std::io::{self, BufRead, BufReader, Write};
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

pub struct Console {
    outlet: Arc<Outlet>,
    heard: Arc<Mutex<Heard>>,
    input_failure: mpsc::Receiver<io::Error>,
    /// With receipts, the last line that has arrived or has been reported as in doubt.
    settled: Option<u64>,
}

/// What has arrived and when, on a clock that stands still while standard output is written. It
/// is locked for that time.
struct Heard {
    origin: Instant,
    last_message: Duration,
    last_pong: bool,
}

impl Console {
    /// With `receipts`, it finds out which lines a connection's end has left in doubt, and says so.
    pub fn start(wait: Duration, receipts: bool) -> Self {
        let heard =
            Heard { origin: Instant::now(), last_message: Duration::ZERO, last_pong: false };
        let (outlet, heard) = (Arc::new(Outlet::default()), Arc::new(Mutex::new(heard)));
        let (failed, input_failure) = mpsc::channel();
        let (to, replies) = (outlet.clone(), heard.clone());
        // It may wait for input for ever, so it is never joined.
        std::thread::spawn(move || match send_lines(&to, receipts) {
            Ok(()) => close_after_replies(&to, &replies, wait),
            Err(error) => {
                let _ = failed.send(error);
                while !to.close(to.ping(LAST), CloseCode::GOING_AWAY) {}
            }
        });
        Self { outlet, heard, input_failure, settled: receipts.then_some(0) }
    }

    /// Runs a connection to its end. An error is ours; how it ended is for the socket to say.
    pub fn converse(&mut self, socket: &mut WebSocket<Socket>) -> Result {
        self.outlet.attach(socket.sender()?);
        let mut arrived = 0;
        while let Some(event) = socket.recv_event()? {
            match event {
                Event::Message(message) => {
                    match socket.without_timers(|| lock(&self.heard).print(&message)) {
                        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                            return Ok(socket.close(CloseCode::NORMAL, "")?);
                        }
                        printed => printed?,
                    }
                }
                Event::Pong(payload) if payload == LAST => {
                    (lock(&self.heard).last_pong, arrived) = (true, u64::MAX);
                }
                Event::Pong(payload) => arrived = receipt(&payload).unwrap_or(0).max(arrived),
                // The answer to our Close comes after all that we sent.
                Event::Closed(closed) if closed.cause() == Cause::Local => arrived = u64::MAX,
                _ => {}
            }
        }

        let last = self.outlet.detach();
        if let Some(settled) = &mut self.settled {
            match std::mem::replace(settled, last).max(arrived).saturating_add(1) {
                first if first > last => {}
                first if first == last => eprintln!("keelws: line {last} may not have arrived"),
                first => eprintln!("keelws: lines {first} to {last} may not have arrived"),
            }
        }
        match self.input_failure.try_recv() {
            Ok(error) => Err(format!("cannot read standard input: {error}").into()),
            Err(_) => Ok(()),
        }
    }
}

/// A line that is not UTF-8 goes as binary. If sending fails, the receiving thread learns why.
fn send_lines(outlet: &Outlet, receipts: bool) -> io::Result<()> {
    let (mut input, mut buffer) = (BufReader::new(io::stdin()), Vec::new());
    for number in 1u64.. {
        buffer.clear();
        if input.read_until(b'\n', &mut buffer)? == 0 {
            break;
        }
        let line = buffer.strip_suffix(b"\n").unwrap_or(&buffer);
        let text = str::from_utf8(line).map(|text| text.strip_suffix('\r').unwrap_or(text));
        let due = !input.buffer().contains(&b'\n') || number.is_multiple_of(LINES_FOR_A_RECEIPT);
        outlet.send(text.map_or(Message::from(line), Message::from), receipts && due);
    }
    Ok(())
}

/// If the connection drops meanwhile, the next one is closed in the same way.
fn close_after_replies(outlet: &Outlet, heard: &Mutex<Heard>, wait: Duration) {
    let mut until = None;
    loop {
        let connection = outlet.ping(LAST);
        await_replies(heard, *until.get_or_insert_with(|| lock(heard).now().saturating_add(wait)));
        if outlet.close(connection, CloseCode::NORMAL) {
            return;
        }
        lock(heard).last_pong = false;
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

    fn print(&mut self, message: &Message<'_>) -> io::Result<()> {
        let (start, mut stdout) = (Instant::now(), io::stdout().lock());
        let printed = stdout.write_all(message.as_bytes()).and_then(|()| stdout.write_all(b"\n"));
        self.origin += start.elapsed();
        self.last_message = self.now();
        printed
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
