//! Messages and their pieces.

use crate::engine::frame::Opcode;
use crate::{Payload, Text};
use alloc::string::String;
use alloc::vec::Vec;
use bytes::Bytes;

/// A data message.
///
/// Every `send` takes `impl Into<Message>`: strings go as text and bytes as binary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// UTF-8 text.
    Text(Text<'a>),
    /// Any bytes.
    Binary(Payload<'a>),
}

impl<'a> Message<'a> {
    /// If `opcode` is that of text, the caller has validated `payload`.
    #[inline]
    pub(crate) fn validated(opcode: Opcode, payload: Payload<'a>) -> Self {
        match opcode {
            Opcode::Text => Self::Text(Text::validated(payload)),
            _ => Self::Binary(payload),
        }
    }

    #[inline]
    pub(crate) fn opcode(&self) -> Opcode {
        match self {
            Self::Text(_) => Opcode::Text,
            Self::Binary(_) => Opcode::Binary,
        }
    }

    /// The payload, of either type.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary(payload) => payload,
        }
    }

    /// The text, if this is a text message.
    #[inline]
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Binary(_) => None,
        }
    }

    /// A form that outlives the input and can cross threads. Copies only if the payload is lent.
    #[inline]
    pub fn into_owned(self) -> Message<'static> {
        match self {
            Self::Text(text) => Message::Text(text.into_owned()),
            Self::Binary(payload) => Message::Binary(payload.into_owned()),
        }
    }

    /// The payload, of either type, as `Bytes`. Copies only if it is lent.
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Text(text) => text.into_payload().into_bytes(),
            Self::Binary(payload) => payload.into_bytes(),
        }
    }
}

macro_rules! message_from {
    ($($source:ty => |$value:ident| $message:expr;)*) => {$(
        impl<'a> From<$source> for Message<'a> {
            #[inline]
            fn from($value: $source) -> Self {
                $message
            }
        }
    )*};
}

message_from! {
    &'a str => |text| Self::Text(text.into());
    &'a String => |text| text.as_str().into();
    &'a Text<'_> => |text| text.as_str().into();
    String => |text| Self::Text(text.into());
    Text<'a> => |text| Self::Text(text);
    &'a [u8] => |bytes| Self::Binary(bytes.into());
    &'a Vec<u8> => |bytes| bytes[..].into();
    &'a Payload<'_> => |bytes| bytes[..].into();
    Vec<u8> => |bytes| Self::Binary(bytes.into());
    Bytes => |bytes| Self::Binary(bytes.into());
    Payload<'a> => |bytes| Self::Binary(bytes);
    &'a Message<'_> => |message| match message {
        Message::Text(text) => text.into(),
        Message::Binary(bytes) => bytes.into(),
    };
}

impl<'a, const N: usize> From<&'a [u8; N]> for Message<'a> {
    fn from(bytes: &'a [u8; N]) -> Self {
        bytes[..].into()
    }
}

/// A piece of a message that is received as a stream.
///
/// Pieces follow reads, not frames. Text is cut only between characters. Only the last piece can
/// be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk<'a> {
    /// The piece, with the type of its message.
    pub data: Message<'a>,
    /// Whether the message starts with this piece.
    pub first: bool,
    /// Whether the message ends with it.
    pub last: bool,
}

impl Chunk<'_> {
    /// A form that outlives the input and can cross threads. Copies only if the data is lent.
    pub fn into_owned(self) -> Chunk<'static> {
        Chunk { data: self.data.into_owned(), first: self.first, last: self.last }
    }
}
