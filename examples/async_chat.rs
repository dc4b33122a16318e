//! Rooms with one `async fn` for each connection:
//! `cargo run --example async_chat --features tokio`, then connect to `/rooms/a?name=ann`.

use keelws::app::{App, Applicant, Route, Tasks};
use keelws::handshake::Response;
use keelws::hub::{Audience, Result, Settings};
use keelws::server::Server;
use std::collections::HashSet;
use std::sync::Arc;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::RwLock;

/// Stands where a database would be.
type Banned = Arc<RwLock<HashSet<String>>>;

async fn chat(applicant: Applicant, banned: Banned) -> Result {
    let room: String = applicant.param("room")?;
    let name: String = applicant.query("name")?.unwrap_or_else(|| "someone".into());
    if banned.read().await.contains(&name) {
        applicant.refuse(Response::text(403, "banned\n"));
        return Ok(());
    }

    let peer = applicant.accept();
    peer.join(&room).await;
    while let Some(message) = peer.recv().await {
        let Some(text) = message.as_text() else { continue };
        peer.broadcast(Audience::room(&room), format!("{name}: {text}")).await?;
    }
    let code = peer.closed().await.code().as_u16();
    Ok(peer.broadcast(Audience::room(&room), format!("{name} left ({code})")).await?)
}

fn app(runtime: &Handle) -> Result<App> {
    let banned = Arc::new(RwLock::new(["spammer".to_owned()].into()));
    let tasks = Tasks::new(runtime.clone(), move |applicant| chat(applicant, banned));
    Ok(App::new().with_route(Route::new("/rooms/{room}", tasks))?)
}

fn main() -> Result {
    let runtime = Runtime::new()?;
    Ok(Server::bind("127.0.0.1:9001", Settings::new())?.run(app(runtime.handle())?)?)
}

#[tokio::test(start_paused = true)]
async fn it_relays_and_says_farewell() -> Result {
    use keelws::testing::TestHost;

    let host = TestHost::new(app(&Handle::current())?, Settings::new());
    // On a paused clock, a sleep ends when no task has anything left to do.
    let settle = async || {
        for _ in 0..10 {
            host.run();
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    let [mut ann, mut bob, mut spammer] = ["ann", "bob", "spammer"].map(|name| {
        host.begin(&TestHost::request(&format!("/rooms/a?name={name}")), &keelws::Config::new())
    });
    settle().await;
    assert_eq!(spammer.response().map(Response::status), Some(403));
    ann.send("hello");
    ann.close(keelws::CloseCode::NORMAL, "");
    settle().await;
    assert_eq!(
        [bob.recv(), bob.recv()],
        ["ann: hello", "ann left (1000)"].map(|it| Some(it.into()))
    );
    Ok(())
}
