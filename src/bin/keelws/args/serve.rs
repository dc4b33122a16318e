//! The flags of `echo` and `relay`.

use super::{Link, base_config, size};
use clap::Args;
use keelws::app::{Redis, RedisOptions};
use keelws::handshake::Origins;
use keelws::hub::{AddressRange, RateLimit, Result, Settings};
use keelws::tls;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Args)]
pub struct Serve {
    /// Listen on HOST:PORT, where port 0 picks a free one, or on unix:PATH; repeatable
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9001")]
    pub listen: Vec<String>,
    /// Take over from the server that waits at this Unix socket, if any, and then wait there for a
    /// successor
    #[cfg(unix)]
    #[arg(long, value_name = "PATH")]
    pub handover: Option<PathBuf>,
    /// Give up a handover that has made no progress for this long
    #[cfg(unix)]
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = positive, requires = "handover")]
    pub handover_timeout: Duration,
    /// Require a PROXY header, version 1 or 2, and take the client's address from it
    #[arg(long)]
    pub proxy_protocol: bool,
    /// Believe the X-Forwarded-For of peers in this range; repeatable
    #[arg(long, value_name = "CIDR")]
    trusted_proxy: Vec<AddressRange>,
    /// Serve /metrics for Prometheus on this address; repeatable
    #[arg(long, value_name = "ADDR")]
    pub metrics: Vec<String>,
    /// How many event loops to run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
    /// Answer 503 beyond this many connections [default: the descriptor limit]
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZeroUsize>,
    /// Answer 429 beyond this many connections from one address, or one IPv6 /64
    #[arg(long, value_name = "N")]
    max_connections_per_address: Option<NonZeroUsize>,
    /// Slow each client to this many messages a second, after a burst of as many
    #[arg(long, value_name = "N")]
    max_message_rate: Option<NonZeroU32>,
    /// How much backlog all clients together may hold before the largest holders are closed with 1013
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    max_buffered: usize,
    /// The largest message, in or out
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    max_message: usize,
    /// How much may wait for one client before it is closed with 1013
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    max_send_queue: usize,
    /// Ping a client after this much silence; 0 never does
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = humantime::parse_duration)]
    heartbeat: Duration,
    /// Close a client with 1001 after this much silence; 0 never does
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration)]
    idle_timeout: Duration,
    /// How long the opening handshake may take
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive)]
    handshake_timeout: Duration,
    /// How long closing may stand still
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = positive)]
    close_timeout: Duration,
    #[command(flatten)]
    link: Link,
    /// Allow browsers only on this origin, such as https://app.test, https://*.app.test, file:// or *;
    /// repeatable [default: any for echo, the same host for relay]
    #[arg(long, value_name = "ORIGIN")]
    origin: Vec<String>,
    /// Speak this subprotocol if a client offers it; repeatable
    #[arg(long, value_name = "NAME")]
    protocol: Vec<String>,
    /// Decline permessage-deflate
    #[arg(long)]
    no_compression: bool,
    /// Serve wss:// with this certificate chain (PEM), which SIGHUP reads again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Require client certificates from one of these authorities (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_client_ca: Option<PathBuf>,
}

#[derive(Args)]
pub struct Relay {
    #[command(flatten)]
    pub serve: Serve,
    /// Give a slow member only the latest message of each sender; --max-socket-unsent is then 4KiB
    /// by default
    #[arg(long)]
    pub latest: bool,
    #[command(flatten)]
    redis: RedisArgs,
}

#[derive(Args)]
pub struct RedisArgs {
    /// Share rooms with other servers through this Redis: redis[s]://[[USER:]PASSWORD@]HOST[:PORT]
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// Trust these certificates (PEM) for rediss:// instead of the system's
    #[arg(long, value_name = "FILE", requires = "redis")]
    redis_ca: Option<PathBuf>,
    /// What the names of the Redis channels start with
    #[arg(long, value_name = "PREFIX", default_value = "keelws:", requires = "redis")]
    redis_prefix: String,
}

impl Serve {
    pub fn settings(&self, mut origins: Origins) -> Result<Settings> {
        if !self.origin.is_empty() {
            origins = Origins::only(&self.origin).map_err(|error| format!("--origin: {error}"))?;
        }
        let unless_zero = |time: Duration| (!time.is_zero()).then_some(time);
        let config = base_config(&self.protocol, self.no_compression, &self.link)?
            .with_max_message(self.max_message)
            .with_max_send_queue(self.max_send_queue)
            .with_heartbeat(unless_zero(self.heartbeat))
            .with_idle_timeout(unless_zero(self.idle_timeout))
            .with_handshake_timeout(self.handshake_timeout)
            .with_close_timeout(self.close_timeout)
            .with_origins(origins);
        let rate = self.max_message_rate.map_or(0, NonZeroU32::get);
        let settings = Settings::new()
            .with_config(config)
            .with_threads(self.threads.into())
            .with_trusted_proxies(self.trusted_proxy.iter().copied())
            .with_max_connections(self.max_connections.map_or(usize::MAX, NonZeroUsize::get))
            .with_max_buffered(self.max_buffered)
            .with_rate_limit(RateLimit::new().with_messages(rate))
            .with_turn_timing(!self.metrics.is_empty());
        Ok(match self.max_connections_per_address {
            Some(count) => settings.with_max_connections_per_address(count.get()),
            None => settings,
        })
    }
}

impl Relay {
    pub fn settings(&mut self) -> Result<Settings> {
        // What the kernel has taken can no longer be replaced.
        if self.latest {
            self.serve.link.max_socket_unsent.get_or_insert(4096);
        }
        // The library reads a pipe once for the server's files, and would read it again for Redis.
        let own = [&self.serve.tls_cert, &self.serve.tls_key, &self.serve.tls_client_ca];
        let is_pipe = |path: &PathBuf| path.metadata().is_ok_and(|it| !it.is_file());
        if self.redis.redis_ca.as_ref().is_some_and(is_pipe) && own.contains(&&self.redis.redis_ca)
        {
            return Err("--redis-ca: a pipe cannot be shared with a --tls flag".into());
        }
        self.redis.apply(self.serve.settings(Origins::same_host())?)
    }
}

impl RedisArgs {
    fn apply(&self, settings: Settings) -> Result<Settings> {
        let Some(url) = &self.redis else { return Ok(settings) };
        let mut options = RedisOptions::new().with_prefix(&self.redis_prefix);
        if let Some(ca) = &self.redis_ca {
            options = options.with_tls(tls::client_config(Some(ca), None)?);
        }
        Ok(settings.with_backplane(Redis::connect(url, options)?))
    }
}

fn positive(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text)?;
    if time.is_zero() {
        Err("expected a time above zero, such as 400ms or 20s".into())
    } else {
        Ok(time)
    }
}
