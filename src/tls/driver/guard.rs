//! Keeps a panic inside rustls from ending the thread that serves other connections.
//!
//! rustls calls the application's code: its certificate resolver, verifier, session store, key log
//! and crypto provider. So every call into rustls that may reach such code goes through [`guarded`].

use rustls::Error;
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `step`, and turns a panic into an error. The session may then be in any state, so after an
/// error the caller must neither encrypt nor decrypt with it.
#[inline]
pub(super) fn guarded<T>(step: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|panic| Err(report(panic)))
}

#[cold]
fn report(panic: Box<dyn Any + Send>) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    let message = format!("a panic in the TLS session: {text}");
    log::error!("{}", message.escape_debug());
    // The value of a panic is the application's too, and dropping that value may panic again.
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(panic))) {
        std::mem::forget(second);
    }
    Error::General(message)
}
