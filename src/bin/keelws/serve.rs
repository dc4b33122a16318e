//! Runs a server until a signal comes.

use crate::args::Serve;
use crate::signals::on_signal;
use keelws::hub::{Handler, Result, Settings};
use keelws::server::Server;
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

    let server = Server::bind(addresses.as_slice(), settings)?;
    let (scheme, server) = match tls {
        Some(tls) => ("wss", server.with_tls(tls)),
        None => ("ws", server),
    };
    on_signal(server.stopper())?;
    // A server whose standard output is closed should still serve.
    let _ = writeln!(std::io::stdout(), "listening on {scheme}://{}{path}", server.local_addr());
    Ok(server.run(handler)?)
}
