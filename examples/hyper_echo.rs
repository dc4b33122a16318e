//! An echo route beside a plain one, over HTTP/1.1 and HTTP/2:
//! `cargo run --example hyper_echo --features hyper [ADDR]`.

use hyper::{Request, Response, body::Incoming, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use keelws::Config;
use keelws::adapter::Result;
use keelws::adapter::hyper::{Pending, Upgrade};
use std::convert::Infallible;
use tokio::net::TcpListener;

async fn echo(pending: Pending) -> Result {
    let mut socket = pending.open().await?;
    while let Some(message) = socket.recv().await? {
        socket.feed(message).await?;
    }
    Ok(())
}

fn route(mut request: Request<Incoming>, config: &Config) -> Response<String> {
    if request.uri().path() != "/echo" {
        return Response::new("connect to /echo\n".into());
    }
    match Upgrade::new(&mut request).and_then(|upgrade| upgrade.accept(config)) {
        Ok((response, pending)) => {
            tokio::spawn(echo(pending));
            response
        }
        Err(refusal) => refusal.into(),
    }
}

async fn serve(listener: TcpListener) -> Result {
    let config = Config::new();
    loop {
        let (stream, config) = (listener.accept().await?.0, config.clone());
        stream.set_nodelay(true)?;
        tokio::spawn(async move {
            let service = service_fn(|request| {
                std::future::ready(Ok::<_, Infallible>(route(request, &config)))
            });
            let mut builder = Builder::new(TokioExecutor::new());
            builder.http2().enable_connect_protocol();
            builder.serve_connection_with_upgrades(TokioIo::new(stream), service).await
        });
    }
}

#[tokio::main]
async fn main() -> Result {
    let listener =
        TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into())).await?;
    println!("listening on ws://{}/echo", listener.local_addr()?);
    serve(listener).await
}

#[cfg(test)]
#[path = "../tests/support/web.rs"]
mod web;

#[tokio::test]
async fn it_echoes_over_both_versions_of_http() {
    web::check_echo_route(serve).await;
}
