//! What lies between a task and its worker: order, pauses, memory and credit.

use super::*;
use keelws::app::{Layered, Middleware};
use keelws::hub::{Backplane, Handler, Inlet, Peer};
use keelws::{Closed, Message, Prepared};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

fn numbered(count: usize, len: usize) -> Vec<String> {
    (0..count).map(|number| format!("{number:0len$}")).collect()
}

/// A backplane that is congested when the test says so, and after each publication if `is_narrow`.
#[derive(Clone, Default)]
struct Jam {
    state: Arc<(AtomicBool, OnceLock<Inlet>)>,
    is_narrow: bool,
}

impl Jam {
    fn set(&self, is_congested: bool) {
        self.state.0.store(is_congested, Relaxed);
        self.state.1.get().unwrap().wake();
    }
}

impl Backplane for Jam {
    fn start(&self, inlet: Inlet) {
        self.state.1.set(inlet).unwrap();
    }

    fn subscribe(&self, _: &str) {}

    fn unsubscribe(&self, _: &str) {}

    fn publish(&self, _: Option<&str>, _: &Prepared) {
        self.state.0.fetch_or(self.is_narrow, Relaxed);
    }

    fn is_congested(&self) -> bool {
        self.state.0.load(Relaxed)
    }
}

/// On each message, says "bye" in the way that the message names, and has the handle close.
async fn farewell(applicant: Applicant) -> Result {
    let peer = applicant.accept();
    while let Some(message) = peer.recv().await {
        match message.as_text() {
            Some("others") => {
                let ids = peer.handle().clients().into_iter().map(|it| it.id());
                for id in ids.filter(|&id| id != peer.id()) {
                    peer.send_to(id, "bye").await?;
                    peer.handle().close(id, CloseCode::NORMAL, "")?;
                }
            }
            Some("self") => {
                peer.send("bye").await?;
                peer.handle().close(peer.id(), CloseCode::NORMAL, "")?;
            }
            _ => {
                peer.broadcast(Audience::everyone(), "bye").await?;
                peer.handle().shutdown();
            }
        }
    }
    Ok(())
}

#[test]
fn what_a_task_has_sent_comes_before_what_it_then_asks_of_the_handle() {
    for (order, reader, expected) in [("others", 1, 1000), ("self", 0, 1000), ("all", 1, 1001)] {
        let stage = Stage::new(Settings::new(), farewell);
        let mut clients = ["/a"; 2].map(|path| stage.connect(path));
        clients[0].send(order);
        stage.settle();
        let reader = &mut clients[reader];
        assert_eq!((received(reader), code(reader)), (vec!["bye".into()], Some(expected)));
    }
}

#[test]
fn a_message_comes_before_the_close_on_every_thread() {
    let runtime = threads();
    for order in ["others", "all"] {
        let server = Running::start(Tasks::new(runtime.handle().clone(), farewell), crowded(3));
        let mut sockets: Vec<_> = (0..30).map(|_| server.raw()).collect();
        eventually(|| server.handle.count() == 30);
        sockets[0].write_all(&masked(0x81, order.as_bytes())).unwrap();
        for socket in &mut sockets[1..] {
            assert_eq!(read_frame(socket).unwrap(), (0x81, b"bye".to_vec()));
            assert_eq!(read_frame(socket).unwrap().0, 0x88);
        }
    }
}

#[test]
fn every_send_that_has_returned_reaches_a_slow_reader_despite_a_shutdown() {
    let (stage, mut client, sent) = flood_a_stalled_client(Settings::new());
    assert!((200..300).contains(&sent.load(Relaxed)), "{sent:?}");
    stage.host.handle().shutdown();
    stage.host.run();
    client.set_stalled(false);
    assert!(received(&mut client) == numbered(sent.load(Relaxed), 1000));
}

#[test]
fn any_mix_of_sends_broadcasts_and_closures_keeps_its_order() {
    for (seed, max_send_queue) in [(1, 1 << 20), (2, 1 << 20), (3, 100_000)] {
        let texts: Vec<_> = (0..1500).map(|n| format!("{n:0len$}", len = n * n % 2500)).collect();
        let (config, script) = (Config::new().with_max_send_queue(max_send_queue), texts.clone());
        let serve = move |applicant: Applicant| async move {
            let (peer, mut random) = (applicant.accept(), fastrand::Rng::with_seed(seed));
            for text in script {
                match random.u8(..40) {
                    0 => peer.with(move |peer| peer.send(text)).await??,
                    1..8 => peer.broadcast(Audience::everyone(), text).await?,
                    8..16 => peer.send_to(peer.id(), text).await?,
                    _ => peer.send(text).await?,
                }
            }
            Ok(())
        };
        let stage = Stage::new(Settings::new().with_config(config), serve);
        let mut client = stage.connect("/a");
        (0..3).for_each(|_| stage.settle());
        assert!(received(&mut client) == texts, "seed {seed}");
        assert_eq!((code(&mut client), stage.faults()), (Some(1000), vec![]));
    }
}

#[test]
fn a_task_gets_messages_of_both_types_and_all_sizes_as_they_were_sent() {
    let stage = Stage::new(Settings::new(), async |applicant: Applicant| {
        let peer = applicant.accept();
        while let Some(message) = peer.recv().await {
            sleep(Duration::from_micros(message.as_bytes().len() as u64 % 2)).await;
            peer.send(message).await?;
        }
        Ok(())
    });
    let (mut client, mut random) = (stage.connect("/a"), fastrand::Rng::with_seed(1));
    let message = |_| match (random.bool(), 1 << random.usize(..13)) {
        (true, most) => Message::text("é".repeat(random.usize(..most))),
        (false, most) => Message::binary(vec![random.u8(..); random.usize(..most)]),
    };
    let sent: Vec<_> = (0..400).map(message).collect();
    for messages in sent.chunks(5) {
        messages.iter().for_each(|message| client.send(message));
        stage.pass(Duration::from_millis(2));
    }
    (0..8).for_each(|_| stage.settle());
    assert!(std::iter::from_fn(|| client.recv()).eq(sent));
    assert_eq!(stage.host.handle().counters().buffered, 0);
}

/// Pauses after each message, and resumes a millisecond later, or after an hour for "stop".
#[derive(Clone)]
struct Pacer;

impl<H: Handler> Middleware<H> for Pacer {
    fn message(
        &mut self,
        inner: &mut H,
        peer: &mut Peer,
        state: &mut H::State,
        message: Message,
    ) -> Result {
        let is_stop = message.as_bytes().starts_with(b"stop");
        peer.set_paused(true);
        peer.set_timer(1, if is_stop { HOUR } else { Duration::from_millis(1) });
        inner.message(peer, state, message)
    }

    fn timer(&mut self, inner: &mut H, peer: &mut Peer, state: &mut H::State, n: u64) -> Result {
        if n != 1 {
            return inner.timer(peer, state, n);
        }
        peer.set_paused(false);
        Ok(())
    }
}

#[test]
fn middleware_and_a_task_each_have_a_pause_of_their_own() {
    let mut stage = Stage::new(Settings::new(), relay);
    let tasks = Layered::new(Pacer, Tasks::new(stage.runtime.handle().clone(), relay));
    let app = App::new().with_route(Route::new("/{mode}", tasks)).unwrap();
    stage.host = TestHost::new(app, Settings::new());
    let [mut slow, mut ann, mut bob] = ["/slow", "/a", "/a"].map(|path| stage.connect(path));
    let pass = |millis| {
        for _ in 0..millis {
            stage.host.advance(Duration::from_millis(1));
            stage.pass(Duration::from_millis(1));
        }
    };
    let sent = numbered(100, 10_000);
    sent.iter().for_each(|text| slow.send(text));
    slow.close(CloseCode::NORMAL, "");
    pass(200);
    assert!(stage.host.handle().counters().messages_received < 10);
    stage.pass(HOUR);
    pass(300);
    assert!(received(&mut bob) == [&sent[..], &["left 1000".into()]].concat());

    let stop = format!("stop{:0>65000}", "").repeat(2);
    [&stop, "more"].into_iter().for_each(|text| ann.send(text));
    pass(50);
    assert!(received(&mut bob) == [stop]);
}

#[test]
fn a_task_gets_all_that_came_before_the_answer_to_our_close() {
    let stage = Stage::new(Settings::new(), relay);
    let [mut slow, mut bob] = ["/slow", "/a"].map(|path| stage.connect(path));
    let (sent, handle) = (numbered(100, 10_000), stage.host.handle());
    sent.iter().for_each(|text| slow.send(text));
    handle.close(handle.clients()[0].id(), CloseCode::NORMAL, "").unwrap();
    assert_eq!(code(&mut slow), Some(1000));
    stage.pass(HOUR);
    stage.settle();
    assert!(received(&mut bob) == [&sent[..], &["left 1000".into()]].concat());
}

#[test]
fn what_hung_tasks_have_not_taken_is_counted_and_bounded() {
    const LIMIT: usize = 1 << 20;
    const LEN: usize = 30_000;
    for says_goodbye in [true, false] {
        let totals = Arc::new([const { AtomicUsize::new(0) }; 2]);
        let counts = totals.clone();
        let hang = move |applicant: Applicant| async move {
            let peer = applicant.accept();
            sleep(HOUR).await;
            let mut len = 0;
            while let Some(message) = peer.recv().await {
                len += message.as_bytes().len();
            }
            counts[0].fetch_add(len, Relaxed);
            counts[1].fetch_add(usize::from(len == 0 && peer.closed().await.is_clean()), Relaxed);
            Ok(())
        };
        let stage = Stage::new(Settings::new().with_max_buffered(LIMIT), hang);
        for _ in 0..200 {
            let mut client = stage.host.begin(&TestHost::request("/a"), &Config::new());
            (0..3).for_each(|_| stage.pass(Duration::from_millis(1)));
            assert_eq!(status(&mut client), Some(101));
            client.send(vec![0; LEN]);
            if says_goodbye {
                client.close(CloseCode::NORMAL, "");
            }
        }
        stage.settle();
        let counted = stage.host.handle().counters().buffered;
        stage.pass(HOUR);
        stage.settle();
        let [kept, lost_in_silence] = totals.each_ref().map(|it| it.load(Relaxed));
        // The first 4 KiB of an open connection are not counted.
        assert!(LEN < kept && kept * 7 / 8 <= counted && counted < 2 * LIMIT, "{kept} {counted}");
        assert_eq!((lost_in_silence, stage.host.handle().counters().buffered), (0, 0));
    }
}

/// Records the most that the hub counts as buffered, at each message and at each end.
#[derive(Clone, Default)]
struct Gauge(Arc<AtomicUsize>);

impl<H: Handler> Middleware<H> for Gauge {
    fn message(
        &mut self,
        inner: &mut H,
        peer: &mut Peer,
        state: &mut H::State,
        message: Message,
    ) -> Result {
        self.0.fetch_max(peer.handle().counters().buffered, Relaxed);
        inner.message(peer, state, message)
    }

    fn closed(&mut self, inner: &mut H, peer: &mut Peer, state: H::State, end: &Closed) -> Result {
        inner.closed(peer, state, end)?;
        self.0.fetch_max(peer.handle().counters().buffered, Relaxed);
        Ok(())
    }
}

#[test]
fn a_peer_that_talks_on_after_our_close_stays_within_the_budget() {
    const LIMIT: usize = 1_200_000;
    let outcomes = [(10_000, 60), (1000, 900), (10_000, 300), (1000, 3000)].map(|(len, count)| {
        let (mut stage, gauge) = (Stage::new(Settings::new(), relay), Gauge::default());
        let tasks = Layered::new(gauge.clone(), Tasks::new(stage.runtime.handle().clone(), relay));
        let app = App::new().with_route(Route::new("/{mode}", tasks)).unwrap();
        stage.host = TestHost::new(app, Settings::new().with_max_buffered(LIMIT));
        let [mut slow, mut bob] = ["/slow", "/a"].map(|path| stage.connect(path));
        let handle = stage.host.handle();
        slow.set_stalled(true);
        handle.close(handle.clients()[0].id(), CloseCode::NORMAL, "").unwrap();
        numbered(count, len).iter().for_each(|text| slow.send(text));
        slow.set_stalled(false);
        stage.pass(HOUR);
        stage.settle();
        let mut relayed = received(&mut bob);
        (gauge.0.load(Relaxed), relayed.pop().unwrap(), relayed.len() == count)
    });
    assert!(outcomes.iter().all(|&(peak, ..)| peak <= LIMIT), "{outcomes:?}");
    // What fits is delivered, and a task that has lost messages does not see a clean end.
    let ends = outcomes.map(|(_, end, is_whole)| (end == "left 1000", is_whole));
    assert_eq!(ends, [(true, true), (true, true), (false, false), (false, false)]);
}

#[test]
fn tasks_that_wait_for_credit_are_woken_and_do_not_poll() {
    let (jam, polls) = (Jam::default(), Arc::new(AtomicUsize::new(0)));
    let count = polls.clone();
    let serve = move |applicant: Applicant| async move {
        let mut served = pin!(async {
            let peer = applicant.accept();
            peer.closed().await;
            Ok(peer.broadcast(Audience::everyone(), vec![0; 20_000]).await?)
        });
        let counted = poll_fn(|context| {
            count.fetch_add(1, Relaxed);
            served.as_mut().poll(context)
        });
        counted.await
    };
    let stage = Stage::new(Settings::new().with_backplane(jam.clone()), serve);
    let mut listener = stage.connect("/a");
    let begin = |_| stage.host.begin(&TestHost::request("/a"), &Config::new());
    let clients: Vec<_> = (0..50).map(begin).collect();
    stage.settle();
    jam.set(true);
    drop(clients);
    stage.settle();
    let before = polls.load(Relaxed);
    stage.settle();
    assert_eq!((polls.load(Relaxed), received(&mut listener).len()), (before, 0));
    jam.set(false);
    stage.settle();
    assert_eq!(received(&mut listener), ["20000"; 50]);
}

#[test]
fn an_overdraft_ends_when_credit_returns() {
    let jam = Jam { is_narrow: true, ..Jam::default() };
    let host = TestHost::new(Commands, Settings::new().with_backplane(jam.clone()));
    let [mut ann, mut bob] = [(); 2].map(|()| host.connect("/").unwrap());
    let read = || host.handle().counters().messages_received;
    // Ann has no input when credit returns, so nothing but that return can end her overdraft.
    let long: &str = format!("say r {:020000}", 0).leak();
    host.handle().notify(host.handle().clients()[0].id(), long).unwrap();
    host.run();
    jam.set(false);
    host.run();
    bob.send("say r congested again");
    ann.send("say r short");
    assert_eq!(read(), 2);
}

#[test]
fn a_task_that_broadcasts_from_closures_waits_for_credit() {
    let (jam, sent) = (Jam::default(), Arc::new(AtomicUsize::new(0)));
    let count = sent.clone();
    let serve = move |applicant: Applicant| async move {
        let peer = applicant.accept();
        peer.recv().await;
        for _ in 0..50 {
            peer.with(|peer| peer.broadcast(Audience::room("r"), vec![0; 10_000])).await??;
            count.fetch_add(1, Relaxed);
        }
        Ok(())
    };
    let stage = Stage::new(Settings::new().with_backplane(jam.clone()), serve);
    let mut client = stage.connect("/a");
    jam.set(true);
    client.send("go");
    stage.settle();
    assert!(sent.load(Relaxed) < 5, "{sent:?}");
    jam.set(false);
    stage.settle();
    assert_eq!(sent.load(Relaxed), 50);
}

#[test]
fn a_flush_waits_until_all_is_written_and_fails_if_the_connection_ends_first() {
    let (tell, flushes) = channel();
    let stage = Stage::new(Settings::new(), move |applicant: Applicant| async move {
        let peer = applicant.accept();
        while peer.recv().await.is_some() {
            peer.send(vec![0; 50_000]).await?;
            peer.send_to(peer.id(), vec![0; 50_000]).await?;
            tell.send(peer.flush().await)?;
        }
        Ok(())
    });
    let flushed = || {
        stage.settle();
        flushes.try_recv().ok()
    };
    let mut client = stage.connect("/a");
    client.set_stalled(true);
    client.send("go");
    assert_eq!(flushed(), None);
    client.set_stalled(false);
    assert_eq!((flushed(), received(&mut client).len()), (Some(Ok(())), 2));
    client.set_stalled(true);
    client.send("go");
    assert_eq!(flushed(), None);
    drop(client);
    assert_eq!(flushed(), Some(Err(SendError::NotOpen)));
}

#[test]
fn the_handle_finds_one_client_while_it_is_open() {
    let stage = Stage::new(Settings::new(), relay);
    let ([_ann, bob], handle) = (["/ann", "/bob"].map(|it| stage.connect(it)), stage.host.handle());
    let id = handle.members("r")[1];
    assert!(handle.client(id).unwrap().params().eq([("mode", "bob")]));
    drop(bob);
    stage.settle();
    assert!(handle.client(id).is_none());
}

#[test]
fn a_shutdown_waits_for_the_broadcasts_of_more_tasks_than_one_turn_serves() {
    let stage = Stage::new(Settings::new(), async |applicant: Applicant| {
        let peer = applicant.accept();
        sleep(HOUR).await;
        for _ in 0..100 {
            peer.send("own").await?;
            peer.broadcast(Audience::everyone(), "all").await?;
        }
        peer.closed().await;
        Ok(())
    });
    let mut clients = ["/a"; 6].map(|path| stage.connect(path));
    stage.runtime.block_on(async { sleep(2 * HOUR).await });
    let handle = stage.host.handle();
    handle.close(handle.clients()[0].id(), CloseCode::NORMAL, "").unwrap();
    handle.shutdown();
    assert_eq!(clients.each_mut().map(|client| received(client).len()), [700; 6]);
}

#[test]
fn a_restart_closes_behind_what_the_task_has_sent_and_lets_the_task_end() {
    let stage = Stage::new(Settings::new(), async |applicant: Applicant| {
        let peer = applicant.accept();
        peer.recv().await;
        peer.send("one").await?;
        peer.broadcast(Audience::everyone(), "two").await?;
        peer.closed().await;
        Ok(peer.broadcast(Audience::everyone(), "too late").await?)
    });
    let mut client = stage.connect("/a");
    client.send("go");
    stage.runtime.block_on(async { sleep(HOUR).await });
    stage.host.restart(Commands, Settings::new());
    assert_eq!(received(&mut client), ["one", "two"]);
    assert_eq!(code(&mut client), Some(1012));
    stage.settle();
    assert_eq!((stage.runtime.metrics().num_alive_tasks(), stage.faults()), (0, vec![]));
}

#[test]
fn keyed_messages_do_not_wait_for_a_stalled_reader() {
    let stage = Stage::new(Settings::new(), |applicant: Applicant| async move {
        let peer = applicant.accept();
        peer.recv().await;
        // So much is unsent that a message without a key would wait.
        peer.send("x".repeat(1 << 20)).await?;
        for value in numbered(300, 1000) {
            peer.send_keyed(1, &value).await?;
            peer.broadcast(Audience::everyone().keyed(2), format!("all {value}")).await?;
        }
        peer.closed().await;
        Ok(())
    });
    let mut client = stage.connect("/a");
    client.set_stalled(true);
    client.send("begin");
    stage.settle();
    assert_eq!(stage.host.handle().counters().messages_replaced, 2 * 299);
    client.set_stalled(false);
    let last = numbered(300, 1000).pop().unwrap();
    assert_eq!(received(&mut client)[1..], [last.clone(), format!("all {last}")]);
}

#[test]
fn a_message_without_a_key_does_not_wait_for_keyed_ones_to_run_out() {
    let stage = Stage::new(Settings::new(), |applicant: Applicant| async move {
        let peer = applicant.accept();
        peer.recv().await;
        for key in 0..50 {
            peer.send_keyed(key, "x".repeat(20_000)).await?;
        }
        peer.with(|_| ()).await?;
        peer.send("plain").await?;
        peer.send_keyed(49, "newer").await?;
        peer.closed().await;
        Ok(())
    });
    let mut client = stage.connect("/a");
    client.set_stalled(true);
    client.send("begin");
    stage.settle();
    client.set_stalled(false);
    assert_eq!(received(&mut client)[49..], ["newer", "plain"]);
}
