//! The client: lines in, messages out.
//!
//! This file makes the connections, as `dialer` has set them up. The `console` serves each in turn:
//! it prints what arrives, and its other thread sends `lines` through the `outlet`, which holds them
//! while there is no connection. After the input, `closing` waits for the replies. `trace` is
//! `--verbose`, and `key_log` is `SSLKEYLOGFILE`.

mod closing;
mod console;
mod dialer;
mod encoding;
mod key_log;
mod lines;
mod outlet;
mod trace;

use crate::args::{Connect, Reconnect};
use crate::signals::on_signal;
use crate::stdio::say;
use console::{Console, lock};
use keelws::adapter::blocking::{Reconnector, Sender, Socket, Stopper};
use keelws::dial::{Backoff, DialError};
use keelws::hub::Result;
use keelws::{Cause, CloseCode, Closed};
use std::sync::{Arc, Mutex};
use trace::Trace;

/// The exit status by which shells report a Ctrl-C.
const INTERRUPTED: i32 = 130;

pub fn run(args: &Connect) -> Result {
    let (request, config, trace) = (args.request()?, args.config()?, Trace::new(args.verbose));
    let mut client = Reconnector::new(dialer::from_flags(args)?, config.clone(), Backoff::new());
    let current = Arc::default();
    close_on_signal(Arc::clone(&current), client.stopper())?;
    let mut console = None;
    loop {
        trace.request(&request, &config);
        // `setback` is what is reported if another attempt follows.
        let (outcome, setback) = match client.connect(&request) {
            Ok(mut socket) => {
                trace.response(socket.response());
                *lock(&current) = Some(socket.sender()?);
                // If sending fails, receiving learns why.
                let _ = args.on_open.iter().try_for_each(|text| socket.send(text.as_str()));
                let _probe = trace.probe(&socket)?;
                // Input is left unread if no connection ever opens.
                let console = match &mut console {
                    Some(console) => console,
                    none => none.insert(Console::start(args, &trace)?),
                };
                console.converse(&mut socket, &trace)?;
                *lock(&current) = None;
                let Some(closed) = socket.closed() else { return Ok(()) };
                let insists = args.reconnect == Some(Reconnect::Always) && !console.is_finished();
                if insists && closed.cause() == Cause::Peer {
                    client.retry();
                } else if judge(&closed).is_ok() {
                    console.report_rest(closed.cause());
                }
                (judge(&closed), closed.to_string())
            }
            Err(error) => {
                trace.response(error.response());
                (Err(explain(&error).into()), explain(&error))
            }
        };
        let (Some(_), Ok(Some(delay))) = (args.reconnect, client.delay()) else { return outcome };
        say(format!("{setback}; connecting again in {:.1} s", delay.as_secs_f64()));
        if !client.wait()? {
            return outcome;
        }
    }
}

/// Adds the start of a refusal's body, where the server may have said why.
fn explain(error: &DialError) -> String {
    let body = String::from_utf8_lossy(error.response().map_or(&[], |response| response.body()));
    match body.trim().chars().take(500).collect::<String>() {
        text if text.is_empty() => error.to_string(),
        text => format!("{error}: {text:?}"),
    }
}

fn judge(closed: &Closed) -> Result {
    let is_normal = [CloseCode::NORMAL, CloseCode::NO_STATUS].contains(&closed.code());
    if closed.is_clean() && is_normal { Ok(()) } else { Err(closed.clone().into()) }
}

/// A signal begins the closing handshake. If there is no connection left to close, it ends the
/// process.
fn close_on_signal(current: Arc<Mutex<Option<Sender<Socket>>>>, stopper: Stopper) -> Result {
    on_signal(move || {
        let Some(mut sender) = lock(&current).take() else { std::process::exit(INTERRUPTED) };
        stopper.stop();
        // The Close may have to wait for the socket, and the second signal must not.
        std::thread::spawn(move || sender.close(CloseCode::NORMAL, ""));
    })
}
