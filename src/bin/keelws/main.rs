//! The `keelws` command, on the library's public API alone.

// These macros panic if the stream is closed. `stdio` has what to use instead.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod args;
mod connect;
mod handlers;
mod metrics;
mod place;
mod serve;
mod signals;
mod stdio;
#[cfg(unix)]
mod systemd;

use args::{Cli, Command};
use clap::Parser;
use keelws::app::{App, Route};
use keelws::handshake::Origins;
use keelws::hub::Result;
use std::process::ExitCode;

fn main() -> ExitCode {
    #[cfg(unix)]
    signals::hold_hangups();
    let command = Cli::parse().command;
    #[cfg(unix)]
    if matches!(command, Command::Connect(_)) {
        // A client should end with its terminal.
        signals::release_hangups();
    }
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info")).init();
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            stdio::say(error);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result {
    match command {
        Command::Echo(args) => {
            serve::run(&args, args.settings(Origins::any())?, "/", handlers::Echo)
        }
        Command::Relay(mut args) => {
            let settings = args.settings()?;
            let app = App::new()
                .with_http(handlers::health)
                .with_route(Route::new("/rooms/{room}", handlers::Relay::new(args.latest)))?;
            serve::run(&args.serve, settings, "/rooms/{room}", app)
        }
        Command::Connect(args) => connect::run(&args),
    }
}
