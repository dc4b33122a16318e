//! Ctrl-C, and the signal with which a supervisor stops a program.

use keelws::hub::Result;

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
