//! How fast one connection may send.

/// A limit on what each connection sends, for [`Settings::with_rate_limit`](super::Settings::with_rate_limit).
///
/// A connection may send one second's worth at once. Beyond that it is slowed by not being read:
/// it loses nothing, and is not taken for idle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RateLimit {
    /// Messages and bytes in a second, or 0 for any number.
    pub(super) rates: [u32; 2],
    pub(super) closes: bool,
}

impl RateLimit {
    /// No limit yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// At most this many text and binary messages in a second. 0 allows any number.
    pub fn with_messages(self, per_second: u32) -> Self {
        Self { rates: [per_second, self.rates[1]], ..self }
    }

    /// At most this many bytes of payload in a second, after inflation, and with those of pings and
    /// pongs. A longer message is delivered, and the next waits for longer. 0 allows any number.
    pub fn with_bytes(self, per_second: u32) -> Self {
        Self { rates: [self.rates[0], per_second], ..self }
    }

    /// With `true`, a connection that sends too fast is closed with 1008 instead of being slowed.
    pub fn with_closing(self, closes: bool) -> Self {
        Self { closes, ..self }
    }
}
