//! Ctrl-C, and the signals with which a supervisor stops or reloads a program.

use keelws::hub::Result;

/// Takes over SIGHUP, which then no longer ends the process.
#[cfg(unix)]
pub fn on_hangup(reload: impl Fn() + Send + 'static) -> Result {
    let mut signals = signal_hook::iterator::Signals::new([signal_hook::consts::SIGHUP])?;
    std::thread::spawn(move || signals.forever().for_each(|_| reload()));
    Ok(())
}

/// SIGHUP is left alone, so that `nohup` works.
#[cfg(unix)]
pub fn on_signal(stop: impl Fn() + Send + 'static) -> Result {
    use signal_hook::consts::{SIGINT, SIGTERM};
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
    std::thread::spawn(move || signals.forever().for_each(|_| stop()));
    Ok(())
}

#[cfg(not(unix))]
pub fn on_signal(stop: impl Fn() + Send + 'static) -> Result {
    Ok(ctrlc::set_handler(stop)?)
}
