//! The flags. They are a contract: none may be removed or change its meaning.

mod connect;
mod serve;

pub use connect::{Connect, Reconnect};
pub use serve::{Relay, Serve};

use clap::{Args, Parser, Subcommand};
use keelws::hub::Result;
use keelws::{Compression, Config};

/// WebSocket servers and a client, on the keelws engine.
#[derive(Parser)]
#[command(
    version,
    after_help = "\
Examples:
  keelws echo
  keelws relay --listen 0.0.0.0:9001 --threads 4
  echo hello | keelws connect ws://127.0.0.1:9001

RUST_LOG=debug logs how each connection ends."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Send each message back, on any path and from any origin
    #[command(after_help = "\
Examples:
  keelws echo --listen 0.0.0.0:8080 --max-message 1MiB --heartbeat 5s
  keelws echo --origin https://example.com --protocol chat.v1
  keelws echo --tls-cert chain.pem --tls-key key.pem")]
    Echo(Serve),
    /// Send each message on /rooms/{room} to that room's other members
    #[command(after_help = "\
Examples:
  keelws relay --threads 4 --origin https://example.com
  keelws relay --latest
  keelws relay --redis redis://127.0.0.1:6379")]
    Relay(Relay),
    /// Send each line of standard input, and print what arrives
    #[command(after_help = "\
Examples:
  echo hello | keelws connect ws://127.0.0.1:9001
  echo slow | keelws connect ws://127.0.0.1:9001 --wait 2s
  keelws connect wss://example.com/feed --proxy env --max-redirects 5 --reconnect
  keelws connect wss://example.com/feed --on-open subscribe --reconnect=always
  keelws connect ws://127.0.0.1:9001 --binary < photo.jpg > copy.jpg
  keelws connect wss://localhost:9001/feed --ca ca.pem -H 'Authorization: Bearer 123'

SSLKEYLOGFILE names a file to which the TLS secrets are added, for Wireshark.")]
    Connect(Connect),
}

/// How slow peers are treated, in both roles.
#[derive(Args)]
struct Link {
    /// Assume that a peer reads this much a second where that cannot be seen; 0 assumes nothing
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = size)]
    min_read_rate: usize,
    /// Say that a proxy hides how far peers have read, although no header names it
    #[arg(long)]
    proxied: bool,
    /// Let the kernel hold only about this much unsent for one peer [default: the system's choice]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_socket_unsent: Option<usize>,
}

fn base_config(protocols: &[String], no_compression: bool, link: &Link) -> Result<Config> {
    let config = Config::new()
        .with_compression((!no_compression).then(Compression::new))
        .with_min_read_rate(Some(link.min_read_rate.try_into().unwrap_or(u32::MAX)))
        .with_proxied(link.proxied)
        .with_max_socket_unsent(link.max_socket_unsent);
    Ok(config.with_protocols(protocols).map_err(|error| format!("--protocol: {error}"))?)
}

fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = parse_size::parse_size(text).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or("expected a size such as 1000 or 16MiB")
}
