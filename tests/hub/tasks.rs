//! One `async fn` for each connection: on the test host with a paused runtime, then on sockets.

mod channel;

use crate::commands::{Commands, code, received};
use crate::running::{self, Running, eventually};
use crate::wire::{masked, read_frame};
use keelws::app::{App, Applicant, Route, Tasks};
use keelws::handshake::Response;
use keelws::hub::{Admission, Audience, Handle, PostError, Result, Settings};
use keelws::testing::{TestClient, TestHost};
use keelws::{CloseCode, Config, SendError};
use std::io::Write;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};
use tokio::time::sleep;

const HOUR: Duration = Duration::from_secs(3600);

/// A host and a runtime that take turns on this thread.
struct Stage {
    host: TestHost,
    runtime: Runtime,
    faults: Receiver<String>,
}

impl Stage {
    fn new<F>(
        settings: Settings,
        serve: impl FnOnce(Applicant) -> F + Clone + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result> + Send + 'static,
    {
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let route = Route::new("/{mode}", Tasks::new(runtime.handle().clone(), serve));
        let app = App::new().with_route(route.with_name("tasks")).unwrap().with_guard(|arrival| {
            assert!(arrival.get::<u8>().is_none(), "a guard ran twice");
            arrival.insert(7u8);
            Ok(Admission::Accept(()))
        });
        let (tell, faults) = channel();
        let settings = settings.with_observer(move |fault| {
            let _ =
                tell.send(format!("{}: {}", fault.route().unwrap().name().unwrap(), fault.error()));
        });
        Self { host: TestHost::new(app, settings), runtime, faults }
    }

    fn pass(&self, time: Duration) {
        self.runtime.block_on(async { sleep(time).await });
        self.host.run();
    }

    fn settle(&self) {
        (0..100).for_each(|_| self.pass(Duration::from_millis(1)));
    }

    fn connect(&self, target: &str) -> TestClient {
        let client = self.host.begin(&TestHost::request(target), &Config::new());
        self.host.run();
        self.settle();
        client
    }

    fn faults(&self) -> Vec<String> {
        self.faults.try_iter().collect()
    }
}

fn status(client: &mut TestClient) -> Option<u16> {
    client.response().map(Response::status)
}

/// Broadcasts each message to the room `r`, and then how the connection ended.
async fn relay(applicant: Applicant) -> Result {
    let is_slow = applicant.param::<String>("mode")? == "slow";
    let peer = applicant.accept();
    peer.join("r").await;
    if is_slow {
        sleep(HOUR).await;
    }
    let others = || Audience::room("r").except(peer.id());
    while let Some(message) = peer.recv().await {
        peer.broadcast(others(), message).await?;
    }
    let code = peer.closed().await.code().as_u16();
    Ok(peer.broadcast(others(), format!("left {code}")).await?)
}

#[test]
fn admission_can_await_and_has_the_whole_request() {
    let stage = Stage::new(Settings::new(), async |mut applicant: Applicant| {
        sleep(Duration::from_millis(10)).await;
        match applicant.param("mode")? {
            1 => {
                applicant.reply().add_header("Set-Cookie", "seen=1")?;
                applicant.publish("ann");
                let guards_value = *applicant.get::<u8>().unwrap();
                let peer = applicant.accept();
                peer.join("r").await;
                let name = peer.handle().clients()[0].published::<&str>().copied();
                peer.send(format!("{guards_value} {name:?}")).await?;
            }
            2 => applicant.refuse(Response::new(401)),
            3 => applicant.close(CloseCode::new(4401), ""),
            4 => return Err("down".into()),
            _ => {}
        }
        Ok(())
    });
    let mut clients = ["/1", "/2", "/3", "/4", "/5", "/x"].map(|path| stage.connect(path));
    assert_eq!(clients.each_mut().map(status), [101, 401, 101, 500, 500, 400].map(Some));
    assert_eq!(clients[0].response().unwrap().headers().get_str("set-cookie"), Some("seen=1"));
    assert_eq!(received(&mut clients[0]), ["7 Some(\"ann\")"]);
    assert_eq!([code(&mut clients[0]), code(&mut clients[2])], [Some(1000), Some(4401)]);
    let undecided = "tasks: the task ended without accepting or refusing its request";
    assert_eq!(stage.faults(), ["tasks: down", undecided]);
}

#[test]
fn a_task_that_has_not_decided_is_cancelled_with_its_request() {
    let stage = Stage::new(Settings::new(), async |_applicant: Applicant| {
        sleep(HOUR).await;
        Ok(())
    });
    let alive = || {
        stage.settle();
        stage.runtime.metrics().num_alive_tasks()
    };
    let [leaves, mut waits] = ["/a"; 2].map(|path| stage.connect(path));
    assert_eq!(alive(), 2);
    drop(leaves);
    assert_eq!(alive(), 1);
    stage.host.advance(Duration::from_secs(10));
    assert_eq!((status(&mut waits), alive()), (Some(503), 0));
}

#[test]
fn a_slow_task_holds_little_and_slows_only_its_own_peer() {
    let stage = Stage::new(Settings::new(), relay);
    let [mut slow, mut ann, mut bob] = ["/slow", "/a", "/a"].map(|path| stage.connect(path));
    let sent: Vec<_> = (0..2000).map(|number| format!("{number:01000}")).collect();
    sent.iter().for_each(|text| slow.send(text));
    slow.close(CloseCode::new(4000), "");
    ann.send("meanwhile");
    stage.settle();
    assert_eq!(received(&mut bob), ["meanwhile"]);
    let counters = stage.host.handle().counters();
    assert!(counters.messages_received < 70 && (60_000..80_000).contains(&counters.buffered));

    stage.pass(HOUR);
    stage.settle();
    assert_eq!(received(&mut bob), [&sent[..], &["left 4000".into()]].concat());
    assert_eq!((stage.host.handle().counters().buffered, stage.faults()), (0, vec![]));
}

#[test]
fn unread_messages_count_towards_the_budget() {
    let stage = Stage::new(Settings::new().with_max_buffered(500_000), relay);
    let mut clients = ["/slow"; 4].map(|path| stage.connect(path));
    clients.iter_mut().for_each(|client| client.send(vec![0; 200_000]));
    assert!(clients.each_mut().map(code).contains(&Some(1013)));
    assert!(stage.host.handle().counters().buffered <= 500_000);
}

#[test]
fn an_unread_message_counts_for_what_it_holds() {
    let stage = Stage::new(Settings::new(), relay);
    let mut client = stage.connect("/slow");
    client.send(vec![0; 140_000]);
    stage.settle();
    assert!(stage.host.handle().counters().buffered > 250_000);
}

/// A task that sends numbered messages for as long as it can, to a client that has stalled. The
/// count is of the sends that have returned.
fn flood_a_stalled_client(settings: Settings) -> (Stage, TestClient, Arc<AtomicUsize>) {
    let sent = Arc::new(AtomicUsize::new(0));
    let count = sent.clone();
    let stage = Stage::new(settings, move |applicant: Applicant| async move {
        let peer = applicant.accept();
        peer.recv().await;
        loop {
            peer.send(format!("{:01000}", count.load(Relaxed))).await?;
            count.fetch_add(1, Relaxed);
        }
    });
    let mut client = stage.connect("/a");
    client.set_stalled(true);
    client.send("go");
    stage.settle();
    (stage, client, sent)
}

#[test]
fn a_send_waits_for_a_slow_reader_and_fails_harmlessly_after_the_close() {
    let settings = Settings::new().with_config(Config::new().with_max_send_queue(20_000));
    let (stage, mut client, sent) = flood_a_stalled_client(settings);
    assert!((100..200).contains(&sent.load(Relaxed)), "{sent:?}");
    client.set_stalled(false);
    stage.settle();
    let numbers: Vec<usize> = received(&mut client).iter().map(|it| it.parse().unwrap()).collect();
    assert!(numbers.len() > 1000 && numbers.iter().copied().eq(0..numbers.len()));
    drop(client);
    stage.settle();
    assert_eq!((stage.runtime.metrics().num_alive_tasks(), stage.faults()), (0, vec![]));
}

#[test]
fn a_peer_that_never_reads_is_idle_although_its_task_has_paused_it() {
    let stage = Stage::new(Settings::new(), async |applicant: Applicant| {
        let is_slow = applicant.param::<String>("mode")? == "slow";
        let peer = applicant.accept();
        if is_slow {
            sleep(HOUR).await;
        }
        while let Some(message) = peer.recv().await {
            peer.send(message).await?;
        }
        Ok(())
    });
    let mut clients = ["/a", "/slow"].map(|path| stage.connect(path));
    for client in &mut clients {
        client.set_stalled(true);
        (0..1000).for_each(|_| client.send(vec![0; 1000]));
    }
    stage.settle();
    stage.host.advance(Duration::from_secs(120));
    stage.settle();
    // The one whose task is busy with something else may wait on.
    assert_eq!((stage.host.handle().count(), stage.runtime.metrics().num_alive_tasks()), (1, 1));
}

#[test]
fn a_mailbox_that_others_have_filled_refuses_no_task() {
    let stage = Stage::new(Settings::new().with_max_mailbox(1000), relay);
    let [mut ann, mut bob] = ["/a"; 2].map(|path| stage.connect(path));
    let handle = stage.host.handle();
    let crowd = || {
        while handle.broadcast(Audience::room("empty"), "noise") != Err(PostError::Full) {}
        stage.pass(Duration::from_millis(20));
    };
    ann.send("open");
    crowd();
    assert_eq!(received(&mut bob), ["open"]);
    ann.close(CloseCode::NORMAL, "");
    crowd();
    stage.settle();
    assert_eq!((received(&mut bob), stage.faults()), (vec!["left 1000".into()], vec![]));
}

#[test]
fn a_task_reaches_its_peer_and_others_and_its_mistakes_are_errors() {
    let settings = Settings::new().with_config(Config::new().with_max_message(5));
    let stage = Stage::new(settings, async |applicant: Applicant| {
        let peer = applicant.accept();
        assert_eq!(
            [peer.join("r").await, peer.leave("r").await, peer.leave("r").await],
            [true, true, false]
        );
        peer.with(|peer| peer.set_tag(1u8)).await?;
        peer.broadcast(Audience::everyone().filter(|it| it.tag::<u8>().is_some()), "tag").await?;
        peer.send_to(peer.id(), "to").await?;
        assert_eq!(peer.send("longer").await, Err(SendError::TooBig));
        assert_eq!(peer.broadcast(Audience::everyone(), "longer").await, Err(PostError::TooBig));
        assert_eq!(peer.close(CloseCode::ABNORMAL, ""), Err(SendError::InvalidCloseCode));
        peer.close(CloseCode::new(4000), "")?;
        assert_eq!(peer.send("late").await, Err(SendError::NotOpen));
        let watch = peer.with(|peer| peer.watch()).await?;
        watch.await;
        assert_eq!(peer.with(|_| ()).await, Err(SendError::NotOpen));
        Err("the end".into())
    });
    let mut client = stage.connect("/a");
    assert_eq!(
        (received(&mut client), code(&mut client)),
        (vec!["tag".into(), "to".into()], Some(4000))
    );
    assert_eq!(stage.faults(), ["tasks: the end"]);
}

#[test]
fn either_side_learns_when_the_other_is_dropped() {
    let stage = Stage::new(Settings::new(), relay);
    let mut client = stage.connect("/a");
    drop(stage.runtime);
    assert_eq!(code(&mut client), Some(1001));
    assert_eq!(stage.host.connect("/a").unwrap_err().response().unwrap().status(), 500);

    let stage = Stage::new(Settings::new(), relay);
    drop((stage.connect("/a"), stage.host));
    stage.runtime.block_on(async { sleep(HOUR).await });
    assert_eq!(stage.runtime.metrics().num_alive_tasks(), 0);
}

fn threads() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).enable_time().build().unwrap()
}

#[test]
fn a_panic_gives_1011_or_500_and_reaches_the_observer() {
    let (runtime, (tell, panics)) = (threads(), channel());
    let tasks = Tasks::new(runtime.handle().clone(), async |applicant: Applicant| {
        assert_ne!(applicant.request().path(), "/early");
        applicant.accept().send("before").await?;
        panic!("as asked")
    });
    let settings = Settings::new().with_observer(move |fault| tell.send(fault.is_panic()).unwrap());
    let server = Running::start(tasks, settings);
    let mut socket = server.raw();
    assert_eq!(read_frame(&mut socket).unwrap().1, b"before");
    assert!(read_frame(&mut socket).unwrap().1.starts_with(&1011u16.to_be_bytes()));
    let (_, head) = running::ask(server.address, &crate::wire::REQUEST.replace("/chat", "/early"));
    assert!(head.starts_with("HTTP/1.1 500"));
    assert_eq!(panics.try_iter().collect::<Vec<_>>(), [true; 2]);
}

/// Little credit, so that commands wait.
fn crowded(threads: usize) -> Settings {
    Settings::new().with_threads(threads).with_max_mailbox(4096)
}

/// Expects `relay` on the server, and has one client speak and close at once.
fn assert_relays_in_order(address: SocketAddr, handle: &Handle) {
    let [mut speaker, first, second] = [(); 3].map(|()| running::open(address, "/a"));
    eventually(|| handle.member_count("r") == 3);
    let mut sent: Vec<_> = (0..1500).map(|number| format!("{number:050}")).collect();
    let mut frames: Vec<_> = sent.iter().flat_map(|text| masked(0x81, text.as_bytes())).collect();
    frames.extend(masked(0x88, &1000u16.to_be_bytes()));
    speaker.write_all(&frames).unwrap();
    sent.push("left 1000".into());
    for socket in &mut [first, second] {
        for text in &sent {
            let (first_byte, payload) = read_frame(socket).unwrap();
            assert_eq!((first_byte, &*String::from_utf8_lossy(&payload)), (0x81, &**text));
        }
    }
}

fn relaying(runtime: &Runtime) -> App {
    let route = Route::new("/{mode}", Tasks::new(runtime.handle().clone(), relay));
    App::new().with_route(route).unwrap()
}

#[test]
fn order_holds_across_threads_and_across_the_close() {
    let runtime = threads();
    let server = Running::start(relaying(&runtime), crowded(3));
    assert_relays_in_order(server.address, &server.handle);
}

#[test]
fn tasks_share_one_thread_with_the_tokio_host() {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let server = keelws::server::tokio::Server::new(crowded(1)).with_listener(listener);
    let handle = server.handle();
    let clients = runtime.spawn_blocking(move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| assert_relays_in_order(address, &handle)));
        handle.shutdown();
        outcome
    });
    runtime.block_on(server.run(relaying(&runtime))).unwrap();
    runtime.block_on(clients).unwrap().unwrap();
}

#[test]
fn values_that_make_a_handler_broadcast_wait_for_credit_and_all_arrive() {
    let server = Running::start(Commands, crowded(2));
    let (_first, mut second) = (server.raw(), server.raw());
    eventually(|| server.handle.count() == 2);
    let [from, to] = [0, 1].map(|at| server.handle.clients()[at].id());
    server.handle.join(to, "r").unwrap();
    eventually(|| server.handle.member_count("r") == 1);
    for _ in 0..200 {
        eventually(|| server.handle.notify(from, "say r hello").is_ok());
    }
    (0..200).for_each(|_| assert_eq!(read_frame(&mut second).unwrap().1, b"hello"));
}
