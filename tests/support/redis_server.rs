//! A real `redis-server` on loopback.
#![allow(dead_code)]

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

/// Killed when dropped.
pub struct RedisServer {
    pub port: u16,
    pub child: Child,
    folder: tempfile::TempDir,
}

pub const PASSWORD: &str = "hunter2";

impl RedisServer {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self::start_on(port)
    }

    pub fn start_on(port: u16) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--requirepass", PASSWORD, "--port"]);
        command
            .arg(port.to_string())
            .args(["--unixsocket", "socket"])
            .current_dir(&folder)
            .stdout(Stdio::null());
        let server = Self { port, child: command.spawn().expect("redis-server on PATH"), folder };
        let listens = |_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        };
        assert!((0..3000).any(listens), "redis-server did not start");
        server
    }

    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port)
    }

    pub fn unix_url(&self) -> String {
        format!("unix://{}?pass={PASSWORD}", self.folder.path().join("socket").display())
    }

    pub fn run(&self, words: &[&str]) {
        redis::Cmd::new().arg(words).exec(&mut self.connection()).unwrap();
    }

    pub fn connection(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    pub fn subscribers(&self, channel: &str) -> usize {
        let mut command = redis::cmd("PUBSUB");
        command
            .arg("NUMSUB")
            .arg(channel)
            .query::<(String, usize)>(&mut self.connection())
            .unwrap()
            .1
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
