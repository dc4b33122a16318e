//! Taking a run of whole messages from the input without the connection.

use super::reader::take_whole;
use super::{Connection, Input};
use crate::{Message, Role, Time};

/// Takes the messages that lie whole in a server's input, as [`Connection::receive`] would, for a
/// host that cannot keep its connection at hand between two of them.
///
/// Use it only until the connection is next given input, or gets a call that can end it or change how
/// it delivers messages. A host that owns its connection outright gains little by it.
#[derive(Clone, Copy, Debug)]
pub struct MessageRun {
    max_message: usize,
}

impl MessageRun {
    /// The next message, if it is one uncompressed frame, lies whole in `input` and is valid.
    /// Anything else is left in `input`, which must then go to [`Connection::receive`].
    #[inline(always)]
    pub fn next<'a>(&self, input: &mut Input<'a>) -> Option<Message<'a>> {
        take_whole(input, Role::Server, self.max_message)
    }
}

impl Connection {
    /// Gives a [`MessageRun`] for `input`, which came at `now`, if it holds any bytes and this is an open
    /// connection of a server that is between two messages and delivers them whole.
    #[inline]
    pub fn begin_run(&mut self, input: &Input<'_>, now: Time) -> Option<MessageRun> {
        let is_ready = self.work.is_none() && self.mode.takes_whole_messages(Role::Server);
        (is_ready && input.remaining() > 0).then(|| {
            self.progress.saw_input(now);
            MessageRun { max_message: self.config.0.max_message }
        })
    }
}
