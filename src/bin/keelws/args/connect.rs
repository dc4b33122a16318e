//! The flags of `connect`.

use super::{Link, base_config, size};
use clap::{Args, ValueEnum};
use keelws::Config;
use keelws::handshake::{ClientRequest, InvalidInput};
use keelws::hub::Result;
use std::path::PathBuf;
use std::time::Duration;

/// Some firewalls answer 403 to a request that names no program.
const USER_AGENT: &str = concat!("keelws/", env!("CARGO_PKG_VERSION"));

#[derive(Args)]
pub struct Connect {
    /// A ws:// or wss:// URL, or http:// or https://; a USER:PASSWORD@ becomes Basic authorization
    url: String,
    /// Send this header; repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Offer this subprotocol; repeatable
    #[arg(long, value_name = "NAME")]
    protocol: Vec<String>,
    /// Send this text first on each connection; repeatable
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub on_open: Vec<String>,
    /// Pass bytes through unchanged: send input in binary messages as it comes, and add nothing to
    /// what arrives
    #[arg(long)]
    pub binary: bool,
    /// The largest message, in or out
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    pub max_message: usize,
    /// Show headers, pings and their round trips on standard error, without credentials
    #[arg(short, long)]
    pub verbose: bool,
    /// Accept any certificate from the server, so that anyone on the way can read and change all
    #[arg(long)]
    pub insecure: bool,
    /// Trust these certificates (PEM) instead of the system's
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// Present this certificate chain (PEM) to the server
    #[arg(long, value_name = "FILE", requires = "key")]
    pub cert: Option<PathBuf>,
    /// The certificate's private key (PEM)
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// Go through this http://, https://, socks5:// or socks5h:// proxy; with `env`, through the one
    /// that wss_proxy, ws_proxy, https_proxy, http_proxy, all_proxy and no_proxy name
    #[arg(long, value_name = "URL")]
    pub proxy: Option<String>,
    /// Trust these certificates (PEM) for an https:// proxy [default: as for the server]
    #[arg(long, value_name = "FILE", requires = "proxy")]
    pub proxy_ca: Option<PathBuf>,
    /// Connect to this Unix socket; the URL still gives the Host and the target
    #[cfg(unix)]
    #[arg(long, value_name = "PATH", conflicts_with = "proxy")]
    pub unix: Option<PathBuf>,
    /// Follow up to this many redirects
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub max_redirects: u32,
    /// Connect again; unread input waits
    #[arg(long, value_name = "WHEN", num_args = 0..=1, require_equals = true, default_missing_value = "on-failure")]
    pub reconnect: Option<Reconnect>,
    /// Keep listening this long after the end of input
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = humantime::parse_duration)]
    pub wait: Duration,
    /// Do not offer permessage-deflate
    #[arg(long)]
    no_compression: bool,
    #[command(flatten)]
    link: Link,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Reconnect {
    /// After a drop, or a failure that may pass; a bare --reconnect means this
    OnFailure,
    /// Also after any Close from the server
    Always,
}

impl Connect {
    pub fn request(&self) -> Result<ClientRequest> {
        let (mut request, mut has_agent) = (ClientRequest::new(&self.url)?, false);
        for header in &self.header {
            let (name, value) = header.split_once(':').ok_or("--header: expected NAME: VALUE")?;
            has_agent |= name.eq_ignore_ascii_case("User-Agent");
            request = request.with_header(name, value).map_err(|error| refusal(name, error))?;
        }
        Ok(if has_agent { request } else { request.with_header("User-Agent", USER_AGENT)? })
    }

    pub fn config(&self) -> Result<Config> {
        if self.on_open.iter().any(|text| text.len() > self.max_message) {
            return Err("--on-open: the text is longer than --max-message".into());
        }
        let config = base_config(&self.protocol, self.no_compression, &self.link)?;
        Ok(config.with_max_message(self.max_message))
    }
}

/// The library's own advice about its headers names functions, where a user needs flags.
fn refusal(header: &str, error: InvalidInput) -> String {
    let why = match (header.trim().to_ascii_lowercase().as_str(), error) {
        ("sec-websocket-protocol", _) => "offer each with --protocol NAME".into(),
        (_, InvalidInput::ReservedHeader) => "this header belongs to the handshake".into(),
        (_, error) => error.to_string(),
    };
    format!("--header {header}: {why}")
}
