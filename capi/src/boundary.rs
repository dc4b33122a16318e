//! What every exported function does: turn C's arguments into Rust's, and stop panics.
//!
//! "The contract" in a safety comment is the one at the top of `keelws.h`: a pointer is NULL or
//! valid for its type and length, and what a call may change is not in use elsewhere.

use crate::result::keelws_result::{self, *};
use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice;

#[cfg(panic = "abort")]
compile_error!("the C library turns panics into errors, and needs them to unwind");

pub(crate) type Outcome<T = ()> = Result<T, keelws_result>;

/// Runs the body of an exported function.
#[inline(always)]
pub(crate) fn guard(body: impl FnOnce() -> Outcome) -> keelws_result {
    guard_or(body, || {})
}

/// Like [`guard`], and runs `recover` after a panic.
#[inline(always)]
pub(crate) fn guard_or(body: impl FnOnce() -> Outcome, recover: impl FnOnce()) -> keelws_result {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(outcome) => outcome.err().unwrap_or(KEELWS_OK),
        Err(_) => {
            _ = catch_unwind(AssertUnwindSafe(recover));
            KEELWS_ERR_INTERNAL
        }
    }
}

#[inline(always)]
pub(crate) fn required<T>(argument: Option<T>) -> Outcome<T> {
    argument.ok_or_else(|| misuse(KEELWS_ERR_NULL))
}

/// Marks a branch as rare. Otherwise each check halves the compiler's estimate of how often the
/// code behind it runs, and the engine is no longer inlined there.
#[inline(always)]
pub(crate) fn misuse(error: keelws_result) -> keelws_result {
    std::hint::cold_path();
    error
}

/// Where a call stores what it returns. C need not have initialized it.
#[inline(always)]
pub(crate) unsafe fn place<'a, T>(out: *mut T) -> Outcome<&'a mut MaybeUninit<T>> {
    // SAFETY: the contract.
    required(unsafe { out.cast::<MaybeUninit<T>>().as_mut() })
}

/// A pointer from which a slice can be made. No object is as long as the -1 of a failed `read`.
#[inline(always)]
fn start<T>(data: *const T, len: usize) -> Outcome<*const T> {
    if len > isize::MAX as usize / size_of::<T>() {
        Err(misuse(KEELWS_ERR_RANGE))
    } else if data.is_null() {
        std::hint::cold_path();
        if len == 0 { Ok(std::ptr::dangling()) } else { Err(KEELWS_ERR_NULL) }
    } else {
        Ok(data)
    }
}

#[inline(always)]
pub(crate) unsafe fn array<'a, T>(data: *const T, len: usize) -> Outcome<&'a [T]> {
    // SAFETY: the contract, and what `start` checks.
    Ok(unsafe { slice::from_raw_parts(start(data, len)?, len) })
}

#[inline(always)]
pub(crate) unsafe fn array_mut<'a, T>(data: *mut T, len: usize) -> Outcome<&'a mut [T]> {
    // SAFETY: the contract, and what `start` checks.
    Ok(unsafe { slice::from_raw_parts_mut(start(data, len)?.cast_mut(), len) })
}

#[inline(always)]
pub(crate) unsafe fn bytes<'a>(data: *const c_void, len: usize) -> Outcome<&'a [u8]> {
    // SAFETY: the contract.
    unsafe { array(data.cast(), len) }
}

pub(crate) unsafe fn text<'a>(data: *const c_char, len: usize) -> Outcome<&'a str> {
    // SAFETY: the contract.
    utf8(unsafe { array(data.cast(), len) }?)
}

/// Validates with the engine's kernels, which are faster than the standard library's.
#[inline]
pub(crate) fn utf8(bytes: &[u8]) -> Outcome<&str> {
    if keelws::frame::valid_utf8_prefix(bytes) != Some(bytes.len()) {
        return Err(KEELWS_ERR_UTF8);
    }
    // SAFETY: all of it is valid.
    Ok(unsafe { str::from_utf8_unchecked(bytes) })
}

/// The body of a constructor: stores a new object in `out`, for [`destroy`] to free.
pub(crate) unsafe fn create<T>(
    out: *mut *mut T,
    make: impl FnOnce() -> Outcome<T>,
) -> keelws_result {
    guard(|| {
        // SAFETY: the contract.
        unsafe { place(out) }?.write(Box::into_raw(Box::new(make()?)));
        Ok(())
    })
}

pub(crate) unsafe fn destroy<T>(object: *mut T) {
    if !object.is_null() {
        // SAFETY: by the contract it came from `create`, and is not used again.
        _ = catch_unwind(AssertUnwindSafe(|| drop(unsafe { Box::from_raw(object) })));
    }
}
