//! Ctrl-C, and the signals with which a supervisor stops or reloads a program.

use keelws::hub::Result;

/// Blocks SIGHUP in this thread and in those that it starts from now on. Unlike a handler, that
/// interrupts no system call, and keeps a SIGHUP that comes during the start for [`on_hangup`].
#[cfg(unix)]
pub fn hold_hangups() {
    mask_hangups(libc::SIG_BLOCK);
}

/// Lets SIGHUP reach this thread again.
#[cfg(unix)]
pub fn release_hangups() {
    mask_hangups(libc::SIG_UNBLOCK);
}

/// Calls `reload` for each SIGHUP, on the only thread that gets them.
#[cfg(unix)]
pub fn on_hangup(reload: impl Fn() + Send + 'static) -> Result {
    let mut signals = signal_hook::iterator::Signals::new([libc::SIGHUP])?;
    std::thread::spawn(move || {
        release_hangups();
        signals.forever().for_each(|_| reload());
    });
    Ok(())
}

#[cfg(unix)]
#[allow(unsafe_code)]
fn mask_hangups(how: libc::c_int) {
    let mut set = std::mem::MaybeUninit::uninit();
    // SAFETY: the first call initialises the set, and a null pointer declines the old mask.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), libc::SIGHUP);
        libc::pthread_sigmask(how, set.as_ptr(), std::ptr::null_mut());
    }
}

/// Calls `stop` for each SIGINT and SIGTERM.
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
