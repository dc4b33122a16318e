//! Whom a server lets in: both address families, and the pages of `--origin`.

use crate::process::{Process, keelws, run};
use crate::running::{ask, assert_echoes, eventually, open};
use crate::serve::whole_answer;
use crate::wire::request_with;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, ToSocketAddrs};

/// Ports that are free in both families, or `None` on a machine without IPv6.
fn free_ports() -> Option<[u16; 2]> {
    TcpListener::bind("[::1]:0").ok()?;
    let listeners = [(); 2].map(|()| TcpListener::bind("[::]:0").unwrap());
    Some(listeners.map(|listener| listener.local_addr().unwrap().port()))
}

/// Checks that clients and scrapers are served at each of `ips`, before and after a handover.
fn assert_served(hosts: &[&str], ips: &[IpAddr]) {
    let Some([port, metrics]) = free_ports() else { return eprintln!("skipped: no IPv6") };
    let folder = tempfile::tempdir().unwrap();
    let flags =
        hosts.iter().map(|host| format!(" --listen {host}:{port} --metrics {host}:{metrics}"));
    let mut echo = keelws(&format!("echo --handover next{}", flags.collect::<String>()));
    let (mut servers, mut clients) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        let (server, _) = Process::listening(echo.current_dir(&folder));
        eventually(|| server.log().contains("serving /metrics"));
        for &ip in ips {
            clients.push(open((ip, port).into(), "/"));
            assert!(
                whole_answer((ip, metrics).into(), "GET /metrics HTTP/1.0\r\n\r\n")
                    .contains(" 200 ")
            );
        }
        clients.iter_mut().for_each(assert_echoes);
        servers.push(server);
    }
    assert!(servers[0].wait().success());

    // A successor that would leave a listener unnamed is refused.
    let mut fewer = keelws(&format!("echo --handover next --listen [::1]:{port}"));
    assert!(
        run(fewer.current_dir(&folder), b"").unwrap_err().contains("the running server listens")
    );
}

#[test]
fn both_wildcards_share_a_port_in_either_order() {
    let both = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    assert_served(&["0.0.0.0", "[::]"], &both);
    assert_served(&["[::]", "0.0.0.0"], &both);
}

#[test]
fn localhost_is_served_at_each_of_its_addresses() {
    let ips: Vec<_> = ("localhost", 0).to_socket_addrs().unwrap().map(|it| it.ip()).collect();
    assert_served(&["localhost"], &ips);
}

#[test]
fn an_origin_may_be_a_file_any_subdomain_or_anything() {
    for (flags, allowed, refused) in [
        ("--origin file://", &["file://"][..], &["null", "https://app.test"][..]),
        (
            "--origin https://*.app.test",
            &["https://a.app.test", "https://b.a.app.test:443"],
            &[
                "https://app.test",
                "https://evilapp.test",
                "http://a.app.test",
                "https://a.app.test.b",
            ],
        ),
        ("--origin *", &["https://other.test", "null"], &[]),
    ] {
        let (_server, address) = Process::serve(&format!("relay {flags}"));
        for (origins, status) in [(allowed, " 101 "), (refused, " 403 ")] {
            for origin in origins {
                let request =
                    request_with(&format!("Origin: {origin}")).replace("/chat", "/rooms/a");
                assert!(ask(address, &request).1.contains(status), "{flags}: {origin}");
            }
        }
    }
}
