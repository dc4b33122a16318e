//! The client: lines in, messages out.

use crate::args::{Connect, base_config};
use keelws::adapter::blocking::{self, Sender, Socket, WebSocket};
use keelws::handshake::ClientRequest;
use keelws::hub::Result;
use keelws::{CloseCode, Event, Message};
use std::io::{self, BufRead, Write};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

/// The payload of the ping that follows the last line.
const LAST: &[u8] = b"end of input";
/// Many servers drop their replies on seeing a Close. So it waits for the pong to that ping, for
/// at most the first time, and then for a silence as long as the second, for at most the first.
const PATIENCE: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_millis(100);

pub fn run(args: &Connect) -> Result {
    let mut socket = open(args)?;
    let (arrived, arrivals) = mpsc::sync_channel(1);
    let (failed, failures) = mpsc::channel();
    let mut sender = socket.sender()?;
    // It may wait for input for ever, so it is never joined.
    std::thread::spawn(move || {
        let code = match send_lines(&mut sender, &arrivals) {
            Ok(()) => CloseCode::NORMAL,
            Err(error) => {
                let _ = failed.send(error);
                CloseCode::GOING_AWAY
            }
        };
        let _ = sender.close(code, "");
    });

    let mut caught_up = false;
    while let Some(event) = socket.recv_event()? {
        match event {
            Event::Message(message) => match print(&message) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                    return Ok(socket.close(CloseCode::NORMAL, "")?);
                }
                printed => printed?,
            },
            Event::Pong(payload) if payload == LAST => caught_up = true,
            _ => continue,
        }
        if caught_up {
            let _ = arrived.try_send(());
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

/// A line that is not UTF-8 goes as binary. If sending fails, the receiving thread learns why.
fn send_lines(sender: &mut Sender<Socket>, arrivals: &Receiver<()>) -> io::Result<()> {
    for line in io::stdin().lock().split(b'\n') {
        let line = line?;
        let text = str::from_utf8(&line).map(|text| text.strip_suffix('\r').unwrap_or(text));
        if sender.send(text.map_or(Message::from(&line), Message::from)).is_err() {
            return Ok(());
        }
    }
    if sender.ping(LAST).is_ok() && arrivals.recv_timeout(PATIENCE).is_ok() {
        let start = std::time::Instant::now();
        while start.elapsed() < PATIENCE && arrivals.recv_timeout(SILENCE).is_ok() {}
    }
    Ok(())
}

fn print(message: &Message<'_>) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(message.as_bytes())?;
    stdout.write_all(b"\n")
}
