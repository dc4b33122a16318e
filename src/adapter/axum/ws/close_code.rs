//! The codes of a [`CloseFrame`](super::CloseFrame), under the names that axum gives them.

/// The connection has served its purpose.
pub const NORMAL: u16 = 1000;
/// The server is shutting down, or the page was left.
pub const AWAY: u16 = 1001;
/// The peer broke the protocol.
pub const PROTOCOL: u16 = 1002;
/// A message was of a type that cannot be handled.
pub const UNSUPPORTED: u16 = 1003;
/// The Close had no code. It may not be sent.
pub const STATUS: u16 = 1005;
/// The connection ended without a Close. It may not be sent.
pub const ABNORMAL: u16 = 1006;
/// A payload did not suit its type, such as text that is not UTF-8.
pub const INVALID: u16 = 1007;
/// A message broke a rule of the application.
pub const POLICY: u16 = 1008;
/// A message was too large.
pub const SIZE: u16 = 1009;
/// The client needs an extension that the server declined.
pub const EXTENSION: u16 = 1010;
/// The server met an error of its own.
pub const ERROR: u16 = 1011;
/// The server is restarting.
pub const RESTART: u16 = 1012;
/// The server is overloaded, and the client should try later.
pub const AGAIN: u16 = 1013;
