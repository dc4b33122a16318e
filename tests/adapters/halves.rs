//! The halves of a tokio socket, the stream and sink idioms, and the way back to the stream.

use crate::tokio::{open, opened, rest};
use crate::wire::*;
use futures_util::stream::{self, poll_fn};
use futures_util::{FutureExt, SinkExt, StreamExt, TryStreamExt};
use keelws::adapter::{Error, Result};
use keelws::{CloseCode, Config, Message, SendError};
use std::future::ready;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

/// A stream that gives two messages with a pause between them.
fn channel() -> impl futures_util::Stream<Item = Message<'static>> {
    let (queue, mut messages) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        queue.send("a".into()).unwrap();
        sleep(Duration::from_secs(1)).await;
        queue.send(b"b".into()).unwrap();
    });
    poll_fn(move |cx| messages.poll_recv(cx))
}

#[tokio::test(start_paused = true)]
async fn a_spawned_task_sends_a_stream_and_flushes_when_that_pauses() {
    let ((mut raw, socket), start) = (opened(100), Instant::now());
    let (mut sender, _) = socket.split();
    tokio::spawn(async move {
        sender.send_stream(channel()).await?;
        sender.send_stream(channel().filter(|it| ready(!it.is_binary()))).await?;
        sender.send_stream(stream::iter(1..3).map(|number| number.to_string())).await?;
        channel().map(Ok).boxed().forward(sender).await
    });
    assert_eq!(raw.read_exact(&mut [0; 3]).await.unwrap(), 3);
    assert_eq!(start.elapsed(), Duration::ZERO);
    let expected = "82 01 62 81 01 61 81 01 31 81 01 32 81 01 61 82 01 62 88 02 03 e8";
    assert_eq!(rest(raw).await, frames(&hex(expected)));
}

#[tokio::test(start_paused = true)]
async fn a_spawned_task_relays_through_combinators_up_to_the_first_error() {
    let ((mut from, source), (to, mut target)) = (opened(100), opened(100));
    from.write_all(&masked_hex("81 01 61 82 01 62 81 01 63")).await.unwrap();
    drop(from);
    let relay = tokio::spawn(async move {
        let texts = source.try_filter(|it| ready(it.is_text()));
        target.try_send_stream(texts).await
    });
    assert!(matches!(relay.await.unwrap(), Err(Error::Closed(_))));
    assert_eq!(rest(to).await, frames(&hex("81 01 61 81 01 63 88 02 03 e9")));
}

#[tokio::test(start_paused = true)]
async fn a_spawned_task_uses_the_sink_of_the_futures_crate() {
    let (mut raw, socket) = opened(100);
    raw.write_all(&masked(0x81, b"c")).await.unwrap();
    tokio::spawn(async move {
        let (mut sink, stream) = StreamExt::split(socket);
        sink.send(Message::text("a")).await?;
        sink.send_all(&mut stream::iter([Ok(Message::text("b"))])).await?;
        stream.take(1).forward(sink).await
    });
    assert_eq!(rest(raw).await, frames(&hex("81 01 61 81 01 62 81 01 63 88 02 03 e8")));
}

#[tokio::test(start_paused = true)]
async fn clones_of_a_sender_wait_together_and_keep_their_order() {
    let ((raw, stream), start) = (duplex(64), Instant::now());
    let (sender, _) = open(stream, &Config::new().with_max_send_queue(10)).split();
    for id in 0..6 {
        let mut sender = sender.clone();
        tokio::spawn(async move {
            for number in 0..50 {
                let message = [id, number].repeat(40);
                match id % 3 {
                    0 => sender.send(message).await.unwrap(),
                    1 => SinkExt::send(&mut sender, message.into()).await.unwrap(),
                    _ => sender.send_stream(stream::iter([message])).await.unwrap(),
                }
            }
        });
    }
    drop(sender);
    let frames = rest(raw).await;
    for id in 0..6 {
        let own = frames.iter().filter(|(first, payload)| (*first, payload[0]) == (0x82, id));
        assert!(own.map(|(_, payload)| payload[1]).eq(0..50));
    }
    assert_eq!(start.elapsed(), Duration::ZERO, "a task was woken only by a timer");
}

#[tokio::test(start_paused = true)]
async fn a_clone_that_gives_up_leaves_the_others_their_wake_up() {
    let ((mut raw, socket), start) = (opened(10), Instant::now());
    let (mut first, _) = socket.split();
    let mut second = first.clone();
    let waiting = tokio::spawn(async move { first.send(&[0; 98]).await });
    tokio::task::yield_now().await;
    assert!(second.flush().now_or_never().is_none());
    drop(second);
    raw.read_exact(&mut [0; 100]).await.unwrap();
    waiting.await.unwrap().unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn room_that_a_sink_was_promised_stays_when_a_clone_fills_the_queue() -> Result {
    let (raw, stream) = duplex(1000);
    let (mut first, _) = open(stream, &Config::new().with_max_send_queue(1)).split();
    let mut second = first.clone();
    std::future::poll_fn(|cx| first.poll_ready_unpin(cx)).await?;
    second.feed("a").await?;
    first.start_send_unpin("b".into())?;
    drop((first, second));
    assert_eq!(rest(raw).await, frames(&hex("81 01 61 81 01 62 88 02 03 e9")));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_clone_cannot_add_to_the_chunks_of_another() -> Result {
    let (raw, socket) = opened(100);
    let (mut first, _) = socket.split();
    let mut second = first.clone();
    first.send_chunk("a", false).await?;
    assert!(matches!(second.send_chunk("x", true).await, Err(Error::Send(SendError::MidMessage))));
    second.pong(b"p").await?;
    first.send_chunk("b", true).await?;
    second.send_chunk("c", true).await?;
    drop((first, second));
    assert_eq!(rest(raw).await, frames(&hex("01 01 61 8a 01 70 80 01 62 81 01 63 88 02 03 e9")));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn only_the_last_halves_of_one_connection_reunite() {
    let ((raw, socket), (_, other)) = (opened(100), opened(100));
    let ((sender, receiver), (stranger, _other)) = (socket.split(), other.split());
    let (_, receiver) = stranger.reunite(receiver).unwrap_err();
    let (clone, receiver) = sender.clone().reunite(receiver).unwrap_err();
    drop(sender);
    clone.reunite(receiver).unwrap().close(CloseCode::NORMAL, "").await.unwrap();
    assert_eq!(rest(raw).await, frames(&hex("88 02 03 e8")));
}

#[tokio::test(start_paused = true)]
async fn the_stream_comes_back_only_when_nothing_is_lost() {
    let (mut raw, mut socket) = opened(100);
    socket.feed("a").await.unwrap();
    let mut socket = socket.into_inner().unwrap_err();
    let frame = masked(0x81, b"b");
    raw.write_all(&frame[..1]).await.unwrap();
    assert!(socket.recv().now_or_never().is_none());
    let mut socket = socket.into_inner().unwrap_err();
    raw.write_all(&[&frame[1..], b"raw"].concat()).await.unwrap();
    assert_eq!(socket.recv().await.unwrap(), Some("b".into()));
    let (stream, unread) = socket.into_inner().unwrap();
    assert_eq!(unread, "raw");
    drop(stream);
    assert_eq!(rest(raw).await, frames(&hex("81 01 61")));
}

#[tokio::test]
async fn closing_the_sink_sleeps_while_the_peer_does_not_read() {
    let (mut raw, mut socket) = opened(100);
    socket.feed(vec![0; 1000]).await.unwrap();
    let (mut closing, mut polls) = (SinkExt::<Message>::close(&mut socket), 0);
    let counted = std::future::poll_fn(|cx| {
        polls += 1;
        closing.poll_unpin(cx)
    });
    let reader = tokio::spawn(async move {
        raw.read_exact(&mut [0; 100]).await.unwrap();
        for _ in 0..1000 {
            tokio::task::yield_now().await;
        }
        raw.read_exact(&mut [0; 908]).await.unwrap();
    });
    counted.await.unwrap();
    reader.await.unwrap();
    assert!(polls < 50, "{polls}");
}

#[tokio::test]
async fn a_task_can_hold_a_reference_to_a_socket_across_a_wait() {
    use keelws::adapter::{blocking, tokio as ws};
    fn is_shared<T: Send + Sync>() {}
    is_shared::<(ws::WebSocket<ws::Socket>, ws::ByteStream<ws::Socket>)>();
    is_shared::<(ws::Sender<ws::Socket>, ws::Receiver<ws::Socket>)>();
    is_shared::<blocking::WebSocket<blocking::Socket>>();
    let (_raw, socket) = opened(100);
    let task = tokio::spawn(async move {
        let shared = &socket;
        tokio::task::yield_now().await;
        shared.closed().is_none()
    });
    assert!(task.await.unwrap());
}
