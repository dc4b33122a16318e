//! `tests/interop/install` fetches the Python and Node packages that these tests use.

use crate::process::{Process, keelws, run};
use std::path::{Path, PathBuf};
use std::process::Command;

fn root() -> &'static Path {
    env!("CARGO_MANIFEST_DIR").as_ref()
}

fn packages() -> PathBuf {
    root().join("target/interop")
}

fn python() -> Command {
    let mut command = Command::new(packages().join("venv/bin/python"));
    command.arg(root().join("tests/interop/peer.py"));
    command
}

fn node(script: &str) -> Command {
    let mut command = Command::new("node");
    command
        .arg(root().join("tests/interop").join(script))
        .env("NODE_PATH", packages().join("node_modules"));
    command
}

fn as_client(mut peer: Command) {
    let (_server, address) = Process::serve("echo --protocol chat.v1 --max-message 2MiB");
    assert_eq!(run(peer.args(["client", &format!("ws://{address}/")]), b"").unwrap(), b"ok\n");
}

fn as_server(mut peer: Command) {
    let (_server, address) = Process::listening(peer.arg("server"));
    let mut connect =
        keelws(&format!("connect ws://{address}/ --protocol other --protocol chat.v1"));
    let lines =
        [&b"hello\n\n\xff\xfe\n"[..], "é世🌍".repeat(100_000).as_bytes(), b"\n"].concat().repeat(2);
    assert!(
        run(&mut connect, &lines).unwrap()
            == [&b"chat.v1 permessage-deflate\n"[..], &lines].concat()
    );
    assert!(run(&mut connect, b"close\n").unwrap_err().contains("4002: as asked"));
}

#[test]
#[ignore = "needs Python websockets"]
fn python_websockets_as_client() {
    as_client(python());
}

#[test]
#[ignore = "needs Python websockets"]
fn python_websockets_as_server() {
    as_server(python());
}

#[test]
#[ignore = "needs Node ws"]
fn node_ws_as_client() {
    as_client(node("peer.cjs"));
}

#[test]
#[ignore = "needs Node ws"]
fn node_ws_as_server() {
    as_server(node("peer.cjs"));
}

fn in_chromium(example: &str) {
    let mut build = Command::new(env!("CARGO"));
    assert!(
        build
            .args(["build", "--quiet", "--all-features", "--example", example])
            .status()
            .unwrap()
            .success()
    );
    let program = Path::new(crate::process::KEELWS).with_file_name("examples").join(example);
    let profile = tempfile::tempdir().unwrap();
    // The chat is restarted when the browser's script makes this file, and goes on when it is gone.
    let (wish, handover) = (profile.path().join("restart"), profile.path().join("handover"));
    let mut command = Command::new(program);
    command.arg("127.0.0.1:0").args((example == "chat").then_some(handover));
    let (mut server, address) = Process::listening(&mut command);
    let mut browser = node("browser.cjs");
    browser.args([example, &format!("http://{address}/")]).arg(profile.path());
    let browser = std::thread::spawn(move || run(&mut browser, b""));
    crate::running::eventually(|| wish.exists() || browser.is_finished());
    let _successor = wish.exists().then(|| {
        let successor = Process::listening(&mut command);
        assert!(server.wait().success());
        std::fs::remove_file(&wish).unwrap();
        successor
    });
    assert_eq!(browser.join().unwrap().unwrap(), b"ok\n");
}

#[test]
#[ignore = "needs chromium and Node"]
fn chromium_uses_the_chat_example_through_a_restart() {
    in_chromium("chat");
}

#[test]
#[ignore = "needs chromium and Node"]
fn chromium_uses_the_rooms_on_axum() {
    in_chromium("axum_rooms");
}
