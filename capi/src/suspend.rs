//! Saving a connection as bytes, and restoring it.

use crate::boundary::{array_mut, bytes, create, place, required};
use crate::config::keelws_config;
use crate::connection::{inspect, keelws_conn};
use crate::result::keelws_result::{self, *};
use keelws::{Connection, Output, SendQueue, Time};
use std::ffi::c_void;
use std::mem::MaybeUninit;

/// Saves a connection into `buffer`, for this process or another, and stores the size in `*len`.
/// With too small a `capacity`, such as 0, it stores only the size and returns KEELWS_ERR_BUFFER.
/// No output may be waiting: write it, or take it out with keelws_conn_output and
/// keelws_conn_wrote and give it to keelws_conn_new_resumed. The saved bytes hold parts of
/// messages in the clear.
///
/// Ownership: the buffer stays yours, and the connection is unchanged. Threads: shared.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_suspend(
    conn: *const keelws_conn,
    now: u64,
    buffer: *mut c_void,
    capacity: usize,
    len: *mut usize,
) -> keelws_result {
    // SAFETY: the contract.
    unsafe {
        inspect(conn, |state| {
            let (buffer, len) =
                (array_mut(buffer.cast::<MaybeUninit<u8>>(), capacity)?, place(len)?);
            let saved = state.engine.suspend(Time::from_millis(now))?;
            if !state.output.is_empty() {
                return Err(KEELWS_ERR_UNSENT);
            }
            len.write(saved.len());
            buffer.get_mut(..saved.len()).ok_or(KEELWS_ERR_BUFFER)?.write_copy_of_slice(&saved);
            Ok(())
        })
    }
}

/// Restores a saved connection, with `unsent` as its output. Limits come from `config`, and timers
/// go on from where they stood, on the clock of `now`. Call keelws_conn_receive before waiting for
/// input, as some may have been held.
///
/// Ownership: `*conn` is yours, until keelws_conn_free; the rest is copied. Threads: shared.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_new_resumed(
    config: Option<&keelws_config>,
    saved: *const c_void,
    saved_len: usize,
    unsent: *const c_void,
    unsent_len: usize,
    now: u64,
    conn: *mut *mut keelws_conn,
) -> keelws_result {
    // SAFETY: the contract.
    unsafe {
        create(conn, || {
            let (config, saved) = (required(config)?.engine(), bytes(saved, saved_len)?);
            let mut output = SendQueue::new();
            if unsent_len > 0 {
                output.lend(&[], bytes(unsent, unsent_len)?);
            }
            let engine = Connection::resume(saved, config, Time::from_millis(now))?;
            Ok(keelws_conn::resumed(engine, output))
        })
    }
}
