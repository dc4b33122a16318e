//! The client: lines in, messages out.

use crate::args::{Connect, base_config};
use crate::signals::on_signal;
use keelws::adapter::blocking::{self, Sender, Socket, WebSocket};
use keelws::handshake::ClientRequest;
use keelws::hub::Result;
use keelws::{CloseCode, Event, Message};
use std::io::{self, BufRead, Write};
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
/// The exit status by which shells report a Ctrl-C.
const INTERRUPTED: i32 = 130;

/// What has arrived and when, on a clock that stands still while standard output is written. It
/// is locked for that time.
struct Heard {
    origin: Instant,
    last_message: Duration,
    last_pong: bool,
}

pub fn run(args: &Connect) -> Result {
    let mut socket = open(args)?;
    close_on_signal(socket.sender()?)?;
    let heard = Heard { origin: Instant::now(), last_message: Duration::ZERO, last_pong: false };
    let heard = Arc::new(Mutex::new(heard));
    let (failed, failures) = mpsc::channel();
    let (mut sender, replies, wait) = (socket.sender()?, heard.clone(), args.wait);
    // It may wait for input for ever, so it is never joined.
    std::thread::spawn(move || {
        if let Err(error) = send_lines(&mut sender) {
            let _ = failed.send(error);
            return sender.close(CloseCode::GOING_AWAY, "");
        }
        sender.ping(LAST)?;
        await_replies(&replies, wait);
        sender.close(CloseCode::NORMAL, "")
    });

    while let Some(event) = socket.recv_event()? {
        match event {
            Event::Message(message) => match socket.without_timers(|| lock(&heard).print(&message))
            {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                    return Ok(socket.close(CloseCode::NORMAL, "")?);
                }
                printed => printed?,
            },
            Event::Pong(payload) if payload == LAST => lock(&heard).last_pong = true,
            _ => {}
        }
    }

    if let Ok(error) = failures.try_recv() {
        return Err(format!("cannot read standard input: {error}").into());
    }
    let normal = [CloseCode::NORMAL, CloseCode::NO_STATUS];
    match socket.closed() {
        Some(closed) if !closed.is_clean() || !normal.contains(&closed.code()) => {
            Err(closed.into())
        }
        _ => Ok(()),
    }
}

fn open(args: &Connect) -> Result<WebSocket<Socket>> {
    let mut request = ClientRequest::new(&args.url)?;
    for header in &args.header {
        let (name, value) = header.split_once(':').ok_or("--header: expected NAME: VALUE")?;
        request = request
            .with_header(name, value)
            .map_err(|error| format!("--header {name}: {error}"))?;
    }
    let config = base_config(&args.protocol, args.no_compression)?;
    let socket = match &args.ca {
        Some(ca) => {
            blocking::connect_tls(&request, &config, keelws::tls::client_config(Some(ca), None)?)
        }
        None => blocking::connect(&request, &config),
    };
    Ok(socket.map_err(|error| format!("{}:{}: {error}", request.host(), request.port()))?)
}

/// The first signal begins the closing handshake, and the second ends the process.
fn close_on_signal(sender: Sender<Socket>) -> Result {
    let sender = Mutex::new(Some(sender));
    on_signal(move || {
        let Some(mut sender) = lock(&sender).take() else { std::process::exit(INTERRUPTED) };
        // The Close may have to wait for the socket, and the second signal must not.
        std::thread::spawn(move || sender.close(CloseCode::NORMAL, ""));
    })
}

/// A line that is not UTF-8 goes as binary. If sending fails, the receiving thread learns why.
fn send_lines(sender: &mut Sender<Socket>) -> io::Result<()> {
    for line in io::stdin().lock().split(b'\n') {
        let line = line?;
        let text = str::from_utf8(&line).map(|text| text.strip_suffix('\r').unwrap_or(text));
        if sender.send(text.map_or(Message::from(&line), Message::from)).is_err() {
            return Ok(());
        }
    }
    Ok(())
}

fn await_replies(heard: &Mutex<Heard>, wait: Duration) {
    let now = || lock(heard).now();
    let wait_until = |limit: Duration, done: &dyn Fn(&Heard) -> bool| {
        while now() < limit && !done(&lock(heard)) {
            std::thread::sleep(GLANCE);
        }
    };
    let end_of_input = now();
    wait_until(end_of_input + PATIENCE, &|heard| heard.last_pong);
    let caught_up = now();
    wait_until(caught_up + PATIENCE, &|it| it.now() >= it.last_message.max(caught_up) + SILENCE);
    while let Some(left) = end_of_input.saturating_add(wait).checked_sub(now()) {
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

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
