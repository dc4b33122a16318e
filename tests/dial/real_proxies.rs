//! Other people's proxies, on loopback.

use crate::certificates::Certificates;
use crate::clients::CLIENTS;
use crate::process::{Process, run};
use crate::running::{Echo, Running, eventually};
use crate::servers::*;
use keelws::dial::{Dialer, Proxy, Step};
use keelws::hub::Settings;
use keelws::server::Server;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::process::{Command, Stdio};

/// `command` gets the port to listen on.
fn start(command: impl FnOnce(u16) -> Command) -> (Process, SocketAddr) {
    let (_, address) = refusing();
    let process = Process::start(command(address.port()).stdout(Stdio::null()));
    eventually(|| TcpStream::connect(address).is_ok());
    (process, address)
}

/// Runs both clients and the command through each proxy, to a plain, a TLS and a named server.
fn pass_through(proxies: &[String], files: &Certificates) {
    let localhost = ("localhost", 0).to_socket_addrs().unwrap().next().unwrap();
    let named = Running::run(Server::bind(localhost, Settings::new()).unwrap(), Echo);
    let (plain, secure) = (echo_server(), tls_echo_server(files));
    let urls = [
        format!("ws://{}", plain.address),
        format!("wss://{}", secure.address),
        format!("ws://localhost:{}", named.address.port()),
    ];
    for (proxy, url) in proxies.iter().flat_map(|proxy| urls.iter().map(move |url| (proxy, url))) {
        let dialer = Dialer::new().with_proxy(Proxy::new(proxy).unwrap());
        let dialer = dialer.with_tls(trust(files)).with_proxy_tls(trust(files));
        CLIENTS.iter().for_each(|client| client.echo(&dialer, url).unwrap());
        let mut command = crate::command::connect(&format!("{url} --proxy {proxy} --ca ca.pem"));
        assert_eq!(run(command.current_dir(files.path("")), b"hi\n").unwrap(), b"hi\n");
    }
}

fn assert_fails(proxy: &str, why: &str, transient: bool) {
    let ((_kept, server), proxy) = (refusing(), Proxy::new(proxy).unwrap());
    let dialer = Dialer::new().with_proxy(proxy.clone());
    for client in CLIENTS {
        let error = client.echo(&dialer, &format!("ws://{server}")).unwrap_err();
        assert_eq!((error.step(), error.peer()), (Step::Proxy, &*format!("proxy {proxy}")));
        assert!(error.to_string().contains(why) && error.is_transient() == transient, "{error}");
    }
}

#[test]
#[ignore = "needs tinyproxy"]
fn tinyproxy() {
    let files = Certificates::new();
    let (_process, address) = start(|port| {
        let settings = format!("Listen 127.0.0.1\nPort {port}\nTimeout 60\nBasicAuth ann pass-1\n");
        let mut command = Command::new("tinyproxy");
        command.args(["-d", "-c"]).arg(files.write("tinyproxy.conf", settings));
        command
    });
    let front = Relay::tls(identity(&files), address);
    let proxies =
        [format!("ann:pass%2D1@{address}"), format!("https://ann:pass-1@{}", front.address)];
    pass_through(&proxies, &files);
    assert_fails(&address.to_string(), "status 407", false);
    assert_fails(&format!("ann:wrong@{address}"), "status 40", false);
    assert_fails(&proxies[0], "status 50", true);
}

#[test]
#[ignore = "needs microsocks"]
fn microsocks() {
    let microsocks = |login: &str| {
        start(|port| {
            let mut command = Command::new("microsocks");
            command.args(format!("-i 127.0.0.1 -p {port} {login}").split_whitespace());
            command
        })
    };
    let ((_first, open), (_second, guarded)) = (microsocks(""), microsocks("-u ann -P p@:s"));
    let proxies = [format!("socks5://{open}"), format!("socks5h://ann:p%40%3As@{guarded}")];
    pass_through(&proxies, &Certificates::new());
    assert_fails(&format!("socks5://{guarded}"), "user and password", false);
    assert_fails(&format!("socks5://ann:wrong@{guarded}"), "user and password", false);
    assert_fails(&proxies[0], "the connection was refused", true);
}
