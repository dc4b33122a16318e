//! The keelws engine as a C library. cbindgen makes `include/keelws.h` of these files, in the order
//! of the modules below, so their doc comments are written for a C programmer.
//!
//! Each exported function checks its arguments with `boundary`, before it changes anything, and
//! then calls the engine's public API. A `keelws_conn` is a `Connection`, its `SendQueue` and the
//! latest event.
#![allow(non_camel_case_types, reason = "types have the names that they have in C")]
#![allow(clippy::missing_safety_doc, reason = "the top of the header has the one contract")]

mod boundary;
mod result;

mod config;
mod connection;
mod event;
mod header;
mod opening;
mod receive;
mod send;
mod suspend;
mod transport;

use std::ffi::c_char;

/// The library's version, such as "0.1.0".
///
/// Ownership: the string is static, and ends in a zero. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn keelws_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Frees those of this thread's spare buffers that went unused since the previous call, and says
/// whether any are left. A thread keeps at most 16 MiB of them, until it ends. To get that back in
/// quiet times, call this about once a second until it returns false.
///
/// Ownership: no event or output is affected. Threads: any; it acts on the caller's.
#[unsafe(no_mangle)]
pub extern "C" fn keelws_trim_pool() -> bool {
    std::panic::catch_unwind(keelws::trim_pool).unwrap_or(false)
}
