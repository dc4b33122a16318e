//! The bytes of a message, lent or owned.
#![allow(unsafe_code)]

use crate::engine::buffer::Buffer;
use crate::engine::buffer::owner::Owner;
use alloc::string::String;
use alloc::vec::Vec;
use bytes::Bytes;
use core::fmt;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;

/// Bytes that are lent from the host's input where possible, and owned otherwise.
///
/// Dereferences to `[u8]`. A clone never copies the bytes.
#[derive(Clone)]
pub struct Payload<'a>(Raw, PhantomData<&'a [u8]>);

/// The bytes stand apart from their owner, so that reading them takes no branch and a lent payload
/// lives in two registers. It has no lifetime, so that dropping it keeps no borrow alive.
#[derive(Clone)]
struct Raw {
    bytes: NonNull<[u8]>,
    /// `None` if the bytes are lent.
    owner: Option<Owner>,
}

// SAFETY: it is a `&[u8]`, a `Vec<u8>` or a `Bytes`, each of which is `Send`.
unsafe impl Send for Raw {}
// SAFETY: each of those is `Sync` too.
unsafe impl Sync for Raw {}

impl Payload<'_> {
    #[inline(always)]
    fn owned((bytes, owner): (NonNull<[u8]>, Owner)) -> Self {
        Self(Raw { bytes, owner: Some(owner) }, PhantomData)
    }

    #[inline]
    pub(super) fn pooled(buffer: Buffer) -> Self {
        Self::owned(Owner::of_buffer(buffer))
    }

    #[inline(always)]
    pub(super) fn copy_of(bytes: &[u8]) -> Self {
        Self::owned(Owner::copy_of(bytes))
    }

    /// A clone that outlives the input, if making one copies nothing.
    #[inline]
    pub(super) fn as_owned(&self) -> Option<Payload<'static>> {
        self.0.owner.is_some().then(|| Payload(self.0.clone(), PhantomData))
    }

    /// A form that outlives the input and can cross threads. Copies only if the bytes are lent.
    #[inline]
    pub fn into_owned(self) -> Payload<'static> {
        match self.0.owner {
            None => Payload::copy_of(&self),
            Some(_) => Payload(self.0, PhantomData),
        }
    }

    pub(super) fn heap_size(&self) -> usize {
        self.0.owner.as_ref().map_or(0, Owner::heap_size)
    }

    /// The same bytes as `Bytes`. Copies only if they are lent.
    pub fn into_bytes(self) -> Bytes {
        match self.0.owner.as_ref().map(Owner::as_shared) {
            None => Bytes::copy_from_slice(&self),
            Some(None) => Bytes::from_owner(self.into_owned()),
            Some(Some(bytes)) => bytes.clone(),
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
        Self(Raw { bytes: bytes.into(), owner: None }, PhantomData)
    }
}

impl From<Vec<u8>> for Payload<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::pooled(Buffer::from_vec(bytes))
    }
}

impl From<Bytes> for Payload<'_> {
    fn from(bytes: Bytes) -> Self {
        Self::owned(Owner::of_bytes(bytes))
    }
}

/// A [`Payload`] that is known to be UTF-8, so that sending it on needs no second check.
///
/// Dereferences to `str`.
#[derive(Clone)]
pub struct Text<'a>(Payload<'a>);

impl<'a> Text<'a> {
    /// # Safety
    /// `payload` must be UTF-8.
    #[inline]
    pub(super) unsafe fn from_utf8_unchecked(payload: Payload<'a>) -> Self {
        debug_assert!(str::from_utf8(&payload).is_ok());
        Self(payload)
    }

    /// Borrows `text`. Unlike `Text::from`, it can be called in a constant.
    pub const fn borrowed(text: &'a str) -> Self {
        Self(Payload(Raw { bytes: NonNull::from_ref(text.as_bytes()), owner: None }, PhantomData))
    }

    /// Checks that `payload` is UTF-8.
    pub(super) fn checked(payload: Payload<'a>) -> Result<Self, core::str::Utf8Error> {
        str::from_utf8(&payload)?;
        Ok(Self(payload))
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

    pub(super) fn as_payload(&self) -> &Payload<'a> {
        &self.0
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
        Self::borrowed(text)
    }
}

impl From<String> for Text<'_> {
    fn from(text: String) -> Self {
        Self(text.into_bytes().into())
    }
}
