//! Input: bytes in, events out.

use crate::boundary::{Outcome, array_mut, place, required, text};
use crate::connection::{State, change, keelws_conn};
use crate::event::keelws_event;
use crate::result::keelws_result::{self, *};
use keelws::{Event, Input, Time};
use std::ffi::{c_char, c_int};
use std::mem;
use std::sync::Arc;

/// The bytes that you have read and the library has not taken yet.
#[repr(C)]
pub struct keelws_input {
    pub data: *mut u8,
    pub len: usize,
}

/// Takes bytes from the front of `input`, and moves it on, until there is an event. Call it until
/// it returns KEELWS_NONE: then all was taken, and the library keeps any unfinished frame. Every
/// event comes from here, whichever call caused it; `input` may be empty.
///
/// Ownership: the buffer stays yours, but what is taken is changed in place. `*event` and all that
/// it points to are lent until the next keelws_conn_receive on this connection. Its data may lie
/// in the buffer, so leave that alone for as long as you use the event. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_receive(
    conn: *mut keelws_conn,
    input: Option<&mut keelws_input>,
    now: u64,
    event: *mut *const keelws_event,
) -> keelws_result {
    // SAFETY: the contract. `view` is no part of `state`, and its last loan ends with this call.
    unsafe {
        change(
            conn,
            #[inline(always)]
            move |state| {
                let (input, event, view) =
                    (required(input)?, place(event)?, &raw mut (*conn).event);
                next_event(state, input, Time::from_millis(now), &mut *view)?;
                event.write(view);
                Ok(())
            },
        )
    }
}

#[inline(always)]
unsafe fn next_event(
    state: &mut State,
    input: &mut keelws_input,
    now: Time,
    view: &mut keelws_event,
) -> Outcome {
    // SAFETY: the contract.
    let bytes = unsafe { array_mut(input.data, input.len) }?;
    let mut rest = Input::new(bytes);
    if state.backing.is_some() {
        release(state, view);
    }
    let event = state.engine.receive(&mut rest, &mut state.output, now);
    let (start, taken) = (input.data, input.len - rest.remaining());
    *input = keelws_input { data: start.wrapping_add(taken), len: rest.remaining() };
    let is_lent = |data: &[u8]| data.as_ptr().addr().wrapping_sub(start.addr()) < taken;
    match event {
        Some(Event::Message(message)) if is_lent(message.as_bytes()) => {
            view.show(&message);
            // It owns nothing, which the compiler cannot see.
            mem::forget(message);
            Ok(())
        }
        Some(event) => keep(state, event, view),
        None => Err(KEELWS_NONE),
    }
}

#[cold]
#[inline(never)]
fn release(state: &mut State, view: &mut keelws_event) {
    (*view, state.backing) = (keelws_event::blank(), None);
}

/// Shows an event that needs storage of its own.
#[inline(never)]
fn keep(state: &mut State, event: Event<'_>, view: &mut keelws_event) -> Outcome {
    // SAFETY: only C reads what is lent, and by the contract only while the buffer is there.
    // Dropping a lent payload does not touch its bytes.
    let event = unsafe { mem::transmute::<Event<'_>, Event<'static>>(event) };
    let (shown, backing) = match event {
        Event::Request(request) => {
            keelws_event::of_request(Arc::clone(state.request.insert(request.into())))
        }
        event => {
            state.request = None;
            // The engine's other events need settings that C cannot make.
            keelws_event::of(event).ok_or(KEELWS_ERR_INTERNAL)?
        }
    };
    (*view, state.backing) = (shown, Some(backing));
    Ok(())
}

/// Takes all that is left of `input` without looking at it, for when you stop pulling events and
/// want the buffer back. Later calls of keelws_conn_receive go on from there.
///
/// Ownership: the bytes are copied. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_hold(
    conn: *mut keelws_conn,
    input: Option<&mut keelws_input>,
) -> keelws_result {
    // SAFETY: the contract.
    unsafe {
        change(conn, |state| {
            let input = required(input)?;
            state.engine.hold(Input::new(array_mut(input.data, input.len)?));
            *input = keelws_input { data: input.data.wrapping_add(input.len), len: 0 };
            Ok(())
        })
    }
}

/// Says that the peer will send no more bytes. Then call keelws_conn_receive.
///
/// Ownership: nothing is kept. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_receive_eof(conn: *mut keelws_conn) -> keelws_result {
    // SAFETY: the contract.
    unsafe {
        change(conn, |state| {
            state.engine.receive_eof();
            Ok(())
        })
    }
}

/// Says that the transport is broken. Then call keelws_conn_receive: if the connection had not
/// ended, it ends with 1006 and this reason.
///
/// Ownership: `reason` is copied. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_abort(
    conn: *mut keelws_conn,
    reason: *const c_char,
    reason_len: usize,
) -> keelws_result {
    // SAFETY: the contract.
    unsafe { change(conn, |state| text(reason, reason_len).map(|it| state.engine.abort(it))) }
}

/// With `streaming` not 0, messages arrive as KEELWS_EVENT_CHUNK while their bytes come in. A
/// change applies from the next message that begins.
///
/// Ownership: nothing is kept. Threads: exclusive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn keelws_conn_set_streaming(
    conn: *mut keelws_conn,
    streaming: c_int,
) -> keelws_result {
    // SAFETY: the contract.
    unsafe {
        change(conn, |state| {
            state.engine.set_streaming(streaming != 0);
            Ok(())
        })
    }
}
