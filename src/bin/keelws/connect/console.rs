//! Standard input and output, which outlast any one connection.

use super::closing::{Heard, LAST, close_after_replies};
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
use std::time::Duration;

/// The time that the sending thread gets to come upon input for which no connection is left.
const LAST_CALL: Duration = Duration::from_millis(20);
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

impl Console {
    pub fn start(args: &Connect, trace: &Trace) -> Result<Self> {
        let heard = Heard::new();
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
                    lock(&self.heard).note_last_pong();
                    arrived = u64::MAX;
                }
                Event::Pong(payload) => arrived = receipt(&payload).unwrap_or(0).max(arrived),
                // The answer to our Close comes after all that we sent.
                Event::Closed(closed) if closed.cause() == Cause::Local => {
                    arrived = u64::MAX;
                    if lock(&self.heard).was_given_up() {
                        say("replies may be missing: the server had not finished; try --wait");
                    }
                }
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
        lock(&self.heard).is_over()
    }

    /// A normal close is a success, which must not hide that it cut the input short.
    pub fn report_rest(&self, cause: Cause) {
        if !lock(&self.heard).has_input_ended() {
            std::thread::sleep(LAST_CALL);
        }
        let given = self.outlet.given();
        let is_unconfirmed = cause == Cause::Peer && lock(&self.heard).awaits_last_pong();
        // Many servers answer one message and close. With receipts, doubts are reported already.
        if given.is_stuck || (is_unconfirmed && given.messages > 1 && self.settled.is_none()) {
            say("the connection closed early, so some input may not have arrived");
        }
    }

    fn print(&mut self, message: &Message<'_>) -> io::Result<()> {
        let parts = [message.as_bytes(), if self.binary { b"" } else { b"\n" }];
        lock(&self.heard).note_message(|| {
            parts.iter().try_for_each(|part| self.output.write_all(part))?;
            self.output.flush()
        })
    }
}

fn cannot_write(error: io::Error) -> String {
    format!("cannot write to standard output: {error}")
}

/// A line that is not UTF-8 goes as binary. If sending fails, the receiving thread learns why.
fn send_lines(outlet: &Outlet, max_message: usize, receipts: bool) -> io::Result<()> {
    let (mut lines, mut number) = (Lines::new(max_message)?, 0u64);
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

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
