//! The hub on a tokio listener of its own, beside a task that sends to all its clients once a
//! minute. It echoes: `cargo run --example tokio_server --features tokio [ADDR]`.

use keelws::Message;
use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
use keelws::server::tokio::Server;
use std::time::Duration;
use tokio::net::TcpListener;

#[derive(Clone)]
struct Echo;

impl Handler for Echo {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        Ok(peer.send(message)?)
    }
}

async fn serve(listener: TcpListener, period: Duration) -> Result {
    let server = Server::new(Settings::new()).with_listener(listener);
    let handle = server.handle();
    let running = tokio::spawn(server.run(Echo));
    while !running.is_finished() {
        tokio::time::sleep(period).await;
        handle.broadcast(Audience::everyone(), format!("{} connected", handle.count()))?;
    }
    Ok(running.await??)
}

#[tokio::main]
async fn main() -> Result {
    let listener =
        TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into())).await?;
    println!("listening on ws://{}/", listener.local_addr()?);
    serve(listener, Duration::from_secs(60)).await
}

#[tokio::test]
async fn it_echoes_and_announces() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let request =
        keelws::handshake::ClientRequest::new(&format!("ws://{}", listener.local_addr()?))?;
    tokio::spawn(serve(listener, Duration::from_millis(10)));
    let mut socket = keelws::adapter::tokio::connect(&request, &keelws::Config::new()).await?;
    socket.send("hello").await?;
    for expected in ["hello", "1 connected"] {
        while socket.recv().await?.expect("an open connection") != expected.into() {}
    }
    Ok(())
}
