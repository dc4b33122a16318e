//! The configurations in `docs/operating.md`, run by the real proxies.

use crate::certificates::Certificates;
use crate::process::{Process, keelws};
use crate::running::{eventually, read_head};
use crate::wire::request_with;
use keelws::adapter::blocking::{self, Socket, WebSocket};
use keelws::adapter::{Error, Result};
use keelws::handshake::ClientRequest;
use keelws::{CloseCode, Config, tls};
use socket2::{Domain, Type};
use std::fs::{Permissions, set_permissions};
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// A proxy in front of two relays.
struct Site {
    address: SocketAddr,
    proxy: Process,
    relays: Vec<Process>,
    files: Certificates,
    _sockets: tempfile::TempDir,
}

impl Site {
    /// Runs `command` on the page's block in `language`, with the first text of `change` replaced.
    fn start(language: &str, command: &str, change: Option<[&str; 2]>) -> Self {
        let page = include_str!("../../docs/operating.md");
        assert!(page.contains(&format!("`{command}`")));
        let block = page.split("```").find_map(|block| block.strip_prefix(language)).unwrap();
        let mut config = change.map_or(block.into(), |[from, to]| block.replace(from, to));
        let mut replace = |documented: &str, ours: String| {
            assert!(config.contains(documented));
            config = config.replace(documented, &ours);
        };
        // The workers of an nginx that root has started are another user.
        let (sockets, open_to_all) = (tempfile::tempdir().unwrap(), Permissions::from_mode(0o777));
        set_permissions(&sockets, Permissions::from_mode(0o755)).unwrap();
        let relays = [1, 2].map(|number| {
            if language == "haproxy" {
                let (relay, address) = Process::serve("relay --proxy-protocol");
                replace(&format!("127.0.0.1:900{number}"), address.to_string());
                return relay;
            }
            let path = sockets.path().join(number.to_string());
            let mut relay = keelws("relay --listen 127.0.0.1:0 --trusted-proxy 127.0.0.1 --listen");
            let (relay, _) = Process::listening(relay.arg(format!("unix:{}", path.display())));
            set_permissions(&path, open_to_all.clone()).unwrap();
            replace(&format!("/run/keelws/{number}.sock"), path.display().to_string());
            relay
        });
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        replace("*:8443", address.to_string());
        let (files, words) = (Certificates::new(), command.split(' ').collect::<Vec<_>>());
        files.write(words[words.len() - 1], config);
        let read = |name| std::fs::read(files.path(name)).unwrap();
        files.write("site.pem", ["chain.pem", "key.pem"].map(read).concat());

        // Debian keeps both programs where only root looks for them.
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let mut proxy = Command::new(words[0]);
        let proxy =
            Process::start(proxy.args(&words[1..]).env("PATH", path).current_dir(files.path("")));
        let site = Self { address, proxy, relays: relays.into(), files, _sockets: sockets };
        eventually(|| TcpStream::connect(address).is_ok());
        site
    }

    /// Connects as a browser would from a page of the site, or of `origin`.
    fn browse(&self, path: &str, origin: Option<&str>) -> Result<WebSocket<Socket>> {
        let own = format!("https://{}", self.address);
        let request = ClientRequest::new(&format!("wss://{}{path}", self.address))?;
        let request = request.with_header("Origin", origin.unwrap_or(&own))?;
        let trust = tls::client_config(Some(&self.files.path("ca.pem")), None)?;
        blocking::connect_tls(&request, &Config::new(), trust)
    }

    /// A client at 127.0.0.2 claims another address, and asks for a path that is refused.
    fn assert_logs_the_real_client(&self) {
        let socket = socket2::Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
        socket.connect(&self.address.into()).unwrap();
        let trust = tls::client_config(Some(&self.files.path("ca.pem")), None).unwrap();
        let tls = rustls::ClientConnection::new(trust, self.address.ip().into()).unwrap();
        let mut stream = rustls::StreamOwned::new(tls, socket);
        stream.write_all(request_with("X-Forwarded-For: 192.0.2.1").as_bytes()).unwrap();
        assert!(read_head(&mut stream).contains(" 404 "));
        eventually(|| self.relays[0].log().contains(" from 127.0.0.2:"));
    }

    fn refusal(&self, origin: Option<&str>) -> (u16, String) {
        let Err(Error::Closed(closed)) = self.browse("/rooms/a", origin) else { panic!("let in") };
        let response = closed.response().unwrap();
        (response.status(), String::from_utf8_lossy(response.body()).into())
    }
}

impl Drop for Site {
    /// nginx takes its workers along only if it is asked to end.
    fn drop(&mut self) {
        eprint!("{}", self.proxy.log());
        self.proxy.signal("TERM");
        self.proxy.wait();
    }
}

fn serves_browsers_and_outlives_a_server(mut site: Site) {
    assert_eq!(site.refusal(Some("https://elsewhere.example")).0, 403);
    site.relays.truncate(1);
    site.assert_logs_the_real_client();
    let [mut ann, mut bob] = [(); 2].map(|()| site.browse("/rooms/caf%C3%A9", None).unwrap());
    for message in ["hello".into(), "long".repeat(100_000)] {
        ann.send(&message).unwrap();
        assert!(bob.recv().unwrap() == Some(message.into()));
    }
    site.relays[0].signal("TERM");
    assert_eq!(bob.recv().unwrap(), None);
    assert_eq!(bob.closed().unwrap().code(), CloseCode::GOING_AWAY);
}

const NGINX: &str = "nginx -p . -c nginx.conf";

#[test]
#[ignore = "needs nginx"]
fn the_configuration_for_nginx_works() {
    serves_browsers_and_outlives_a_server(Site::start("nginx", NGINX, None));
}

#[test]
#[ignore = "needs nginx"]
fn with_the_default_host_of_nginx_the_403_says_what_was_compared() {
    let site = Site::start("nginx", NGINX, Some(["proxy_set_header Host", "#"]));
    let (status, body) = site.refusal(None);
    let named = format!(r#"Origin "https://{}", Host "keelws""#, site.address);
    assert!(status == 403 && body.contains(&named), "{body}");
}

#[test]
#[ignore = "needs nginx"]
fn with_http_1_0_from_nginx_the_answer_and_the_log_name_the_setting() {
    let mut site = Site::start("nginx", NGINX, Some(["http_version 1.1", "http_version 1.0"]));
    site.relays.truncate(1);
    let (_, body) = site.refusal(None);
    assert!(body.contains("proxy_http_version 1.1"), "{body}");
    eventually(|| site.relays[0].log().contains("proxy_http_version 1.1"));
}

#[test]
#[ignore = "needs haproxy"]
fn the_configuration_for_haproxy_works_and_its_health_check_tells_the_servers_apart() {
    let mut site = Site::start("haproxy", "haproxy -f haproxy.cfg", None);
    // The first server is checked first, and one failure at the start would take it down.
    site.relays.truncate(1);
    eventually(|| site.proxy.log().contains("keelws/second is DOWN"));
    assert!(!site.proxy.log().contains("keelws/first is DOWN"));
    serves_browsers_and_outlives_a_server(site);
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_can_send_version_1_of_the_proxy_protocol() {
    let mut site = Site::start("haproxy", "haproxy -f haproxy.cfg", Some(["proxy-v2", "proxy"]));
    site.relays.truncate(1);
    eventually(|| site.proxy.log().contains("keelws/second is DOWN"));
    site.assert_logs_the_real_client();
}
