//! The one result type, its messages, and the engine's errors as results.

use keelws::handshake::InvalidInput;
use keelws::{ResumeError, SendError, SuspendError};
use keelws_result::*;
use std::ffi::{CStr, c_char};

/// What a call did. Errors are negative, and change nothing unless their comment says so. Treat
/// a negative number that you do not know as an error. No function gains other successes.
#[repr(i32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum keelws_result {
    /// It was done.
    KEELWS_OK = 0,
    /// There is no further event, or no such header. This is not an error.
    KEELWS_NONE = 1,
    /// A fault in the library. If the call was to change a connection, that is aborted.
    KEELWS_ERR_INTERNAL = -1,
    /// A pointer is NULL.
    KEELWS_ERR_NULL = -2,
    /// A number is not a value of its enum, or is out of range.
    KEELWS_ERR_RANGE = -3,
    /// Text is not UTF-8.
    KEELWS_ERR_UTF8 = -4,
    /// The buffer is too small. The size that is needed was stored.
    KEELWS_ERR_BUFFER = -5,
    /// The URL is not a ws:// or wss:// URL.
    KEELWS_ERR_URL = -6,
    /// A header's name is not a token, or its value holds a control character.
    KEELWS_ERR_HEADER = -7,
    /// The header is one that the handshake sets itself.
    KEELWS_ERR_RESERVED_HEADER = -8,
    /// A subprotocol's name is not a token.
    KEELWS_ERR_PROTOCOL = -9,
    /// The extensions are not ones that the library can run.
    KEELWS_ERR_EXTENSION = -10,
    /// An origin is not of the form scheme://host or scheme://host:port.
    KEELWS_ERR_ORIGIN = -11,
    /// No request is waiting for an answer.
    KEELWS_ERR_NO_REQUEST = -12,
    /// The request's origin or subprotocols do not suit. It was refused, and the connection ends.
    KEELWS_ERR_REFUSED = -13,
    /// The connection is not open yet, or is closing or closed.
    KEELWS_ERR_NOT_OPEN = -14,
    /// The message is over the size limit. If it was to be sent, the connection ends with 1009.
    KEELWS_ERR_TOO_BIG = -15,
    /// Too much is unsent. See KEELWS_OPT_CLOSE_WHEN_FULL.
    KEELWS_ERR_QUEUE_FULL = -16,
    /// A message that is being sent in chunks must end first, and keeps its type. Or a forwarded
    /// chunk is of a message whose start was not forwarded.
    KEELWS_ERR_MID_MESSAGE = -17,
    /// A ping or a pong can carry at most 125 bytes.
    KEELWS_ERR_PING_TOO_LONG = -18,
    /// A Close frame may not carry this code.
    KEELWS_ERR_CLOSE_CODE = -19,
    /// The handshake, or a compressed message from the peer, is unfinished. Try again later.
    KEELWS_ERR_NOT_NOW = -20,
    /// Output is waiting, and would be lost.
    KEELWS_ERR_UNSENT = -21,
    /// The bytes are cut short, changed, or not a saved connection.
    KEELWS_ERR_DAMAGED = -22,
    /// A later release saved the connection, in a format that this one cannot read.
    KEELWS_ERR_VERSION = -23,
}

const MESSAGES: &[(keelws_result, &CStr)] = &[
    (KEELWS_OK, c"success"),
    (KEELWS_NONE, c"there is no such event or header"),
    (KEELWS_ERR_INTERNAL, c"a fault in the keelws library"),
    (KEELWS_ERR_NULL, c"a pointer is NULL"),
    (KEELWS_ERR_RANGE, c"a number is not a value of its enum, or is out of range"),
    (KEELWS_ERR_UTF8, c"text is not UTF-8"),
    (KEELWS_ERR_BUFFER, c"the buffer is too small"),
    (KEELWS_ERR_URL, c"not a valid ws:// or wss:// URL"),
    (KEELWS_ERR_HEADER, c"a header needs a token as its name and no control character"),
    (
        KEELWS_ERR_RESERVED_HEADER,
        c"the handshake sets this header itself; subprotocols go in keelws_config_add_protocol",
    ),
    (KEELWS_ERR_PROTOCOL, c"a subprotocol must be a token, with no space, comma or separator"),
    (KEELWS_ERR_EXTENSION, c"unsupported extension or parameter"),
    (
        KEELWS_ERR_ORIGIN,
        c"an origin must look like https://example.com or https://*.example.com, with no path",
    ),
    (KEELWS_ERR_NO_REQUEST, c"no request is waiting for an answer"),
    (KEELWS_ERR_REFUSED, c"the request was refused for its origin or its subprotocols"),
    (KEELWS_ERR_NOT_OPEN, c"the connection is not open"),
    (KEELWS_ERR_TOO_BIG, c"the message is over the size limit"),
    (KEELWS_ERR_QUEUE_FULL, c"the send queue is full"),
    (KEELWS_ERR_MID_MESSAGE, c"another message is being sent in chunks, or this one never began"),
    (KEELWS_ERR_PING_TOO_LONG, c"a ping or a pong can carry at most 125 bytes"),
    (KEELWS_ERR_CLOSE_CODE, c"this close code may not be sent"),
    (KEELWS_ERR_NOT_NOW, c"not now: the handshake or a compressed message is unfinished"),
    (KEELWS_ERR_UNSENT, c"output is waiting to be written"),
    (KEELWS_ERR_DAMAGED, c"the saved connection is damaged"),
    (KEELWS_ERR_VERSION, c"the connection was saved by a later release"),
];

/// A sentence for a keelws_result, or "unknown result" for any other number.
///
/// Ownership: the string is static, and ends in a zero. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn keelws_result_message(result: i32) -> *const c_char {
    let known = MESSAGES.iter().find(|(known, _)| *known as i32 == result);
    known.map_or(c"unknown result", |(_, message)| message).as_ptr()
}

impl From<SendError> for keelws_result {
    #[cold]
    fn from(error: SendError) -> Self {
        match error {
            SendError::NotOpen => KEELWS_ERR_NOT_OPEN,
            SendError::TooBig => KEELWS_ERR_TOO_BIG,
            SendError::QueueFull => KEELWS_ERR_QUEUE_FULL,
            SendError::MidMessage => KEELWS_ERR_MID_MESSAGE,
            SendError::ControlTooLong => KEELWS_ERR_PING_TOO_LONG,
            SendError::InvalidCloseCode => KEELWS_ERR_CLOSE_CODE,
            _ => KEELWS_ERR_INTERNAL,
        }
    }
}

impl From<InvalidInput> for keelws_result {
    fn from(error: InvalidInput) -> Self {
        match error {
            InvalidInput::Url(_) => KEELWS_ERR_URL,
            InvalidInput::Header => KEELWS_ERR_HEADER,
            InvalidInput::ReservedHeader => KEELWS_ERR_RESERVED_HEADER,
            InvalidInput::Protocol => KEELWS_ERR_PROTOCOL,
            InvalidInput::Extension => KEELWS_ERR_EXTENSION,
            InvalidInput::Origin => KEELWS_ERR_ORIGIN,
            _ => KEELWS_ERR_INTERNAL,
        }
    }
}

impl From<SuspendError> for keelws_result {
    fn from(error: SuspendError) -> Self {
        match error {
            SuspendError::NotNow => KEELWS_ERR_NOT_NOW,
            SuspendError::Ended => KEELWS_ERR_NOT_OPEN,
            _ => KEELWS_ERR_INTERNAL,
        }
    }
}

impl From<ResumeError> for keelws_result {
    fn from(error: ResumeError) -> Self {
        match error {
            ResumeError::Damaged => KEELWS_ERR_DAMAGED,
            ResumeError::Version(_) => KEELWS_ERR_VERSION,
            ResumeError::OverLimit => KEELWS_ERR_TOO_BIG,
            _ => KEELWS_ERR_INTERNAL,
        }
    }
}
