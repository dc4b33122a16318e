//! The tower service: a request goes to a worker, its decision comes back, and hyper's stream
//! follows.

use super::service::{Incoming, Service};
use super::stream::Stream;
use super::transport::AsyncTransport;
use crate::adapter::hyper::{Refusal, Upgrade, unwrap_tcp};
use crate::handshake::Response as Answer;
use crate::server::layers::Layers;
use axum::extract::ConnectInfo;
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use hyper::header::{CONTENT_LENGTH, SEC_WEBSOCKET_KEY, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::http::{Extensions, Method, Request, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use tokio::sync::oneshot;

impl Service {
    /// What the tower service does, for a handler of axum that upgrades only some requests.
    pub fn upgrade<B>(&self, mut request: Request<B>) -> impl Future<Output = Response> + use<B> {
        let upgrade = Upgrade::new(&mut request);
        let (service, (parts, _)) = (self.clone(), request.into_parts());
        async move {
            let (request, stream) = match upgrade {
                Ok(upgrade) => upgrade.into_parts(),
                Err(refusal) => {
                    log_refusal(&refusal, &parts);
                    return refusal.into_response();
                }
            };
            let (decide, decided) = oneshot::channel();
            service.assign(Incoming {
                layers: Layers::default(),
                transport: AsyncTransport::upgrading(decide, take_over(stream)),
                address: address(&parts.extensions),
                request: Some((request, parts.extensions)),
            });
            let unavailable = |_| Err(Answer::text(503, "the server takes no connections now\n"));
            match decided.await.unwrap_or_else(unavailable) {
                Ok(acceptance) => convert(acceptance.status(), &acceptance),
                Err(refusal) => match refusal.status() {
                    // RFC 9110 section 9.3.6: any 2xx would open the tunnel.
                    200..300 if parts.method == Method::CONNECT => convert(403, &refusal),
                    status @ 200..600 => convert(status, &refusal),
                    _ => convert(500, &refusal),
                },
            }
        }
    }
}

impl<B: 'static> tower_service::Service<Request<B>> for Service {
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let response = self.upgrade(request.map(drop));
        Box::pin(async { Ok(response.await) })
    }
}

/// No worker hears of a request that is no well-formed upgrade, so the hub cannot log it or limit
/// the lines. The first from a WebSocket client, over HTTP/1.0 and over a later version, is enough
/// to show a proxy's wrong settings.
fn log_refusal(refusal: &Refusal, request: &Parts) {
    static SEEN: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
    let is_first = request.headers.contains_key(SEC_WEBSOCKET_KEY)
        && !SEEN[usize::from(request.version == Version::HTTP_10)].swap(true, Relaxed);
    let level = if is_first { log::Level::Info } else { log::Level::Debug };
    log::log!(level, "a request was refused: {refusal}");
}

fn address(extensions: &Extensions) -> SocketAddr {
    static WARNING: Once = Once::new();
    let connected = extensions.get::<ConnectInfo<SocketAddr>>().map(|info| &info.0);
    extensions.get().or(connected).copied().unwrap_or_else(|| {
        let advice = "serve the router with `into_make_service_with_connect_info::<SocketAddr>()`";
        WARNING.call_once(|| log::warn!("the addresses of clients are unknown: {advice}"));
        (Ipv4Addr::UNSPECIFIED, 0).into()
    })
}

/// The stream, and what hyper has read of it past the request. A plain socket is taken out of its
/// wrappers, and is then served like one from our own listener.
async fn take_over(stream: OnUpgrade) -> io::Result<(Stream, Bytes)> {
    Ok(match unwrap_tcp(stream.await.map_err(io::Error::other)?) {
        Ok((socket, early)) => (Stream::tcp(socket), early),
        Err(stream) => (Stream::Other(Box::new(TokioIo::new(stream))), Bytes::new()),
    })
}

fn convert(status: u16, answer: &Answer) -> Response {
    let is_framing = |name: &str| CONTENT_LENGTH == name || TRANSFER_ENCODING == name;
    let headers = answer.headers().iter().filter(|(name, _)| !is_framing(name));
    let builder = Response::builder().status(status);
    let builder = headers.fold(builder, |builder, (name, value)| builder.header(name, value));
    let response = builder.body(answer.body().to_vec().into());
    response.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}
