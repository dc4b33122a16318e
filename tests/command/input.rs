//! What the command reads: text as other programs save it, and files that are pipes.

use crate::certificates::Certificates;
use crate::process::{Process, keelws, run};
use crate::running::eventually;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

const WIDE: [&str; 4] = ["UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"];

fn encode(text: &str, name: &str) -> Vec<u8> {
    match name {
        "UTF-16LE" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "UTF-16BE" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        "UTF-32LE" => text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
        "UTF-32BE" => text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        _ => text.into(),
    }
}

#[test]
fn a_byte_order_mark_is_dropped_and_its_encoding_decoded() {
    let (_server, address) = Process::serve("echo");
    let connect = |input: &[u8]| run(&mut keelws(&format!("connect ws://{address}")), input);
    // The code unit of 上 holds the byte of a line end.
    let text = "上 é 😀\r\n\n\u{feff}x\n".repeat(500) + "last";
    for name in WIDE.into_iter().chain(["UTF-8"]) {
        let printed = connect(&encode(&format!("\u{feff}{text}"), name)).unwrap();
        assert!(printed == (text.replace('\r', "") + "\n").as_bytes(), "{name}");
    }
    assert_eq!(connect(b"\xff\xfe").unwrap(), b"");
    for damaged in [&b"\xff\xfea\0\n\0b"[..], b"\xff\xfea\0\n\0\x00\xd8b\0"] {
        assert!(connect(damaged).unwrap_err().contains("line 2 is not valid UTF-16LE"));
    }
}

#[test]
fn wide_text_without_a_mark_is_refused_by_name_and_binary_lines_are_not() {
    let (_server, address) = Process::serve("echo");
    let connect = |input: &[u8]| run(&mut keelws(&format!("connect ws://{address}")), input);
    for (name, text) in WIDE.into_iter().zip(["привет\n", "hi", "中文\r\n", "{}\n"]) {
        let error = connect(&encode(text, name)).unwrap_err();
        assert!(error.contains(&format!("{name} without a byte-order mark")), "{error}");
    }
    for line in [&b"\xff\xfe\n"[..], b"SEND\0\n", b"a\0\n", b"\0\x01\x02\x03\xff\n"] {
        assert_eq!(connect(line).unwrap(), line);
    }
}

#[test]
fn lines_of_bytes_that_could_be_wide_text_go_as_they_are() {
    let (_server, address) = Process::serve("echo");
    let connect = || keelws(&format!("connect ws://{address}"));
    // These are fields between zero bytes, MessagePack that ends with 0, and invalid UTF-8.
    for lines in [&b"a\0b\0c\n"[..], b"\x81\xa2ab\0\n", b"\xff\xfe\xfd\n", b"\xff\xfe\nab\n"] {
        assert_eq!(run(&mut connect(), lines).unwrap(), lines);
    }
    // Each of these Gurmukhi letters ends with the byte of a line end.
    assert_eq!(run(&mut connect(), &encode("\u{feff}ਸਤ", "UTF-16LE")).unwrap(), "ਸਤ\n".as_bytes());

    // A program that waits for the answer sends nothing more that could settle the doubt.
    let ((input, mut typed), (mut output, printed)) =
        (std::io::pipe().unwrap(), std::io::pipe().unwrap());
    let client = Process::start(connect().stdin(input).stdout(printed));
    typed.write_all(b"a\0b\0\n").unwrap();
    eventually(|| client.log().contains("may be UTF-16LE"));
    let mut answer = [0; 5];
    std::io::Read::read_exact(&mut output, &mut answer).unwrap();
    assert_eq!(&answer, b"a\0b\0\n");
}

#[test]
fn the_encoding_is_found_in_input_that_comes_a_byte_at_a_time() {
    let (_server, address) = Process::serve("echo");
    for (text, expected) in [("\u{feff}hi\n", "hi\n"), ("hi\n", "")] {
        let ((input, mut typed), (output, printed)) =
            (std::io::pipe().unwrap(), std::io::pipe().unwrap());
        let connect = format!("connect ws://{address} --verbose");
        let mut client = Process::start(keelws(&connect).stdin(input).stdout(printed));
        eventually(|| client.log().contains("< pong"));
        for byte in encode(text, "UTF-16LE") {
            typed.write_all(&[byte]).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        drop(typed);
        assert_eq!(client.wait().success(), !expected.is_empty());
        assert_eq!(std::io::read_to_string(output).unwrap(), expected);
    }
}

pub fn make_fifo(path: PathBuf) -> PathBuf {
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    path
}

/// Makes `NAME.pipe`, which gives the file's content once. A second reader waits for ever.
fn pipe_once(files: &Certificates, name: &str) {
    let content = std::fs::read(files.path(&format!("{name}.pem"))).unwrap();
    let path = files.path(&format!("{name}.pipe"));
    let _ = std::fs::remove_file(&path);
    let path = make_fifo(path);
    std::thread::spawn(move || std::fs::write(path, content));
}

#[test]
fn a_pipe_serves_all_listeners_threads_and_reconnections() {
    let files = Certificates::new();
    let pipes = || ["ca", "chain", "key"].map(|name| pipe_once(&files, name));
    let serve = |address: &str| {
        pipes();
        let tls = "--tls-cert chain.pipe --tls-key key.pipe --tls-client-ca ca.pipe";
        let flags = format!("--listen {address} --listen unix:socket --threads 2 --handover next");
        Process::listening(keelws(&format!("echo {tls} {flags}")).current_dir(files.path("")))
    };
    let (_old, address) = serve("127.0.0.1:0");
    pipes();
    // A proxy's settings come from --ca too, whether or not the environment names one.
    let flags = "--ca ca.pipe --cert chain.pipe --key key.pipe --proxy env --reconnect --verbose";
    let mut connect = keelws(&format!("connect wss://{address} {flags}"));
    connect.env("no_proxy", "*").stdin(Stdio::piped()).current_dir(files.path(""));
    let client = Process::start(&mut connect);
    eventually(|| client.log().contains("< HTTP 101"));
    let _new = serve(&address.to_string());
    eventually(|| client.log().matches("< HTTP 101").count() == 2);

    let shared =
        "--tls-cert chain.pem --tls-key key.pem --tls-client-ca ca.pipe --redis-ca ca.pipe";
    let mut relay = keelws(&format!("relay --redis rediss://{address} {shared}"));
    assert!(run(relay.current_dir(files.path("")), b"").unwrap_err().contains("a pipe cannot"));
}
