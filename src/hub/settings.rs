use super::backplane::Backplane;
use super::id::ConnectionId;
use super::observer::Fault;
use crate::Config;
use std::fmt;
use std::sync::Arc;

type Observer = dyn Fn(&Fault) + Send + Sync;

/// The settings of a whole server. Those of each connection are in its [`Config`].
#[derive(Clone)]
pub struct Settings {
    pub(super) config: Config,
    pub(super) threads: usize,
    pub(super) max_connections: usize,
    pub(super) max_buffered: usize,
    pub(super) max_mailbox: usize,
    pub(crate) observer: Arc<Observer>,
    pub(super) backplane: Option<Arc<dyn Backplane>>,
}

impl Settings {
    /// The defaults, which each method states.
    pub fn new() -> Self {
        Self {
            config: Config::new(),
            threads: 1,
            max_connections: usize::MAX,
            max_buffered: 1 << 30,
            max_mailbox: 64 << 20,
            observer: Arc::new(|fault| log::error!("{fault}")),
            backplane: None,
        }
    }

    /// The settings of each connection, unless its route has others.
    pub fn with_config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// How many event loops to run, from 1 to 256; other values are brought into that range. The
    /// default is 1. A test host always runs one.
    pub fn with_threads(self, count: usize) -> Self {
        Self { threads: count.clamp(1, ConnectionId::MAX_THREADS), ..self }
    }

    /// How many transports may be connected at once; an upgrade on a further one gets 503. By
    /// default only the descriptor limit applies, at which accepting pauses.
    pub fn with_max_connections(self, count: usize) -> Self {
        Self { max_connections: count, ..self }
    }

    /// How many bytes all open connections may hold; beyond it the largest holders are closed with
    /// 1013. Connections that are opening or closing may hold as much again, and beyond that are
    /// dropped. The default is 1 GiB.
    ///
    /// Unfinished input, unsent output, compression and TLS state count by what is allocated, and a
    /// frame that many hold counts once. So do a connection's rooms and timers, beyond 4 KiB.
    pub fn with_max_buffered(self, bytes: usize) -> Self {
        Self { max_buffered: bytes, ..self }
    }

    /// How many bytes from outside threads may already wait for one worker; beyond it their sends
    /// fail with [`PostError::Full`](super::PostError::Full). The default is 64 MiB.
    ///
    /// The backplane has as much for itself. Each other worker has an eighth of it, up to 1 MiB,
    /// beyond which the clients whose messages it passes on are slowed.
    pub fn with_max_mailbox(self, bytes: usize) -> Self {
        Self { max_mailbox: bytes, ..self }
    }

    /// Is told of each panic, and of each error that the handler did not deal with. The default
    /// logs it as an error, through the `log` crate.
    pub fn with_observer(self, observer: impl Fn(&Fault) + Send + Sync + 'static) -> Self {
        Self { observer: Arc::new(observer), ..self }
    }

    /// Shares rooms with other servers. By default they stay in this process.
    pub fn with_backplane(self, backplane: impl Backplane) -> Self {
        Self { backplane: Some(Arc::new(backplane)), ..self }
    }

    /// See [`with_threads`](Self::with_threads).
    pub fn threads(&self) -> usize {
        self.threads
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Settings");
        fields.field("config", &self.config).field("threads", &self.threads).finish_non_exhaustive()
    }
}
