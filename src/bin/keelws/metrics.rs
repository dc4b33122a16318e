//! `/metrics`, on a port and a thread of its own, so that it answers while the server is full.

use crate::place::Places;
use keelws::handshake::{Request, Response};
use keelws::hub::{Admission, Arrival, Counters, Handle, Handler, Peer, Result, Settings};
use keelws::server::{Listener, Server};
use keelws::{Config, Message};
use std::io::{self, ErrorKind};
use std::thread;
use std::time::Duration;

/// The main server leaves 16 descriptors free. Scrapers may use all of those but this many, which
/// stay for Redis and for reading certificates.
const SPARE_DESCRIPTORS: usize = 6;

/// Serves until the process ends. If the places `may_be_held` by a predecessor, it waits for that
/// one to exit.
pub fn serve(
    places: Places,
    may_be_held: bool,
    read: impl Fn() -> Counters + Clone + Send + 'static,
) -> Result {
    let is_held = move |outcome: &io::Result<Vec<Listener>>| {
        may_be_held && outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
    };
    let bind = move || if may_be_held { places.bind_whole() } else { places.bind() };
    let mut outcome = bind();
    if is_held(&outcome) {
        log::info!("the address for --metrics is in use: waiting until it is free");
    } else {
        outcome = Ok(outcome?);
    }
    thread::Builder::new().name("keelws-metrics".into()).spawn(move || {
        while is_held(&outcome) {
            thread::sleep(Duration::from_millis(100));
            outcome = bind();
        }
        if let Err(error) = outcome.and_then(|listeners| run(listeners, Metrics(read))) {
            log::error!("--metrics: {error}");
        }
    })?;
    Ok(())
}

fn run(listeners: Vec<Listener>, handler: impl Handler + Clone + Send) -> io::Result<()> {
    let settings = Settings::new().with_config(Config::new().with_max_http_body(Some(0)));
    let server = Server::from_listeners(listeners, settings.with_max_buffered(16 << 20))?;
    server.listeners().for_each(|name| log::info!("serving /metrics on {name}"));
    server.with_spare_descriptors(SPARE_DESCRIPTORS).run(handler)
}

#[derive(Clone)]
struct Metrics<F>(F);

impl<F: Fn() -> Counters> Handler for Metrics<F> {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Refuse(Response::new(404)))
    }

    fn message(&mut self, _: &mut Peer, _: &mut (), _: Message) -> Result {
        Ok(())
    }

    fn http(&mut self, request: &Request, _: &Handle) -> Result<Response> {
        Ok(match (request.path(), request.method()) {
            ("/metrics", "GET" | "HEAD") => Response::new(200)
                .with_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")?
                .with_body(self.0().to_prometheus()),
            ("/metrics", _) => Response::new(405).with_header("Allow", "GET, HEAD")?,
            _ => Response::text(404, "try /metrics\n"),
        })
    }
}
