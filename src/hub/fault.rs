//! The application's errors and panics, and the guards that keep each to one connection.

use crate::SendError;
use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Any error of a handler.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// What a handler's methods return.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub(super) struct Failure {
    pub error: Contained<Error>,
    pub panicked: bool,
}

impl Failure {
    pub fn new(error: impl Into<Error>) -> Self {
        Self { error: Contained::new(error.into()), panicked: false }
    }

    /// A reply to a message that crossed our Close fails through nobody's fault.
    pub fn is_harmless(&self) -> bool {
        self.error.downcast_ref() == Some(&SendError::NotOpen)
    }

    #[cold]
    fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        let failure = Self { error: Contained::new(text.into()), panicked: true };
        // A payload is the application's too, and dropping it may raise another.
        if let Err(another) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            std::mem::forget(another);
        }
        failure
    }
}

/// Runs the application's code.
#[inline(always)]
pub(super) fn guarded<T>(call: impl FnOnce() -> Result<T>) -> Result<T, Failure> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(outcome) => outcome.map_err(Failure::new),
        Err(payload) => Err(Failure::from_panic(payload)),
    }
}

/// Drops a value of the application's.
pub(super) fn dispose<T>(value: T) -> Result<(), Failure> {
    catch_unwind(AssertUnwindSafe(|| drop(value))).map_err(Failure::from_panic)
}

/// Runs code of the application's that belongs to no connection. Only the panic hook hears of a
/// panic in it.
#[inline]
pub(super) fn contain(call: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(call)).map_err(Failure::from_panic);
}

/// A value of the application's that can be dropped anywhere, as its `Drop` is [contained](contain).
#[derive(Debug)]
pub(super) struct Contained<T>(Option<T>);

impl<T> Contained<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub fn into_inner(mut self) -> T {
        self.0.take().expect("a value until it is dropped")
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("a value until it is dropped")
    }
}

impl<T> DerefMut for Contained<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("a value until it is dropped")
    }
}

impl<T> Drop for Contained<T> {
    fn drop(&mut self) {
        let value = self.0.take();
        contain(|| drop(value));
    }
}
