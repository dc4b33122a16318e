//! Each way to a server, on real sockets.

use crate::certificates::Certificates;
use crate::clients::{CLIENTS, runtime};
use crate::running::{PATIENCE, read_head};
use crate::servers::*;
use keelws::adapter::{Error, blocking, tokio as ws};
use keelws::dial::{DialError, Dialer, Fault, Proxy, Step};
use keelws::handshake::ClientRequest;
use keelws::{Config, tls};
use std::io::{ErrorKind, Write};
use std::net::TcpListener;
use std::time::Duration;

fn through(proxy: String) -> Dialer {
    Dialer::new().with_proxy(Proxy::new(&proxy).unwrap())
}

fn timed_out(error: &DialError) -> bool {
    matches!(error.fault(), Fault::Io(error) if error.kind() == ErrorKind::TimedOut)
}

#[test]
fn ws_and_wss_pass_through_http_and_https_proxies() {
    let (files, proxy_files) = (Certificates::new(), Certificates::new());
    for (scheme, server) in [("ws", echo_server()), ("wss", tls_echo_server(&files))] {
        let plain = Relay::proxy(server.address);
        let secure = Relay::tls(identity(&proxy_files), plain.address);
        let url = format!("{scheme}://{}", server.address);
        for client in CLIENTS {
            let dialer = through(format!("http://{}", plain.address)).with_tls(trust(&files));
            client.echo(&dialer, &url).unwrap();
            let dialer = through(format!("https://{}", secure.address)).with_tls(trust(&files));
            client.echo(&dialer.clone().with_proxy_tls(trust(&proxy_files)), &url).unwrap();

            let error = client.echo(&dialer.with_proxy_tls(trust(&files)), &url).unwrap_err();
            let start =
                format!("TLS with proxy https://{} failed: invalid peer cert", secure.address);
            assert!(error.to_string().starts_with(&start) && !error.is_transient(), "{error}");
        }
    }
}

#[test]
fn a_peer_that_says_nothing_meets_the_deadline_in_any_step() {
    let (listener, files) = (TcpListener::bind("127.0.0.1:0").unwrap(), Certificates::new());
    let mute = listener.local_addr().unwrap();
    let stuck = Dialer::new().with_resolver(|_, _| {
        std::thread::sleep(PATIENCE);
        Err(ErrorKind::Other.into())
    });
    for (dialer, url, step) in [
        (stuck, "ws://stuck.test".into(), Step::Resolve),
        (through(format!("http://{mute}")), format!("ws://{mute}"), Step::Proxy),
        (through(format!("socks5://{mute}")), format!("ws://{mute}"), Step::Proxy),
        (Dialer::new().with_tls(trust(&files)), format!("wss://{mute}"), Step::Tls),
        (Dialer::new(), format!("ws://{mute}"), Step::Handshake),
    ] {
        for client in CLIENTS {
            let error = client.echo_within(Duration::from_millis(200), &dialer, &url).unwrap_err();
            // On a loaded machine, the time may be up before that step.
            assert!(timed_out(&error) && [step, Step::Connect].contains(&error.step()), "{error}");
        }
    }
}

#[test]
fn a_proxy_that_trickles_or_hangs_up_is_an_error() {
    for client in CLIENTS {
        let hang_up: Turn = Box::new(|mut stream| drop(read_head(&mut stream)));
        let trickle: Turn = Box::new(|mut stream| {
            for byte in b"HTTP/1.1 200 OK\r\nX: ".iter().chain(&[b'x'; 3000]) {
                let Ok(()) = stream.write_all(&[*byte]) else { return };
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let dialer = through(scripted([hang_up, trickle]).to_string());
        let error = client.echo(&dialer, "ws://s.test").unwrap_err();
        assert!(error.to_string().ends_with("no tunnel: it closed the connection"), "{error}");
        let outcome = client.echo_within(Duration::from_millis(300), &dialer, "ws://s.test");
        assert!(timed_out(&outcome.unwrap_err()));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_address_that_drops_every_syn_does_not_hold_up_the_next() {
    let (server, (_kept, refusing), (deaf, dead)) = (echo_server(), refusing(), refusing());
    // Linux drops a SYN while the listener's queue is full.
    deaf.listen(0).unwrap();
    let _queued = std::net::TcpStream::connect(dead).unwrap();
    let among = |addresses: Vec<_>| Dialer::new().with_resolver(move |_, _| Ok(addresses.clone()));
    for client in CLIENTS {
        let (start, dialer) =
            (std::time::Instant::now(), among(vec![dead, refusing, server.address]));
        client.echo_within(PATIENCE * 10, &dialer, "ws://s.test").unwrap();
        assert!(start.elapsed() < PATIENCE);
        for addresses in [vec![dead], vec![dead, refusing]] {
            let outcome =
                client.echo_within(Duration::from_millis(400), &among(addresses), "ws://s.test");
            assert!(timed_out(&outcome.unwrap_err()));
        }
        let error = client.echo(&among(vec![refusing; 2]), "ws://s.test").unwrap_err();
        assert!(error.to_string().starts_with("cannot connect to s.test:80: Connection refused"));
    }
}

#[test]
fn a_redirect_leads_to_another_server_and_into_tls() {
    let files = Certificates::new();
    let server = tls_echo_server(&files);
    let dialer = Dialer::new().with_max_redirects(2).with_tls(trust(&files));
    for client in CLIENTS {
        let onward = format!("Location: https://{}/\r\n", server.address);
        let first = scripted([answer(301, "Location: b\r\n"), answer(308, &onward)]);
        client.echo(&dialer, &format!("http://{first}/a")).unwrap();
    }
}

#[test]
fn a_unix_socket_takes_the_host_and_target_from_the_url() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let dialer = Dialer::new().with_unix_socket(&path);
    for client in CLIENTS {
        let error = client.echo(&dialer, "ws://s.test").unwrap_err();
        assert_eq!((error.step(), error.peer()), (Step::Connect, path.to_str().unwrap()));
    }
    let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().take(CLIENTS.len()) {
            let incoming = blocking::incoming(stream.unwrap(), &Config::new()).unwrap();
            let request = incoming.request();
            assert_eq!(
                (request.headers().get_str("Host"), request.path()),
                (Some("s.test:8"), "/a")
            );
            echo_all(incoming.accept(&Default::default()).unwrap());
        }
    });
    CLIENTS.iter().for_each(|client| client.echo(&dialer, "ws://s.test:8/a").unwrap());
}

#[test]
fn a_client_certificate_is_presented_and_a_refused_one_is_a_final_error_of_tls() {
    let (files, ours, server) = (Certificates::new(), Certificates::new(), echo_server());
    let front = Relay::tls(demanding(&files, &ours), server.address);
    let (url, ca) = (format!("wss://{}", front.address), files.path("ca.pem"));
    let presenting = |files: &Certificates| {
        let read = |name| std::fs::read_to_string(files.path(name)).unwrap();
        let text = format!("\u{feff}{}notes\n{}", read("key.pem"), read("chain.pem"));
        let both = files.write("both.pem", text.replace('\n', "\r\n"));
        tls::client_config_with_certificate(Some(&ca), &both, &both, None).unwrap()
    };
    for client in CLIENTS {
        client.echo(&Dialer::new().with_tls(presenting(&ours)), &url).unwrap();
        for bad in [trust(&files), presenting(&files)] {
            let error = client.echo(&Dialer::new().with_tls(bad), &url).unwrap_err();
            assert_eq!((error.step(), error.is_transient()), (Step::Tls, false), "{error}");
        }
    }
    let mixed = tls::client_config_with_certificate(
        Some(&ca),
        ours.path("chain.pem"),
        files.path("key.pem"),
        None,
    );
    assert!(mixed.unwrap_err().to_string().contains("key.pem: the key is not that of"));
}

#[test]
fn connect_keeps_its_plain_errors_and_follows_no_redirect() {
    let (_kept, refusing) = refusing();
    let connect = |address| {
        let (request, config) =
            (ClientRequest::new(&format!("ws://{address}")).unwrap(), Config::new());
        [
            blocking::connect(&request, &config).unwrap_err(),
            runtime().block_on(ws::connect(&request, &config)).unwrap_err(),
        ]
    };
    for error in connect(refusing) {
        assert!(
            matches!(error, Error::Io(error) if error.raw_os_error() == Some(libc::ECONNREFUSED))
        );
    }
    for error in connect(scripted([(); 2].map(|()| answer(302, "Location: /\r\n")))) {
        assert!(matches!(error, Error::Closed(it) if it.response().unwrap().status() == 302));
    }
}
