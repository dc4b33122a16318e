//! Rooms inside an axum server, over HTTP/1.1 and HTTP/2. It relays on `/rooms/{room}`, echoes on
//! `/`, and serves a page there: `cargo run --example axum_rooms --features axum,deflate [ADDR]`.

use axum::extract::{Request, State};
use axum::http::{Method, header::UPGRADE};
use axum::response::{Html, IntoResponse, Response};
use axum::{Router, routing::any};
use keelws::app::{App, Route};
use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
use keelws::server::tokio::{Server, Service};
use keelws::{Compression, Config, Message};
use std::net::SocketAddr;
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

/// Sends each message to the others in the room.
#[derive(Clone)]
struct Relay;

impl Handler for Relay {
    type State = String;

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<String>> {
        Ok(Admission::Accept(arrival.param("room")?))
    }

    fn open(&mut self, peer: &mut Peer, room: &mut String) -> Result {
        peer.join(room);
        Ok(())
    }

    fn message(&mut self, peer: &mut Peer, room: &mut String, message: Message) -> Result {
        Ok(peer.broadcast(Audience::room(room).except(peer.id()), message)?)
    }
}

async fn page_or_socket(State(hub): State<Service>, request: Request) -> Response {
    if request.method() == Method::CONNECT || request.headers().contains_key(UPGRADE) {
        hub.upgrade(request).await
    } else {
        Html(include_str!("axum_rooms.html")).into_response()
    }
}

async fn serve(listener: TcpListener) -> Result {
    let app = App::new()
        .with_route(Route::new("/", Echo))?
        .with_route(Route::new("/rooms/{room}", Relay))?;
    let config = Config::new().with_compression(Some(Compression::new()));
    let hub = Server::new(Settings::new().with_config(config));
    let router = Router::new()
        .route("/", any(page_or_socket))
        .route_service("/rooms/{room}", hub.service())
        .with_state(hub.service());
    let web = axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>());
    tokio::try_join!(hub.run(app), web.into_future())?;
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let listener =
        TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into())).await?;
    println!("listening on http://{}/", listener.local_addr()?);
    serve(listener).await
}

#[tokio::test]
async fn it_echoes_and_relays_within_a_room() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let connect = async |path| -> Result<_> {
        let request = keelws::handshake::ClientRequest::new(&format!("ws://{address}{path}"))?;
        Ok(keelws::adapter::tokio::connect(&request, &Config::new()).await?)
    };
    let clients = async {
        let (mut ann, mut bob) = (connect("/rooms/a").await?, connect("/rooms/a").await?);
        let (mut stranger, mut alone) = (connect("/rooms/b").await?, connect("/").await?);
        stranger.send("elsewhere").await?;
        alone.send("echo").await?;
        assert_eq!(alone.recv().await?, Some("echo".into()));
        ann.send("hello").await?;
        assert_eq!(bob.recv().await?, Some("hello".into()));
        bob.send("hello to you").await?;
        assert_eq!(ann.recv().await?, Some("hello to you".into()));
        Ok(())
    };
    tokio::select! {
        outcome = serve(listener) => panic!("the server has ended: {outcome:?}"),
        outcome = clients => outcome,
    }
}
