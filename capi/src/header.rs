//! HTTP headers, on their way in and out.

use crate::boundary::{Outcome, array, bytes, text};
use std::ffi::c_char;

/// One line of an HTTP head. The value is bytes, which need not be UTF-8.
#[repr(C)]
pub struct keelws_header {
    pub name: *const c_char,
    pub name_len: usize,
    pub value: *const c_char,
    pub value_len: usize,
}

impl keelws_header {
    pub(crate) fn lend((name, value): (&str, &[u8])) -> Self {
        Self {
            name: name.as_ptr().cast(),
            name_len: name.len(),
            value: value.as_ptr().cast(),
            value_len: value.len(),
        }
    }
}

/// The names and values in a C array.
pub(crate) unsafe fn header_list<'a>(
    headers: *const keelws_header,
    count: usize,
) -> Outcome<Vec<(&'a str, &'a [u8])>> {
    // SAFETY: the contract, which covers the pointers in each header too.
    unsafe {
        let pair = |it: &keelws_header| {
            Ok((text(it.name, it.name_len)?, bytes(it.value.cast(), it.value_len)?))
        };
        array(headers, count)?.iter().map(pair).collect()
    }
}
