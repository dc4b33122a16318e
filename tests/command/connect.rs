use crate::certificates::Certificates;
use crate::process::{Process, keelws, run};
use crate::running::Running;
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::{CloseCode, Config, Message, handshake::Response};

#[test]
fn every_line_comes_back_before_it_exits() {
    let (_server, address) = Process::serve("echo");
    let connect = || keelws(&format!("connect ws://{address}"));
    assert_eq!(run(&mut connect(), b"one\r\n\n\xff\nlast").unwrap(), b"one\n\n\xff\nlast\n");
    let many: String = (0..20_000).map(|number| format!("{number:0200}\n")).collect();
    assert!(run(&mut connect(), many.as_bytes()).unwrap() == many.as_bytes());
}

#[test]
fn wss_is_verified_against_the_given_authority() {
    let files = Certificates::new();
    let mut echo = keelws("echo --listen 127.0.0.1:0 --tls-cert chain.pem --tls-key key.pem");
    let (_server, address) = Process::listening(echo.current_dir(files.path("")));
    let mut connect = keelws(&format!("connect wss://{address}"));
    assert!(run(&mut connect, b"hi\n").unwrap_err().contains("certificate"));
    assert_eq!(run(connect.arg("--ca").arg(files.path("ca.pem")), b"hi\n").unwrap(), b"hi\n");
}

#[derive(Clone)]
struct Picky;

impl Handler for Picky {
    type State = ();

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<()>> {
        let known = arrival.request().headers().get_str("Key") == Some("a: b");
        Ok(if known { Admission::Accept(()) } else { Admission::Refuse(Response::new(401)) })
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        match message.as_text() {
            Some("protocol") => Ok(peer.send(format!("{:?}", peer.connection().protocol()))?),
            _ => Ok(peer.close(CloseCode::new(4400), "no")?),
        }
    }
}

#[test]
fn it_sends_headers_and_subprotocols_and_fails_on_a_refusal_or_a_bad_close() {
    let server = Running::start(
        Picky,
        Settings::new().with_config(Config::new().with_protocols(["b"]).unwrap()),
    );
    let mut connect = keelws(&format!("connect ws://{} --protocol a --protocol b", server.address));
    assert!(run(&mut connect, b"").unwrap_err().contains("401"));
    connect.args(["--header", "Key: a: b"]);
    assert_eq!(run(&mut connect, b"protocol\n").unwrap(), b"Some(\"b\")\n");
    assert!(run(&mut connect, b"other\n").unwrap_err().contains("4400: no"));
}
