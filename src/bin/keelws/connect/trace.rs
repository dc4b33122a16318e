//! `--verbose`: headers, pings and the end of each connection, on standard error.
//!
//! People paste this into bug reports, so credentials are hidden. A peer's bytes are escaped, so
//! that they can neither steer the terminal nor forge a line.

use super::console::lock;
use crate::stdio::note;
use keelws::adapter::blocking::{Sender, Socket, WebSocket};
use keelws::handshake::{ClientRequest, Headers, Response};
use keelws::{Config, Event, adapter};
use std::collections::VecDeque;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The engine does not say when it sends its heartbeat, so that cannot be timed. Our own ping comes
/// sooner, and its pong makes the heartbeat needless.
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// How many unanswered pings are remembered.
const MAX_PENDING: usize = 1024;
/// A header with one of these in its name has its value hidden.
const SECRET_WORDS: [&str; 9] =
    ["auth", "cookie", "credential", "jwt", "key", "pass", "secret", "session", "token"];

/// The pings that await their pongs, oldest first, each with the time when it was sent.
type Pending = VecDeque<(Vec<u8>, Instant)>;

/// Without `--verbose` it is empty, and shows nothing.
#[derive(Clone)]
pub struct Trace(Option<Arc<Mutex<Pending>>>);

impl Trace {
    pub fn new(verbose: bool) -> Self {
        Self(verbose.then(Arc::default))
    }

    /// The request that is about to be sent. Its key, which each attempt draws anew, is hidden.
    pub fn request(&self, request: &ClientRequest, config: &Config) {
        if self.0.is_some()
            && let Ok(offer) = request.offer(config)
        {
            note(format_args!("> GET {} HTTP/1.1", without_query(offer.target().as_bytes())));
            show_headers('>', offer.headers());
        }
    }

    pub fn response(&self, response: Option<&Response>) {
        if let (Some(_), Some(response)) = (&self.0, response) {
            note(format_args!("< HTTP {}", response.status()));
            show_headers('<', response.headers());
        }
    }

    /// Pings now, and then at intervals until the returned value is dropped.
    pub fn probe(&self, socket: &WebSocket<Socket>) -> std::io::Result<Option<mpsc::Sender<()>>> {
        let Some(pending) = &self.0 else { return Ok(None) };
        lock(pending).clear();
        let (trace, mut sender, (stop, stopped)) =
            (self.clone(), socket.sender()?, mpsc::channel());
        // If a ping fails, the receiving thread learns why.
        let mut ping =
            move |number: u64| drop(trace.ping(&mut sender, number.to_string().as_bytes()));
        ping(1);
        std::thread::spawn(move || {
            let is_due =
                |_: &u64| stopped.recv_timeout(PROBE_INTERVAL) == Err(RecvTimeoutError::Timeout);
            (2..u64::MAX).take_while(is_due).for_each(ping);
        });
        Ok(Some(stop))
    }

    /// Sends a ping, with or without `--verbose`.
    pub fn ping(&self, sender: &mut Sender<Socket>, payload: &[u8]) -> adapter::Result {
        if let Some(pending) = &self.0 {
            note(format_args!("> ping \"{}\"", payload.escape_ascii()));
            let mut pending = lock(pending);
            if pending.len() == MAX_PENDING {
                pending.pop_front();
            }
            pending.push_back((payload.into(), Instant::now()));
        }
        sender.ping(payload)
    }

    pub fn event(&self, event: &Event<'_>) {
        let Some(pending) = &self.0 else { return };
        match event {
            Event::Ping(payload) => note(format_args!("< ping \"{}\"", payload.escape_ascii())),
            Event::Pong(payload) => {
                let mut pending = lock(pending);
                let at = pending.iter().position(|(sent, _)| sent[..] == payload[..]);
                let trip = at.and_then(|at| pending.remove(at)).map(|(_, sent)| sent.elapsed());
                let trip = trip.map(|trip| format!(" after {:.2} ms", trip.as_secs_f64() * 1e3));
                note(format_args!(
                    "< pong \"{}\"{}",
                    payload.escape_ascii(),
                    trip.unwrap_or_default()
                ));
            }
            Event::Closed(closed) => note(format_args!("* {closed}")),
            _ => {}
        }
    }
}

fn show_headers(direction: char, headers: &Headers) {
    for (name, value) in headers.iter() {
        let value = match name.to_ascii_lowercase().as_str() {
            // A challenge says how to log in, which is what the reader is looking for.
            "www-authenticate" | "proxy-authenticate" => escaped(value),
            "location" | "referer" => without_query(value),
            name if SECRET_WORDS.iter().any(|word| name.contains(word)) => "<hidden>".into(),
            _ => escaped(value),
        };
        note(format_args!("{direction} {name}: {value}"));
    }
}

/// Browsers can set no header on a WebSocket, so many servers take their token in the query.
fn without_query(url: &[u8]) -> String {
    match url.iter().position(|&byte| byte == b'?') {
        Some(at) => escaped(&url[..at]) + "?<hidden>",
        None => escaped(url),
    }
}

/// Quotes are common in headers, and harmless there.
fn escaped(value: &[u8]) -> String {
    let parts = value.split(|&byte| byte == b'"').map(|part| part.escape_ascii().to_string());
    parts.collect::<Vec<_>>().join("\"")
}
