//! Runs a server until a signal comes.

use crate::args::Serve;
use crate::signals::on_signal;
use keelws::hub::{Handler, Result, Settings};
use keelws::server::{Listener, Server};
use std::io::{ErrorKind, Write};
use std::net::ToSocketAddrs;

pub fn run(
    args: &Serve,
    settings: Settings,
    path: &str,
    handler: impl Handler + Clone + Send,
) -> Result {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        log::warn!("cannot raise the descriptor limit: {error}");
    }
    let files = args.tls_cert.as_ref().zip(args.tls_key.as_ref());
    let tls = files.map(|(chain, key)| keelws::tls::server_config(chain, key, None)).transpose()?;
    let addresses = args.listen.to_socket_addrs().map_err(|error| match error.kind() {
        ErrorKind::InvalidInput => format!("--listen {}: expected HOST:PORT", args.listen),
        _ => format!("--listen {}: {error}", args.listen),
    })?;

    let listen = || Ok(vec![Listener::bind(addresses.as_slice())?]);
    let server = start(args, settings, listen)?;
    // Only inherited listeners can differ. Failing here leaves the old server running.
    let address = server.local_addr();
    if !addresses
        .as_slice()
        .iter()
        .any(|it| it.ip() == address.ip() && [0, address.port()].contains(&it.port()))
    {
        return Err(
            format!("the running server listens on {address}, not on {}", args.listen).into()
        );
    }
    let (scheme, server) = match tls {
        Some(tls) => ("wss", server.with_tls(tls)),
        None => ("ws", server),
    };
    on_signal(server.stopper())?;
    // A server whose standard output is closed should still serve.
    let _ = writeln!(std::io::stdout(), "listening on {scheme}://{}{path}", server.local_addr());
    Ok(server.run(handler)?)
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn start(
    args: &Serve,
    settings: Settings,
    listen: impl FnOnce() -> std::io::Result<Vec<Listener>>,
) -> std::io::Result<Server> {
    #[cfg(unix)]
    if let Some(path) = &args.handover {
        return Server::with_handover(keelws::server::Handover::new(path), settings, listen);
    }
    Server::from_listeners(listen()?, settings)
}
