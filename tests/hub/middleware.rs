use crate::commands::{Commands, code, received};
use keelws::Message;
use keelws::app::{App, Layered, Middleware, Route};
use keelws::handshake::Response;
use keelws::hub::{Handler, Peer, Result, Settings};
use keelws::testing::TestHost;
use std::time::Duration;

/// Replaces one word of a command.
#[derive(Clone)]
struct Alias(&'static str, &'static str);

impl<H: Handler> Middleware<H> for Alias {
    fn message(
        &mut self,
        inner: &mut H,
        peer: &mut Peer,
        state: &mut H::State,
        message: Message,
    ) -> Result {
        inner.message(
            peer,
            state,
            message.as_text().ok_or("binary")?.replace(self.0, self.1).into(),
        )
    }
}

#[test]
fn it_overrides_one_method_and_the_others_pass_through() {
    let route = Route::new("/ws", Layered::new(Alias("enter", "join"), Commands));
    let app = App::new().with_route(route).unwrap().with_http(|_, _| Ok(Some(Response::new(204))));
    let host = TestHost::new(Layered::new(Alias("visit", "enter"), app), Settings::new());
    assert_eq!(host.http("POST", "/", &[], b"body").status(), 204);

    let [mut ann, mut bob] = ["/ws"; 2].map(|path| host.connect(path).unwrap());
    ["visit mourners", "mild", "timer 1 5"].into_iter().for_each(|it| ann.send(it));
    ann.ping(b"pong");
    host.advance(Duration::from_millis(5));
    host.handle().notify(host.handle().members("mourners")[0], "tag a").unwrap();
    assert_eq!(received(&mut ann), ["true", "forgiven", "4", "timer 1", "tagged"]);
    bob.send(b"");
    assert_eq!((code(&mut bob), received(&mut ann).len()), (Some(1011), 1));
}
