//! The bytes of a message, lent or owned.
#![allow(unsafe_code)]

use crate::engine::buffer::{Buffer, Spare};
use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use bytes::Bytes;
use core::fmt;
use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};
use core::ops::Deref;
use core::ptr::NonNull;

/// Bytes that are lent from the host's input where possible, and owned otherwise.
///
/// Dereferences to `[u8]`.
pub struct Payload<'a>(Raw, PhantomData<&'a [u8]>);

/// The bytes stand apart from their owner, so that reading them takes no branch and a lent payload
/// lives in two registers. It has no lifetime, so that dropping it keeps no borrow alive.
struct Raw {
    bytes: NonNull<[u8]>,
    owner: ManuallyDrop<Owner>,
}

enum Owner {
    Lender,
    /// A [`Buffer`] that starts at `bytes`.
    Pool(Spare),
    Shared(Box<Bytes>),
}

// SAFETY: it is a `&[u8]`, a `Vec<u8>` or a `Bytes`, each of which is `Send`.
unsafe impl Send for Raw {}
// SAFETY: each of those is `Sync` too.
unsafe impl Sync for Raw {}

impl Payload<'_> {
    #[inline]
    fn new(bytes: NonNull<[u8]>, owner: Owner) -> Self {
        Self(Raw { bytes, owner: ManuallyDrop::new(owner) }, PhantomData)
    }

    #[inline]
    pub(crate) fn pooled(buffer: Buffer) -> Self {
        let (bytes, spare) = buffer.into_parts();
        Self::new(bytes, Owner::Pool(spare))
    }

    #[inline]
    fn into_parts(self) -> (NonNull<[u8]>, Owner) {
        let mut this = ManuallyDrop::new(self.0);
        (this.bytes, mem::replace(&mut this.owner, Owner::Lender))
    }

    /// A form that outlives the input and can cross threads. Copies only if the bytes are lent.
    #[inline]
    pub fn into_owned(self) -> Payload<'static> {
        if let Owner::Lender = *self.0.owner {
            return Payload::pooled(Buffer::copy_of(&self));
        }
        let (bytes, owner) = self.into_parts();
        Payload::new(bytes, owner)
    }

    /// A form that is also cheap to clone. Copies only if the bytes are lent.
    pub fn into_bytes(self) -> Bytes {
        match &*self.0.owner {
            Owner::Lender => Bytes::copy_from_slice(&self),
            Owner::Pool(_) => Bytes::from_owner(self.into_owned()),
            Owner::Shared(bytes) => Bytes::clone(bytes),
        }
    }
}

impl Drop for Raw {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn release(bytes: NonNull<[u8]>, owner: Owner) {
            if let Owner::Pool(spare) = owner {
                // SAFETY: the parts came from one `into_parts`, and only this payload had them.
                drop(unsafe { Buffer::from_parts(bytes, spare) });
            }
        }
        if !matches!(*self.owner, Owner::Lender) {
            // SAFETY: the owner is not used again.
            release(self.bytes, unsafe { ManuallyDrop::take(&mut self.owner) });
        }
    }
}

impl Deref for Payload<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the lender or the owner keeps the bytes, unchanged, for as long as `self` lives.
        unsafe { self.0.bytes.as_ref() }
    }
}

impl Clone for Payload<'_> {
    fn clone(&self) -> Self {
        match &*self.0.owner {
            Owner::Lender => Self::new(self.0.bytes, Owner::Lender),
            Owner::Pool(_) => Bytes::copy_from_slice(self).into(),
            Owner::Shared(bytes) => Bytes::clone(bytes).into(),
        }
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
        Self::new(bytes.into(), Owner::Lender)
    }
}

impl From<Vec<u8>> for Payload<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::pooled(bytes.into())
    }
}

impl From<Bytes> for Payload<'_> {
    fn from(bytes: Bytes) -> Self {
        let bytes = Box::new(bytes);
        Self::new(bytes[..].into(), Owner::Shared(bytes))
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
