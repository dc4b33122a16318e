//! An echo server that hands its live connection to a new process again and again, while a client
//! keeps sending. Unix only: `cargo run --example handoff --features blocking,deflate`.
//!
//! The socket travels as the successor's standard input, and the saved state in a file. Between
//! processes that are not parent and child, send the descriptor with `SCM_RIGHTS` instead.

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[cfg(unix)]
mod unix {
    use super::Result;
    use keelws::adapter::blocking;
    use keelws::handshake::{ClientRequest, Reply};
    use keelws::{Clock, CloseCode, Compression, Config, Connection, Event, Input, Transport};
    use std::collections::BTreeSet;
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::{AsFd, OwnedFd};
    use std::process::Command;

    const STATE: &str = "KEELWS_HANDOFF_STATE";
    /// How many messages a process echoes before it looks for a successor.
    const TERM: usize = 500;
    const MESSAGES: usize = 3000;

    fn config() -> Config {
        let compression = Compression::new().with_context_takeover(true).with_threshold(0);
        Config::new().with_compression(Some(compression))
    }

    fn serve(
        mut socket: TcpStream,
        mut connection: Connection,
        clock: Clock,
        arguments: &[&str],
    ) -> Result {
        let (mut buffer, mut output, mut echoed) = ([0; 1000], Vec::new(), 0);
        socket.set_read_timeout(config().idle_timeout())?;
        while connection.transport(&output) == Transport::Keep {
            // All that was read has been passed in, and all output written: nothing else to carry.
            // In the middle of a compressed message the answer is "not now", so it tries again.
            if echoed >= TERM
                && let Ok(saved) = connection.suspend(clock.now())
            {
                return hand_over(socket, &saved, arguments);
            }
            let len = socket.read(&mut buffer)?;
            if len == 0 {
                connection.receive_eof();
            }
            let (mut input, now) = (Input::new(&mut buffer[..len]), clock.now());
            while let Some(event) = connection.receive(&mut input, &mut output, now) {
                match event {
                    Event::Request(request) => {
                        connection.accept(&request, &Reply::new(), &mut output, now)?
                    }
                    Event::Message(keelws::Message::Text(text)) => {
                        connection.send(format!("{text} {}", std::process::id()), &mut output)?;
                        echoed += 1;
                    }
                    _ => {}
                }
            }
            socket.write_all(&std::mem::take(&mut output))?;
        }
        Ok(())
    }

    /// A real server would exit here. This one waits, so that a successor's failure is seen.
    fn hand_over(socket: TcpStream, saved: &[u8], arguments: &[&str]) -> Result {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(saved)?;
        let mut command = Command::new(std::env::current_exe()?);
        let mut successor =
            command.args(arguments).env(STATE, file.path()).stdin(OwnedFd::from(socket)).spawn()?;
        drop(command);
        if successor.wait()?.success() { Ok(()) } else { Err("the successor failed".into()) }
    }

    /// Returns how many processes answered, or `None` in a successor. A successor is this program
    /// with `arguments`.
    pub fn run(arguments: &'static [&str]) -> Result<Option<usize>> {
        let clock = Clock::start();
        if let Some(path) = std::env::var_os(STATE) {
            let socket = std::io::stdin().as_fd().try_clone_to_owned()?.into();
            let connection = Connection::resume(&std::fs::read(path)?, &config(), clock.now())?;
            return serve(socket, connection, clock, arguments).map(|()| None);
        }

        let listener = TcpListener::bind("127.0.0.1:0")?;
        let request = ClientRequest::new(&format!("ws://{}", listener.local_addr()?))?;
        let first = std::thread::spawn(move || {
            serve(
                listener.accept()?.0,
                Connection::server(&config(), clock.now()),
                clock,
                arguments,
            )
        });
        let mut socket = blocking::connect(&request, &config())?;
        let mut sender = socket.sender()?;
        let sending = std::thread::spawn(move || {
            (0..MESSAGES).try_for_each(|number| sender.send(format!("message {number}")))
        });

        let mut processes = BTreeSet::new();
        for number in 0..MESSAGES {
            let reply = socket.recv()?.ok_or("closed early")?;
            let (text, process) =
                reply.as_text().and_then(|it| it.rsplit_once(' ')).ok_or("a strange reply")?;
            assert_eq!(text, format!("message {number}"));
            processes.insert(process.to_owned());
        }
        sending.join().expect("the sender does not panic")?;
        socket.close(CloseCode::NORMAL, "")?;
        assert_eq!(socket.recv()?, None);
        first.join().expect("the server does not panic")?;
        println!("{MESSAGES} messages came back in order, from {} processes", processes.len());
        Ok(Some(processes.len()))
    }

    #[test]
    fn a_client_that_keeps_sending_loses_nothing() -> Result {
        let processes = run(&["--quiet", "a_client_that_keeps_sending_loses_nothing"])?;
        assert!(processes.is_none_or(|count| count > 1));
        Ok(())
    }
}

fn main() -> Result {
    cfg_select! {
        unix => unix::run(&[]).map(drop),
        _ => Err("this example needs Unix".into()),
    }
}
