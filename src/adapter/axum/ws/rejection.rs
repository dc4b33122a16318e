//! Why a request cannot be a [`WebSocketUpgrade`](super::WebSocketUpgrade). Each type answers as
//! this crate's [`Refusal`] does.

use crate::adapter::hyper::Refusal;
use crate::handshake::HandshakeError;
use axum_core::response::{IntoResponse, Response};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, Version, header::CONNECTION};
use std::fmt;

macro_rules! rejections {
    ($(#[$doc:meta] $name:ident,)*) => {
        /// Any of this module's rejections.
        #[derive(Debug)]
        #[non_exhaustive]
        pub enum WebSocketUpgradeRejection {
            $(#[$doc] $name($name),)*
        }
        rejections!(@ WebSocketUpgradeRejection, |this| match this {
            $(WebSocketUpgradeRejection::$name(inner) => &inner.0,)*
        });
        $(
            #[$doc]
            #[derive(Debug)]
            pub struct $name(Refusal);
            rejections!(@ $name, |this| &this.0);

            impl From<$name> for WebSocketUpgradeRejection {
                fn from(rejection: $name) -> Self {
                    Self::$name(rejection)
                }
            }
        )*
    };
    (@ $type:ident, |$this:ident| $refusal:expr) => {
        impl $type {
            /// The status of the response.
            pub fn status(&self) -> StatusCode {
                hyper::Response::from(self.refusal().clone()).status()
            }

            /// The text of the response.
            pub fn body_text(&self) -> String {
                self.to_string()
            }

            fn refusal(&self) -> &Refusal {
                let $this = self;
                $refusal
            }
        }

        impl IntoResponse for $type {
            fn into_response(self) -> Response {
                self.refusal().clone().into_response()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.refusal().fmt(f)
            }
        }

        impl std::error::Error for $type {}
    };
}

rejections! {
    /// An HTTP/1 request does not use `GET`.
    MethodNotGet,
    /// An HTTP/2 request does not use `CONNECT`.
    MethodNotConnect,
    /// `Connection` does not list `upgrade`.
    InvalidConnectionHeader,
    /// `Upgrade` does not name `websocket`.
    InvalidUpgradeHeader,
    /// `:protocol` is not `websocket`.
    InvalidProtocolPseudoheader,
    /// `Sec-WebSocket-Version` is not 13.
    InvalidWebSocketVersionHeader,
    /// `Sec-WebSocket-Key` is missing or malformed.
    WebSocketKeyHeaderMissing,
    /// The HTTP server cannot hand the stream over.
    ConnectionNotUpgradable,
    /// The request breaks another rule, such as that on `Host`.
    MalformedRequest,
}

impl WebSocketUpgradeRejection {
    pub(super) fn new(refusal: Refusal, request: &Parts) -> Self {
        let tunnel = request.version >= Version::HTTP_2;
        match refusal.error() {
            None => ConnectionNotUpgradable(refusal).into(),
            _ if tunnel && request.method != Method::CONNECT => MethodNotConnect(refusal).into(),
            _ if !tunnel && request.method != Method::GET => MethodNotGet(refusal).into(),
            Some(HandshakeError::NotUpgrade) if tunnel => {
                InvalidProtocolPseudoheader(refusal).into()
            }
            Some(HandshakeError::NotUpgrade) if asks_to_upgrade(request) => {
                InvalidUpgradeHeader(refusal).into()
            }
            Some(HandshakeError::NotUpgrade) => InvalidConnectionHeader(refusal).into(),
            Some(HandshakeError::Version | HandshakeError::RepeatedVersion) => {
                InvalidWebSocketVersionHeader(refusal).into()
            }
            Some(HandshakeError::Key) => WebSocketKeyHeaderMissing(refusal).into(),
            Some(_) => MalformedRequest(refusal).into(),
        }
    }
}

fn asks_to_upgrade(request: &Parts) -> bool {
    let lines = request.headers.get_all(CONNECTION).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).any(|it| it.trim().eq_ignore_ascii_case("upgrade"))
}
