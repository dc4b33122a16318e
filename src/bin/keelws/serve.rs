//! Runs a server until a signal comes.

use crate::args::Serve;
use crate::metrics;
use crate::place::Places;
use crate::signals::on_signal;
use keelws::hub::{Handler, Result, Settings};
use keelws::server::{Listener, Server};
use keelws::tls::ServerCertificate;
use keelws::tls::rustls::ServerConfig;
use std::io::Write;
use std::sync::Arc;

pub fn run(
    args: &Serve,
    settings: Settings,
    path: &str,
    handler: impl Handler + Clone + Send,
) -> Result {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        log::warn!("cannot raise the descriptor limit: {error}");
    }
    let tls = tls(args)?;
    let places = Places::resolve("--listen", &args.listen)?;
    let mut server = start(args, settings, || places.bind())?;
    // Only inherited listeners can differ. Failing here leaves the old server running.
    let bound: Vec<_> = server.listeners().collect();
    if !places.could_be(&bound) {
        let (bound, wanted) = (bound.join(" and "), args.listen.join(" and "));
        return Err(format!("the running server listens on {bound}, not on {wanted}").into());
    }
    if args.proxy_protocol {
        server = server.with_proxy_protocol();
    }
    let (scheme, server) = match tls {
        Some(tls) => ("wss", server.with_tls(tls)),
        None => ("ws", server),
    };
    if !args.metrics.is_empty() {
        let may_be_held = cfg_select! { unix => args.handover.is_some(), _ => false };
        metrics::serve(
            Places::resolve("--metrics", &args.metrics)?,
            may_be_held,
            server.counter_reader(),
        )?;
    }
    on_signal(server.stopper())?;
    for place in server.listeners() {
        // A server whose standard output is closed should still serve.
        let _ = match place.starts_with("unix:") {
            true => writeln!(std::io::stdout(), "listening on {place}"),
            false => writeln!(std::io::stdout(), "listening on {scheme}://{place}{path}"),
        };
    }
    let ready = cfg_select! { unix => crate::systemd::report_ready, _ => || () };
    Ok(server.run_with_ready(handler, ready)?)
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn start(
    args: &Serve,
    settings: Settings,
    listen: impl FnOnce() -> std::io::Result<Vec<Listener>>,
) -> std::io::Result<Server> {
    #[cfg(unix)]
    if let Some(path) = &args.handover {
        let handover = keelws::server::Handover::new(path).with_timeout(args.handover_timeout);
        return Server::with_handover(handover, settings, listen);
    }
    Server::from_listeners(listen()?, settings)
}

/// The TLS settings, whose certificate is read again on each SIGHUP.
fn tls(args: &Serve) -> Result<Option<Arc<ServerConfig>>> {
    let (Some(chain), Some(key)) = (&args.tls_cert, &args.tls_key) else { return Ok(None) };
    let certificate = ServerCertificate::load(chain, key, None)?;
    let config = match &args.tls_client_ca {
        Some(ca) => certificate.config_with_client_ca(ca)?,
        None => certificate.config()?,
    };
    #[cfg(unix)]
    crate::signals::on_hangup(move || match certificate.reload() {
        Ok(()) => log::info!("reloaded the certificate"),
        Err(error) => log::error!("keeping the old certificate: {error}"),
    })?;
    Ok(Some(config))
}
