//! Settings.

use crate::boundary::{Outcome, create, destroy, guard, required, text};
use crate::result::keelws_result::{self, *};
use keelws::handshake::Origins;
use keelws::{Compression, Config, QueuePolicy};
use keelws_option::*;
use std::ffi::c_char;
use std::ops::RangeInclusive;
use std::sync::OnceLock;
use std::time::Duration;

/// As a time, one that never comes. As a timeout, none.
pub const KEELWS_NEVER: u64 = 0xffff_ffff_ffff_ffff;

/// Limits, timers and what to negotiate.
#[derive(Default)]
pub struct keelws_config {
    /// Everything but the origins.
    base: Config,
    // These are remembered while switched off, so that the order of the calls does not matter.
    compression: Compression,
    origins: Vec<String>,
    any_origin: bool,
    /// Put together for the first connection, so that adding an origin does not copy the others.
    whole: OnceLock<Config>,
}

/// A number that keelws_config_set can change. A switch is 0 or 1. A timeout is at least 1
/// millisecond, or KEELWS_NEVER.
#[repr(u32)]
#[derive(Clone, Copy)]
pub enum keelws_option {
    /// The largest message in bytes, in either direction and after inflation. Beyond it the
    /// connection ends with 1009. Default: 16 MiB.
    KEELWS_OPT_MAX_MESSAGE = 1,
    /// How many unsent bytes may already be waiting when a message is sent. Default: 16 MiB.
    KEELWS_OPT_MAX_SEND_QUEUE = 2,
    /// Whether KEELWS_ERR_QUEUE_FULL also ends the connection, with 1013. Default: 1.
    KEELWS_OPT_CLOSE_WHEN_FULL = 3,
    /// The silence after which the peer is pinged. Default: 20 s.
    KEELWS_OPT_HEARTBEAT_MS = 4,
    /// How long a peer may neither send nor work through our output before it is closed with
    /// 1001. Default: 60 s.
    KEELWS_OPT_IDLE_TIMEOUT_MS = 5,
    /// How long closing may stand still. Output that moves starts it again, except after a failure
    /// or keelws_conn_hurry. Default: 5 s.
    KEELWS_OPT_CLOSE_TIMEOUT_MS = 6,
    /// How long the whole opening handshake may take. Default: 10 s.
    KEELWS_OPT_HANDSHAKE_TIMEOUT_MS = 7,
    /// The largest HTTP head in bytes. Default: 32 KiB.
    KEELWS_OPT_MAX_HANDSHAKE = 8,
    /// The most header lines in an HTTP head. Default: 128.
    KEELWS_OPT_MAX_HEADERS = 9,
    /// Whether a browser may connect from any page, which is safe only if cookies and the client's
    /// address grant nothing. Default: 0; see keelws_config_add_origin.
    KEELWS_OPT_ANY_ORIGIN = 10,
    /// Whether the handshake fails if no subprotocol is agreed. Default: 0.
    KEELWS_OPT_PROTOCOL_REQUIRED = 11,
    /// Whether permessage-deflate is offered or accepted. Default: 0.
    KEELWS_OPT_COMPRESSION = 12,
    /// Compresses with zlib at this level, from 1 to 9. By default the library picks the encoder.
    KEELWS_OPT_COMPRESSION_LEVEL = 13,
    /// Messages of fewer bytes are not compressed. Default: 128.
    KEELWS_OPT_COMPRESSION_THRESHOLD = 14,
    /// Whether our messages may refer to earlier ones, which costs each connection a few hundred
    /// kilobytes. Default: 0.
    KEELWS_OPT_CONTEXT_TAKEOVER = 15,
    /// Whether the peer's may, which costs each connection up to 32 KiB. Default: 1.
    KEELWS_OPT_PEER_CONTEXT_TAKEOVER = 16,
    /// Our compression window as a power of two, from 9 to 15. Default: 15.
    KEELWS_OPT_WINDOW_BITS = 17,
    /// The window that the peer is asked to keep to, from 8 to 15. Default: 15.
    KEELWS_OPT_PEER_WINDOW_BITS = 18,
    /// The bytes a second that a peer is assumed to read while its progress cannot be seen. The idle
    /// and close timeouts wait for such a reader, for up to 8 MiB; with 0 they do not. Default: 8 KiB.
    KEELWS_OPT_MIN_READ_RATE = 19,
    /// Whether a proxy hides the reader, so that it gets that time even while the transport stands
    /// still. Default: 0, and then only a request with X-Forwarded-For, Forwarded or Via counts so.
    KEELWS_OPT_PROXIED = 20,
}

const OPTIONS: &[keelws_option] = &[
    KEELWS_OPT_MAX_MESSAGE,
    KEELWS_OPT_MAX_SEND_QUEUE,
    KEELWS_OPT_CLOSE_WHEN_FULL,
    KEELWS_OPT_HEARTBEAT_MS,
    KEELWS_OPT_IDLE_TIMEOUT_MS,
    KEELWS_OPT_CLOSE_TIMEOUT_MS,
    KEELWS_OPT_HANDSHAKE_TIMEOUT_MS,
    KEELWS_OPT_MAX_HANDSHAKE,
    KEELWS_OPT_MAX_HEADERS,
    KEELWS_OPT_ANY_ORIGIN,
    KEELWS_OPT_PROTOCOL_REQUIRED,
    KEELWS_OPT_COMPRESSION,
    KEELWS_OPT_COMPRESSION_LEVEL,
    KEELWS_OPT_COMPRESSION_THRESHOLD,
    KEELWS_OPT_CONTEXT_TAKEOVER,
    KEELWS_OPT_PEER_CONTEXT_TAKEOVER,
    KEELWS_OPT_WINDOW_BITS,
    KEELWS_OPT_PEER_WINDOW_BITS,
    KEELWS_OPT_MIN_READ_RATE,
    KEELWS_OPT_PROXIED,
];

/// Makes settings with every default.
///
/// Ownership: `*config` is yours, until keelws_config_free. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_config_new(config: *mut *mut keelws_config) -> keelws_result {
    // SAFETY: the contract.
    unsafe { create(config, || Ok(keelws_config::default())) }
}

/// Frees settings. NULL is ignored.
///
/// Ownership: connections that were made with them are not affected. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_config_free(config: *mut keelws_config) {
    // SAFETY: the contract.
    unsafe { destroy(config) }
}

/// Sets one keelws_option, for the connections that are made from now on.
///
/// Ownership: nothing is kept. Threads: exclusive.
#[unsafe(no_mangle)]
pub extern "C" fn keelws_config_set(
    config: Option<&mut keelws_config>,
    option: u32,
    value: u64,
) -> keelws_result {
    change(config, |config| {
        let option = OPTIONS.iter().find(|&&known| known as u32 == option);
        config.set(*option.ok_or(KEELWS_ERR_RANGE)?, Value(value))
    })
}

/// Adds a subprotocol that a client offers, best first, or that a server speaks. A server picks
/// the first of the client's that it speaks.
///
/// Ownership: `name` is copied. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_config_add_protocol(
    config: Option<&mut keelws_config>,
    name: *const c_char,
    name_len: usize,
) -> keelws_result {
    change(config, |config| {
        // SAFETY: the contract.
        let names = config.base.protocols().chain([unsafe { text(name, name_len) }?]);
        config.base = config.base.clone().with_protocols(names)?;
        Ok(())
    })
}

/// Adds an origin, such as "https://example.com", from whose pages a browser may connect. Until
/// the first is added, only pages on the request's own host may; after that, only those added. A
/// request with no Origin header is always allowed. A host that begins with "*." stands for its
/// subdomains, "file://" for local files, and "*" alone for any origin.
///
/// Ownership: `origin` is copied. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_config_add_origin(
    config: Option<&mut keelws_config>,
    origin: *const c_char,
    origin_len: usize,
) -> keelws_result {
    change(config, |config| {
        // SAFETY: the contract.
        let origin = unsafe { text(origin, origin_len) }?;
        Origins::only([origin])?;
        config.origins.push(origin.into());
        Ok(())
    })
}

/// `body` must store nothing until it can no longer fail.
fn change(
    config: Option<&mut keelws_config>,
    body: impl FnOnce(&mut keelws_config) -> Outcome,
) -> keelws_result {
    guard(|| {
        let config = required(config)?;
        config.whole.take();
        body(config)
    })
}

impl keelws_config {
    pub(crate) fn engine(&self) -> &Config {
        self.whole.get_or_init(|| {
            let origins = match &self.origins[..] {
                _ if self.any_origin => Origins::any(),
                [] => Origins::same_host(),
                listed => {
                    Origins::only(listed.iter().map(String::as_str)).expect("each was checked")
                }
            };
            self.base.clone().with_origins(origins)
        })
    }

    fn set(&mut self, option: keelws_option, value: Value) -> Outcome {
        let (mut engine, mut deflate) = (self.base.clone(), self.compression);
        let mut compresses = engine.compression().is_some();
        match option {
            KEELWS_OPT_MAX_MESSAGE => engine = engine.with_max_message(value.size()),
            KEELWS_OPT_MAX_SEND_QUEUE => engine = engine.with_max_send_queue(value.size()),
            KEELWS_OPT_CLOSE_WHEN_FULL => {
                let policy = if value.switch()? { QueuePolicy::Close } else { QueuePolicy::Error };
                engine = engine.with_queue_policy(policy);
            }
            KEELWS_OPT_HEARTBEAT_MS => engine = engine.with_heartbeat(value.timeout()?),
            KEELWS_OPT_IDLE_TIMEOUT_MS => engine = engine.with_idle_timeout(value.timeout()?),
            KEELWS_OPT_CLOSE_TIMEOUT_MS => {
                engine = engine.with_close_timeout(value.timeout()?.unwrap_or(Duration::MAX));
            }
            KEELWS_OPT_HANDSHAKE_TIMEOUT_MS => {
                engine = engine.with_handshake_timeout(value.timeout()?.unwrap_or(Duration::MAX));
            }
            KEELWS_OPT_MIN_READ_RATE => {
                engine = engine.with_min_read_rate(Some(value.0.try_into().unwrap_or(u32::MAX)));
            }
            KEELWS_OPT_PROXIED => engine = engine.with_proxied(value.switch()?),
            KEELWS_OPT_MAX_HANDSHAKE => engine = engine.with_max_handshake(value.size()),
            KEELWS_OPT_MAX_HEADERS => engine = engine.with_max_headers(value.size()),
            KEELWS_OPT_ANY_ORIGIN => self.any_origin = value.switch()?,
            KEELWS_OPT_PROTOCOL_REQUIRED => engine = engine.with_protocol_required(value.switch()?),
            KEELWS_OPT_COMPRESSION => compresses = value.switch()?,
            KEELWS_OPT_COMPRESSION_LEVEL => deflate = deflate.with_level(value.within(1..=9)?),
            KEELWS_OPT_COMPRESSION_THRESHOLD => deflate = deflate.with_threshold(value.size()),
            KEELWS_OPT_CONTEXT_TAKEOVER => deflate = deflate.with_context_takeover(value.switch()?),
            KEELWS_OPT_PEER_CONTEXT_TAKEOVER => {
                deflate = deflate.with_peer_context_takeover(value.switch()?);
            }
            KEELWS_OPT_WINDOW_BITS => deflate = deflate.with_window_bits(value.within(9..=15)?),
            KEELWS_OPT_PEER_WINDOW_BITS => {
                deflate = deflate.with_peer_window_bits(value.within(8..=15)?);
            }
        }
        self.base = engine.with_compression(compresses.then_some(deflate));
        self.compression = deflate;
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Value(u64);

impl Value {
    fn size(self) -> usize {
        self.0.try_into().unwrap_or(usize::MAX)
    }

    fn within(self, range: RangeInclusive<u8>) -> Outcome<u8> {
        self.0.try_into().ok().filter(|value| range.contains(value)).ok_or(KEELWS_ERR_RANGE)
    }

    fn switch(self) -> Outcome<bool> {
        Ok(self.within(0..=1)? == 1)
    }

    /// Zero means "none" in many C interfaces, and would mean "at once" to the engine.
    fn timeout(self) -> Outcome<Option<Duration>> {
        match self.0 {
            0 => Err(KEELWS_ERR_RANGE),
            KEELWS_NEVER => Ok(None),
            millis => Ok(Some(Duration::from_millis(millis))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_option_reaches_its_own_setting() {
        let mut config = keelws_config::default();
        let values =
            [101, 102, 0, 104, 105, 106, 107, 108, 109, 1, 1, 1, 7, 114, 1, 0, 10, 11, 119, 1];
        // Backwards, so that compression is tuned before it is switched on.
        for (index, value) in values.into_iter().enumerate().rev() {
            assert_eq!(keelws_config_set(Some(&mut config), index as u32 + 1, value), KEELWS_OK);
        }
        let deflate = (Compression::new().with_level(7).with_threshold(114))
            .with_context_takeover(true)
            .with_peer_context_takeover(false)
            .with_window_bits(10)
            .with_peer_window_bits(11);
        let expected = (Config::new().with_max_message(101).with_max_send_queue(102))
            .with_queue_policy(QueuePolicy::Error)
            .with_heartbeat(Some(Duration::from_millis(104)))
            .with_idle_timeout(Some(Duration::from_millis(105)))
            .with_close_timeout(Duration::from_millis(106))
            .with_handshake_timeout(Duration::from_millis(107))
            .with_min_read_rate(Some(119))
            .with_proxied(true)
            .with_max_handshake(108)
            .with_max_headers(109)
            .with_origins(Origins::any())
            .with_protocol_required(true)
            .with_compression(Some(deflate));
        assert_eq!(format!("{:?}", config.engine()), format!("{expected:?}"));
    }
}
