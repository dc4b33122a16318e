//! When to close after the end of input.
//!
//! Many servers drop their replies on seeing a Close. So a ping follows the input, and the Close
//! waits for its pong, then for a silence, and then for the end of `--wait`.

use super::console::lock;
use super::outlet::Outlet;
use keelws::CloseCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// The payload of the ping that follows the input.
pub const LAST: &[u8] = b"end of input";
/// The longest wait for the silence, and for the pong after a short input.
const PATIENCE: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_millis(100);
/// The silence for a server that has replied, but to fewer messages than it was sent.
const SILENCE_WHEN_BEHIND: Duration = Duration::from_millis(500);
/// The pong also gets the time that the input before it needs at this many bytes a second.
const SLOWEST_LINK: u64 = 8 << 10;
/// No more input than this is taken to be still in the buffers on the way.
const MOST_UNDER_WAY: u64 = 8 << 20;
/// A server that sends no message for this long is given up, before the heartbeat would fail it.
const LONGEST_QUIET: Duration = Duration::from_secs(15);
/// How often the sending thread looks at what has been heard, while it waits to close.
const GLANCE: Duration = Duration::from_millis(5);

/// What has arrived and when, on a clock that stands still while standard output is written. It
/// is locked for that time.
pub struct Heard {
    origin: Instant,
    last_message: Duration,
    messages: u64,
    stage: Stage,
    /// When `--wait` is over, once the input has ended.
    until: Option<Duration>,
}

#[derive(PartialEq, Eq)]
enum Stage {
    Sending,
    AwaitingPong,
    Answered,
    GivenUp,
}

impl Heard {
    pub fn new() -> Self {
        let (origin, last_message) = (Instant::now(), Duration::ZERO);
        Self { origin, last_message, messages: 0, stage: Stage::Sending, until: None }
    }

    /// The clock stands still during `print`.
    pub fn note_message<T>(&mut self, print: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let printed = print();
        self.origin += start.elapsed();
        (self.last_message, self.messages) = (self.now(), self.messages + 1);
        printed
    }

    pub fn note_last_pong(&mut self) {
        if self.awaits_last_pong() {
            self.stage = Stage::Answered;
        }
    }

    pub fn has_input_ended(&self) -> bool {
        self.stage != Stage::Sending
    }

    pub fn awaits_last_pong(&self) -> bool {
        self.stage == Stage::AwaitingPong
    }

    /// Whether the Close went out before the pong or the silence had come.
    pub fn was_given_up(&self) -> bool {
        self.stage == Stage::GivenUp
    }

    /// Whether the input has ended and `--wait` is over.
    pub fn is_over(&self) -> bool {
        self.until.is_some_and(|until| until <= self.now())
    }

    fn stop_waiting(&mut self, is_interrupting: bool) {
        if is_interrupting || self.awaits_last_pong() {
            self.stage = Stage::GivenUp;
        }
    }

    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    /// Whether no message has come for `time`, counted from `start` at the earliest.
    fn is_quiet(&self, start: Duration, time: Duration) -> bool {
        self.now() >= self.last_message.max(start) + time
    }
}

/// If the connection drops meanwhile, the next one is closed in the same way.
pub fn close_after_replies(outlet: &Outlet, heard: &Mutex<Heard>, wait: Duration, code: CloseCode) {
    let now = || lock(heard).now();
    let given = outlet.given();
    let under_way = given.bytes.min(MOST_UNDER_WAY);
    let mut crossing = Duration::from_millis(1000 * under_way / SLOWEST_LINK);
    loop {
        lock(heard).stage = Stage::AwaitingPong;
        // The end of `--wait` is noted before the ping, which the server may answer with a Close at once.
        outlet.wait_until_open();
        let end = now().saturating_add(wait);
        let until = *lock(heard).until.get_or_insert(end);
        let connection = outlet.ping(LAST);
        // It returns `false` if the time runs out.
        let wait_for = |limit: Duration, done: &dyn Fn(&Heard, Duration) -> bool| {
            let start = now();
            while !done(&lock(heard), start) && outlet.is_latest(connection) {
                if now() >= start + limit {
                    return false;
                }
                std::thread::sleep(GLANCE);
            }
            true
        };
        wait_for(PATIENCE + std::mem::take(&mut crossing), &|heard, start| {
            !heard.awaits_last_pong() || heard.is_quiet(start, LONGEST_QUIET)
        });
        let fell_silent = wait_for(PATIENCE, &|heard, start| {
            let is_behind = (1..given.messages).contains(&heard.messages);
            heard.is_quiet(start, if is_behind { SILENCE_WHEN_BEHIND } else { SILENCE })
        });
        // Whoever gives a longer `--wait` has chosen when to stop listening.
        let is_interrupting = !fell_silent && now() >= until;
        while let Some(left) = until.checked_sub(now()) {
            std::thread::sleep(left);
        }
        lock(heard).stop_waiting(is_interrupting);
        if outlet.close(connection, code) {
            return;
        }
    }
}
