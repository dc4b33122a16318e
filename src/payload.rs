//! The bytes of a message, lent or owned.
#![allow(unsafe_code)]

use crate::buffer::Buffer;
use alloc::string::String;
use alloc::vec::Vec;
use bytes::Bytes;
use core::fmt;
use core::ops::Deref;

/// Bytes that are lent from the host's input where possible, and owned otherwise.
///
/// Dereferences to `[u8]`.
pub struct Payload<'a>(Storage<'a>);

enum Storage<'a> {
    Lent(&'a [u8]),
    Pooled(Buffer),
    Shared(Bytes),
}

impl Payload<'_> {
    #[inline]
    pub(crate) fn pooled(buffer: Buffer) -> Self {
        Self(Storage::Pooled(buffer))
    }

    /// A form that outlives the input and can cross threads. Copies only if the bytes are lent.
    #[inline]
    pub fn into_owned(self) -> Payload<'static> {
        Payload(match self.0 {
            Storage::Lent(bytes) => Storage::Pooled(Buffer::copy_of(bytes)),
            Storage::Pooled(buffer) => Storage::Pooled(buffer),
            Storage::Shared(bytes) => Storage::Shared(bytes),
        })
    }

    /// A form that is also cheap to clone. Copies only if the bytes are lent.
    pub fn into_bytes(self) -> Bytes {
        match self.0 {
            Storage::Lent(bytes) => Bytes::copy_from_slice(bytes),
            Storage::Pooled(buffer) => Bytes::from_owner(buffer),
            Storage::Shared(bytes) => bytes,
        }
    }
}

impl Deref for Payload<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Storage::Lent(bytes) => bytes,
            Storage::Pooled(buffer) => buffer,
            Storage::Shared(bytes) => bytes,
        }
    }
}

impl Clone for Payload<'_> {
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Storage::Lent(bytes) => Storage::Lent(bytes),
            Storage::Pooled(buffer) => Storage::Shared(Bytes::copy_from_slice(buffer)),
            Storage::Shared(bytes) => Storage::Shared(bytes.clone()),
        })
    }
}

impl AsRef<[u8]> for Payload<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Payload<'_> {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Payload<'_> {}

impl fmt::Debug for Payload<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

impl<'a> From<&'a [u8]> for Payload<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Storage::Lent(bytes))
    }
}

impl From<Vec<u8>> for Payload<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::pooled(bytes.into())
    }
}

impl From<Bytes> for Payload<'_> {
    fn from(bytes: Bytes) -> Self {
        Self(Storage::Shared(bytes))
    }
}

/// A [`Payload`] that is known to be UTF-8, so that sending it on needs no second check.
///
/// Dereferences to `str`.
#[derive(Clone)]
pub struct Text<'a>(Payload<'a>);

impl<'a> Text<'a> {
    /// The caller has validated `payload`: `deref` relies on that.
    #[inline]
    pub(crate) fn validated(payload: Payload<'a>) -> Self {
        debug_assert!(str::from_utf8(&payload).is_ok());
        Self(payload)
    }

    /// The text as a string slice.
    #[inline]
    pub fn as_str(&self) -> &str {
        // SAFETY: every constructor takes a `str` or validated bytes, and nothing changes them.
        unsafe { str::from_utf8_unchecked(&self.0) }
    }

    /// A form that outlives the input and can cross threads. Copies only if the text is lent.
    #[inline]
    pub fn into_owned(self) -> Text<'static> {
        Text(self.0.into_owned())
    }

    /// The text's bytes.
    #[inline]
    pub fn into_payload(self) -> Payload<'a> {
        self.0
    }
}

impl Deref for Text<'_> {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl AsRef<str> for Text<'_> {
    fn as_ref(&self) -> &str {
        self
    }
}

impl<T: AsRef<str> + ?Sized> PartialEq<T> for Text<'_> {
    fn eq(&self, other: &T) -> bool {
        self.as_str() == other.as_ref()
    }
}

impl Eq for Text<'_> {}

impl fmt::Debug for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl<'a> From<&'a str> for Text<'a> {
    #[inline]
    fn from(text: &'a str) -> Self {
        Self(text.as_bytes().into())
    }
}

impl From<String> for Text<'_> {
    fn from(text: String) -> Self {
        Self(text.into_bytes().into())
    }
}
