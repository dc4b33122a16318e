//! Owned messages, with control frames among them.

use crate::Text;
use axum_core::Error;
use bytes::Bytes;
use std::str::Utf8Error;
use std::{fmt, ops::Deref};

/// What a [`WebSocket`](super::WebSocket) sends and receives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// UTF-8 text.
    Text(Utf8Bytes),
    /// Any bytes.
    Binary(Bytes),
    /// A ping of up to 125 bytes. One that is received is answered without the application's help.
    Ping(Bytes),
    /// A pong of up to 125 bytes.
    Pong(Bytes),
    /// A Close, which has a frame if it has a code.
    Close(Option<CloseFrame>),
}

/// Why a connection is closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloseFrame {
    /// One of [`close_code`](super::close_code), or a number from 3000 to 4999.
    pub code: CloseCode,
    /// Text for people. It is cut to 123 bytes when sent.
    pub reason: Utf8Bytes,
}

/// The number in a Close.
pub type CloseCode = u16;

/// Owned text whose clones share their bytes. Dereferences to `str`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Utf8Bytes(pub(super) Text<'static>);

impl Message {
    /// A text message.
    pub fn text<S: Into<Utf8Bytes>>(text: S) -> Self {
        Self::Text(text.into())
    }

    /// A binary message.
    pub fn binary<B: Into<Bytes>>(bytes: B) -> Self {
        Self::Binary(bytes.into())
    }

    /// The payload, or the reason of a Close.
    pub fn into_data(self) -> Bytes {
        self.into_content().into_bytes()
    }

    /// The same as text, if it is UTF-8.
    pub fn into_text(self) -> Result<Utf8Bytes, Error> {
        self.into_content().into_text().map(Utf8Bytes).map_err(Error::new)
    }

    /// Like [`into_text`](Self::into_text), by reference.
    pub fn to_text(&self) -> Result<&str, Error> {
        match self {
            Self::Text(text) => Ok(text),
            Self::Close(frame) => Ok(frame.as_ref().map_or("", |frame| &frame.reason)),
            Self::Binary(bytes) | Self::Ping(bytes) | Self::Pong(bytes) => {
                str::from_utf8(bytes).map_err(Error::new)
            }
        }
    }

    fn into_content(self) -> crate::Message<'static> {
        match self {
            Self::Text(text) => text.0.into(),
            Self::Close(frame) => frame.map_or("".into(), |frame| frame.reason.0.into()),
            Self::Binary(bytes) | Self::Ping(bytes) | Self::Pong(bytes) => bytes.into(),
        }
    }
}

impl Utf8Bytes {
    /// Text that is not copied.
    pub const fn from_static(text: &'static str) -> Self {
        Self(Text::borrowed(text))
    }

    /// The text as a string slice.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

macro_rules! convert {
    ($($source:ty => $target:ty: |$value:ident| $result:expr;)*) => {$(
        impl From<$source> for $target {
            fn from($value: $source) -> Self {
                $result
            }
        }
    )*};
}

convert! {
    &str => Utf8Bytes: |text| Self(Text::from(text).into_owned());
    &String => Utf8Bytes: |text| text.as_str().into();
    String => Utf8Bytes: |text| Self(text.into());
    Utf8Bytes => Bytes: |text| text.0.into_payload().into_bytes();
    &str => Message: |text| Self::text(text);
    String => Message: |text| Self::text(text);
    &[u8] => Message: |bytes| Self::binary(bytes.to_vec());
    Vec<u8> => Message: |bytes| Self::binary(bytes);
    Bytes => Message: |bytes| Self::binary(bytes);
    Message => Vec<u8>: |message| message.into_content().as_bytes().into();
}

impl TryFrom<Bytes> for Utf8Bytes {
    type Error = Utf8Error;

    fn try_from(bytes: Bytes) -> Result<Self, Utf8Error> {
        crate::Message::binary(bytes).into_text().map(Self)
    }
}

impl TryFrom<Vec<u8>> for Utf8Bytes {
    type Error = Utf8Error;

    fn try_from(bytes: Vec<u8>) -> Result<Self, Utf8Error> {
        crate::Message::binary(bytes).into_text().map(Self)
    }
}

impl Default for Utf8Bytes {
    fn default() -> Self {
        Self::from_static("")
    }
}

impl Deref for Utf8Bytes {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<T> PartialEq<T> for Utf8Bytes
where
    for<'a> &'a str: PartialEq<T>,
{
    fn eq(&self, other: &T) -> bool {
        PartialEq::eq(&self.as_str(), other)
    }
}

impl fmt::Display for Utf8Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
