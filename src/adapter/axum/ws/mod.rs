//! The names and signatures of `axum::extract::ws` 0.8, on this crate's adapter.
//!
//! A program changes its `use` line, and gains heartbeats, timeouts and, with the `deflate`
//! feature, compression. `docs/porting.md` lists what else differs. Above all, **a browser may
//! connect only from a page on the same host**, until a [`Config`](crate::Config) among the
//! request's extensions says otherwise.
//!
//! ```
//! use axum::{Extension, Router, response::Response, routing::any};
//! use keelws::adapter::axum::ws::{Message, WebSocket, WebSocketUpgrade};
//! use keelws::{Config, handshake::Origins};
//!
//! async fn shout(upgrade: WebSocketUpgrade) -> Response {
//!     upgrade.on_upgrade(|mut socket: WebSocket| async move {
//!         while let Some(Ok(Message::Text(text))) = socket.recv().await {
//!             _ = socket.send(Message::text(text.to_uppercase())).await;
//!         }
//!     })
//! }
//!
//! let config = Config::new().with_origins(Origins::only(["https://app.example.com"])?);
//! let app: Router = Router::new().route("/shout", any(shout)).layer(Extension(config));
//! # Ok::<(), keelws::handshake::InvalidInput>(())
//! ```

pub mod close_code;
mod message;
pub mod rejection;
mod socket;
mod upgrade;

pub use message::{CloseCode, CloseFrame, Message, Utf8Bytes};
pub use socket::WebSocket;
pub use upgrade::{DefaultOnFailedUpgrade, OnFailedUpgrade, WebSocketUpgrade};
