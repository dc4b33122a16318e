//! What the heap does, seen through a counting allocator.

#[path = "support/allocator.rs"]
mod allocator;
#[path = "support/wire.rs"]
mod wire;

use allocator::measure;
use futures_util::FutureExt;
use keelws::handshake::{Agreement, Origins, Reply, Request};
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::{Compression, Config, Connection, Event, Input, Message, Role, Time};
use std::io::{Read, Write};

fn echo(connection: &mut Connection, bytes: &mut [u8], output: &mut Vec<u8>) {
    output.clear();
    let mut input = Input::new(bytes);
    while let Some(event) = connection.receive(&mut input, output, Time::ZERO) {
        match event {
            Event::Request(request) => {
                connection.accept(&request, &Reply::new(), output, Time::ZERO).unwrap()
            }
            Event::Message(message) => connection.send(message, output).unwrap(),
            _ => {}
        }
    }
}

fn traffic(frame: fn(u8, &[u8]) -> Vec<u8>) -> Vec<u8> {
    let sizes = [0, 10, 200, 5000, 70_000].into_iter();
    sizes
        .flat_map(|len| [frame(0x82, &wire::noise(len)), frame(0x81, "é".repeat(len).as_bytes())])
        .flatten()
        .collect()
}

#[test]
fn whole_messages_never_allocate_and_split_ones_stop_once_the_pool_is_warm() {
    for (role, bytes) in
        [(Role::Server, traffic(wire::masked)), (Role::Client, traffic(wire::plain))]
    {
        let mut connection =
            Connection::open(Agreement::new(role, &Config::new()).unwrap(), Time::ZERO);
        let (mut copy, mut output) = (bytes.clone(), Vec::with_capacity(1 << 20));
        assert_eq!(measure(|| echo(&mut connection, &mut copy, &mut output)).allocations, 0);
        assert!(output.len() > 200_000);
        let mut in_pieces = || {
            copy.copy_from_slice(&bytes);
            measure(|| {
                copy.chunks_mut(1460).for_each(|piece| echo(&mut connection, piece, &mut output))
            })
        };
        assert!(in_pieces().allocations > 0 || role == Role::Client);
        assert_eq!(in_pieces().allocations, 0);
    }
}

/// The heap of one more connection, after it has echoed a compressed message.
fn idle_cost(compression: Option<Compression>) -> isize {
    let config = Config::new().with_compression(compression.map(|it| it.with_threshold(0)));
    let hello =
        if compression.is_some() { "c1 07 f2 48 cd c9 c9 07 00" } else { "01 01 61 80 01 62" };
    let request = wire::request_with("Sec-WebSocket-Extensions: permessage-deflate");
    let (mut connections, mut output) = (Vec::with_capacity(2), Vec::with_capacity(1000));
    let mut add = || {
        let mut connection = Connection::server(&config, Time::ZERO);
        echo(
            &mut connection,
            &mut [request.as_bytes(), &wire::masked_hex(hello)].concat(),
            &mut output,
        );
        assert!(connection.is_open());
        connections.push(connection);
    };
    add();
    measure(add).live
}

#[test]
fn an_idle_connection_owns_no_heap_unless_it_takes_a_context_over() {
    assert_eq!(idle_cost(None), 0);
    assert_eq!(idle_cost(Some(Compression::new().with_peer_context_takeover(false))), 0);
    assert!((1..128).contains(&idle_cost(Some(Compression::new()))));
}

#[test]
fn a_compression_bomb_costs_no_more_than_the_limit() {
    let open = |role, config: Config| {
        let agreement =
            Agreement::new(role, &config).unwrap().with_extensions("permessage-deflate");
        Connection::open(agreement.unwrap(), Time::ZERO)
    };
    let mut bomb = Vec::new();
    open(Role::Client, Config::new()).send(vec![0; 16 << 20], &mut bomb).unwrap();
    let (mut server, mut output) =
        (open(Role::Server, Config::new().with_max_message(5 << 20)), Vec::new());
    let usage = measure(|| echo(&mut server, &mut bomb, &mut output));
    assert_eq!(wire::close_code(&wire::frames(&output)[0]), 1009);
    // Each buffer that was outgrown rests in the thread's pool.
    assert!(usage.peak < (5 + 8 + 1) << 20, "{usage:?}");
    while keelws::trim_pool() {}
    assert_eq!(server.buffered(), 0);
}

#[derive(Clone)]
struct Probe;

impl Handler for Probe {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    /// Answers `?` with the allocations of the loop's thread since the last one.
    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        match message.as_text() {
            Some("?") => Ok(peer.send(&allocator::take().allocations.to_be_bytes())?),
            _ => Ok(peer.send(message)?),
        }
    }
}

#[test]
fn the_server_echoes_without_allocating() {
    let server = keelws::server::Server::bind("127.0.0.1:0", Settings::new()).unwrap();
    let (mut socket, stop) =
        (std::net::TcpStream::connect(server.local_addr()).unwrap(), server.stopper());
    std::thread::spawn(|| server.run(Probe));
    socket.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    socket.write_all(wire::REQUEST.as_bytes()).unwrap();
    assert!(socket.read(&mut [0; 1000]).unwrap() > 0);
    let mut round = || {
        for len in [10, 200, 5000].repeat(100) {
            socket.write_all(&wire::masked(0x82, &vec![1; len])).unwrap();
            assert_eq!(wire::read_frame(&mut socket).unwrap().1.len(), len);
        }
        socket.write_all(&wire::masked(0x81, b"?")).unwrap();
        usize::from_be_bytes(wire::read_frame(&mut socket).unwrap().1.try_into().unwrap())
    };
    assert!(round() > 0);
    assert_eq!(round(), 0);
    stop();
}

#[tokio::test]
async fn an_idle_tokio_adapter_holds_no_buffer() {
    let (_open, silence) = tokio::io::duplex(1);
    let input =
        tokio::io::AsyncReadExt::chain(std::io::Cursor::new(traffic(wire::masked)), silence);
    let stream = tokio::io::join(input, tokio::io::sink());
    let agreement = Agreement::new(Role::Server, &Config::new()).unwrap();
    let mut socket = keelws::adapter::tokio::WebSocket::open(stream, agreement, &[]);
    let usage = measure(|| {
        let mut count = 0;
        while let Some(message) = socket.recv().now_or_never() {
            socket.feed(message.unwrap().unwrap()).now_or_never().unwrap().unwrap();
            count += 1;
        }
        assert_eq!(count, 10);
        while keelws::trim_pool() {}
    });
    assert!(usage.live < 2048, "{usage:?}");
}

#[tokio::test]
async fn the_tokio_adapter_echoes_small_messages_without_allocating() {
    let batch = [10, 200, 64, 600].map(|len| wire::masked(0x82, &wire::noise(len))).concat();
    let stream = tokio::io::join(std::io::Cursor::new(batch.repeat(21)), tokio::io::sink());
    let agreement = Agreement::new(Role::Server, &Config::new()).unwrap();
    let mut socket = keelws::adapter::tokio::WebSocket::open(stream, agreement, &[]);
    let mut round = || {
        for _ in 0..40 {
            let message = socket.recv().now_or_never().unwrap().unwrap().unwrap();
            socket.feed(message.clone()).now_or_never().unwrap().unwrap();
        }
        socket.flush().now_or_never().unwrap().unwrap();
    };
    round();
    assert_eq!(measure(round).allocations, 0);
}

#[test]
fn a_task_that_receives_while_its_sends_wait_gathers_nothing() {
    use keelws::app::{Applicant, Tasks};
    use keelws::hub::{Audience, Settings};
    use keelws::testing::TestHost;

    let serve = |applicant: Applicant| async move {
        let peer = applicant.accept();
        peer.recv().await;
        for _ in 0..50 {
            peer.send(vec![0; 1000]).await?;
        }
        while peer.recv().await.is_some() {}
        Ok(())
    };
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    let settings = Settings::new().with_config(Config::new().with_max_send_queue(200_000));
    let host = TestHost::new(Tasks::new(runtime.handle().clone(), serve), settings);
    let pass = || {
        runtime.block_on(async { tokio::time::sleep(std::time::Duration::from_millis(1)).await });
        host.run();
    };
    let mut client = host.begin(&TestHost::request("/"), &Config::new());
    (0..5).for_each(|_| pass());
    client.set_stalled(true);
    host.handle().broadcast(Audience::everyone(), vec![0; 120_000]).unwrap();
    pass();
    let mut talk = |count| {
        for _ in 0..count {
            client.send(&[0; 2100]);
            pass();
        }
    };
    talk(50);
    let grown = measure(|| talk(1000)).live;
    assert!(grown < 2000, "{grown}");
    assert_eq!(host.handle().counters().messages_received, 1050);
}

#[test]
fn checking_an_origin_allocates_once_for_each_side_of_the_comparison() {
    for host in ["app.example.com", "app.example.com:443", "app.example.com:8443"] {
        let origin = format!("https://{host}");
        let fields = [("Origin", &*origin), ("Sec-WebSocket-Version", "13")];
        let request = Request::extended_connect(&origin, fields).unwrap();
        let list = Origins::only(["https://*.other.example", &origin]).unwrap();
        for (origins, most) in [(Origins::any(), 0), (list, 1), (Origins::same_host(), 2)] {
            let config = Config::new().with_origins(origins);
            let usage = measure(|| request.check(&config).unwrap());
            assert!(usage.allocations <= most, "{host} by {:?}: {usage:?}", config.origins());
        }
    }
}
