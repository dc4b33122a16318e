//! The opening handshake (RFC 6455 section 4), for both roles.
//!
//! A [`Connection`](crate::Connection) runs it over raw bytes. A host that has its own HTTP stack
//! uses these types directly, and starts a connection that is already open:
//!
//! ```
//! use keelws::handshake::{Reply, Request};
//! use keelws::{Config, Connection, Time};
//!
//! let request = Request::new("GET", "/chat", [
//!     ("Host", "example.com"),
//!     ("Upgrade", "websocket"),
//!     ("Connection", "Upgrade"),
//!     ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
//!     ("Sec-WebSocket-Version", "13"),
//! ])?;
//! let (response, agreement) = request.accept(&Config::new(), &Reply::new())?;
//! assert_eq!(response.status(), 101);
//! assert_eq!(response.headers().get_str("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
//!
//! // Send the response, then pass any bytes that were read past the request to `receive`.
//! let connection = Connection::open(agreement, Time::ZERO);
//! # Ok::<(), keelws::handshake::HandshakeError>(())
//! ```
//!
//! A client that goes through a [`Proxy`] first opens a [`Tunnel`], and one that is sent elsewhere
//! makes its next request with [`redirect()`].

mod agreement;
mod body;
mod client;
mod credentials;
mod date;
mod diagnosis;
mod error;
mod head;
mod headers;
mod origins;
mod proxy;
mod redirect;
mod request;
mod response;
mod server;
mod tunnel;
mod url;

pub use agreement::Agreement;
pub use client::{ClientRequest, Offer};
pub use error::{HandshakeError, InvalidInput};
pub use headers::Headers;
pub use origins::Origins;
pub use proxy::{InvalidProxy, Proxy};
pub use redirect::{RedirectError, redirect};
pub use request::Request;
pub use response::Response;
pub use server::Reply;
pub use tunnel::{ProxyError, Tunnel};

pub(super) use body::BodyReader;
pub(super) use diagnosis::Diagnosis;
pub(super) use head::HeadReader;
#[cfg(feature = "deflate")]
pub(super) use headers::split_unquoted;
pub(super) use headers::{Quoted, is_token};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use sha1::{Digest, Sha1};

const KEY: &str = "Sec-WebSocket-Key";
const ACCEPT: &str = "Sec-WebSocket-Accept";
const VERSION: &str = "Sec-WebSocket-Version";
const PROTOCOL: &str = "Sec-WebSocket-Protocol";
const EXTENSIONS: &str = "Sec-WebSocket-Extensions";

/// The `Sec-WebSocket-Accept` for a key (section 4.2.2).
fn accept_value(key: &[u8]) -> [u8; 28] {
    let hash = Sha1::new_with_prefix(key).chain_update("258EAFA5-E914-47DA-95CA-C5AB0DC85B11");
    base64(&hash.finalize())
}

fn base64<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut text = [0; N];
    BASE64.encode_slice(bytes, &mut text).expect("the array has the length of the encoding");
    text
}
