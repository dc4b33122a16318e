//! IPv4 and IPv6 on one port. Without IPv6, only the last test has anything to show.

use crate::running::*;
use keelws::hub::Settings;
use keelws::server::{self, Handover, Listener, Server};
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

const ANY: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];
const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

fn lacks_ipv6() -> bool {
    TcpListener::bind("[::1]:0").inspect_err(|error| eprintln!("skipped: {error}")).is_err()
}

fn port(listener: &Listener) -> u16 {
    listener.local_addr().unwrap().port()
}

/// One listener with both addresses, as a name gives them.
fn named(addresses: [IpAddr; 2]) -> Vec<Listener> {
    vec![Listener::bind(&addresses.map(|ip| SocketAddr::new(ip, 0))[..]).unwrap()]
}

/// A listener for each address. Another test may have the port in the second family.
fn separate([first, second]: [IpAddr; 2]) -> Vec<Listener> {
    let attempt = |_| {
        let first = Listener::bind((first, 0)).unwrap();
        Listener::bind((second, port(&first))).ok().map(|second| vec![first, second])
    };
    (0..10).find_map(attempt).unwrap()
}

fn each_way(check: impl Fn(Vec<Listener>)) {
    if lacks_ipv6() {
        return;
    }
    for [four, six] in [ANY, LOOPBACK, [LOOPBACK[0], ANY[1]]] {
        for addresses in [[four, six], [six, four]] {
            check(named(addresses));
            check(separate(addresses));
        }
    }
}

#[track_caller]
fn assert_serves_both(port: u16) {
    LOOPBACK.iter().for_each(|&ip| assert_echoes(&mut open((ip, port).into(), "/")));
}

#[test]
fn both_families_share_a_port_in_either_order_and_across_a_restart() {
    each_way(|listeners| {
        let (folder, port) = (tempfile::tempdir().unwrap(), port(&listeners[0]));
        let start = |listeners| {
            let handover = Handover::new(folder.path().join("h"));
            let server =
                Server::with_handover(handover, Settings::new(), || Ok(listeners)).unwrap();
            assert_eq!(server.listeners().count(), 2);
            Running::run(server, Echo)
        };
        let old = start(listeners);
        assert_serves_both(port);
        let mut client = open((LOOPBACK[0], port).into(), "/");
        let _new = start(Vec::new());
        // `Echo` saves nothing, so the old server closes its client when it has handed over.
        assert_eq!(crate::wire::close_code(&crate::wire::read_frame(&mut client).unwrap()), 1012);
        drop((client, old));
        assert_serves_both(port);
    });
}

#[test]
fn the_tokio_host_serves_both_families_too() {
    each_way(|listeners| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let address = listeners[0].local_addr().unwrap();
        let host = server::tokio::Server::new(Settings::new());
        let host = runtime.block_on(async { host.with_listeners(listeners) }).unwrap();
        let _running =
            Running::on_thread(address, host.handle(), move || runtime.block_on(host.run(Echo)));
        assert_serves_both(address.port());
    });
}

#[test]
fn a_lone_ipv6_wildcard_serves_ipv4_even_after_a_failed_neighbour() {
    if lacks_ipv6() {
        return;
    }
    let lone = Listener::bind("[::]:0").unwrap();
    let port = port(&lone);
    // This address is set aside for documentation, so no machine has it.
    assert_eq!(
        Listener::bind(("192.0.2.99", port)).unwrap_err().kind(),
        ErrorKind::AddrNotAvailable
    );
    let _running = Running::run(Server::from_listeners([lone], Settings::new()).unwrap(), Echo);
    assert_serves_both(port);
}

#[test]
fn the_port_of_another_server_is_in_use_for_both_wildcards() {
    if lacks_ipv6() {
        return;
    }
    for held in ANY {
        let server = Server::bind((held, 0), Settings::new()).unwrap();
        for wanted in ANY {
            let error = Listener::bind((wanted, server.local_addr().port())).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::AddrInUse, "{wanted} beside {held}");
        }
    }
}

#[test]
fn the_second_family_of_a_name_gives_way_to_a_listener_that_asks_for_it() {
    if lacks_ipv6() {
        return;
    }
    let [four, six] = LOOPBACK;
    for (name, other) in [
        ([six, four], &[four][..]),
        ([six, four], &[ANY[0]]),
        ([six, four], &[six, four]),
        ([four, six], &[six]),
        ([ANY[1], ANY[0]], &[four]),
    ] {
        let mut listeners = named(name);
        let port = port(&listeners[0]);
        let other: Vec<_> = other.iter().map(|&ip| SocketAddr::new(ip, port)).collect();
        listeners.push(Listener::bind(&other[..]).unwrap());
        assert_eq!(Listener::bind(&other[..]).unwrap_err().kind(), ErrorKind::AddrInUse);
        let server = Server::from_listeners(listeners, Settings::new()).unwrap();
        assert_eq!(server.listeners().count(), 2);
        let _running = Running::run(server, Echo);
        assert_serves_both(port);
    }
}

#[test]
fn a_name_is_served_in_the_one_family_that_the_machine_has() {
    let absent = "2001:db8::1".parse().unwrap();
    for addresses in [[absent, LOOPBACK[0]], [LOOPBACK[0], absent]] {
        let server = Server::from_listeners(named(addresses), Settings::new()).unwrap();
        assert_eq!(server.listeners().count(), 1);
        let running = Running::run(server, Echo);
        assert_echoes(&mut running.raw());
    }
}
