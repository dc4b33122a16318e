//! An extractor for axum, so that a WebSocket route sits beside other routes and middleware.
//!
//! Route it with `any`: HTTP/1.1 upgrades with `GET`, and HTTP/2 with `CONNECT`. A program
//! written for `axum::extract::ws` can use [`ws`] instead.
//!
//! Over HTTP/2 a browser may send each cookie in a field of its own. Both extractors join these,
//! also for the extractors after them, so put a `HeaderMap` or a cookie jar last.
//!
//! ```
//! use axum::{Router, response::Response, routing::any};
//! use keelws::{Config, adapter::axum::Upgrade};
//!
//! async fn greet(upgrade: Upgrade) -> Response {
//!     upgrade.on_upgrade(&Config::new(), |mut socket| async move {
//!         _ = socket.send("hello").await;
//!     })
//! }
//!
//! let app: Router = Router::new().route("/greet", any(greet));
//! ```

pub mod ws;

pub use super::hyper::{Refusal, Upgrade};

use super::tokio::{Socket, WebSocket};
use axum_core::extract::FromRequestParts;
use axum_core::response::{IntoResponse, Response};
use hyper::http::request::Parts;

impl Upgrade {
    /// Accepts, and spawns `serve` with the connection. Returns the response, or the refusal if
    /// the request does not suit `config`. If the client leaves first, `serve` is not called.
    pub fn on_upgrade<F>(
        self,
        config: &crate::Config,
        serve: impl FnOnce(WebSocket<Socket>) -> F + Send + 'static,
    ) -> Response
    where
        F: Future<Output = ()> + Send,
    {
        let accepted = self.accept(config).map(|(response, pending)| {
            tokio::spawn(async move {
                if let Ok(socket) = pending.open().await {
                    serve(socket).await;
                }
            });
            response
        });
        accepted.into_response()
    }
}

impl<S: Sync> FromRequestParts<S> for Upgrade {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        Self::from_parts(
            &parts.method,
            &parts.uri,
            parts.version,
            &mut parts.headers,
            &mut parts.extensions,
        )
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        hyper::Response::<String>::from(self).into_response()
    }
}
