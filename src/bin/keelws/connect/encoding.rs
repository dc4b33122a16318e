//! UTF-16 and UTF-32, as Windows programs save text: how to recognise them, and how to read them.

use std::fmt;
use std::io::{self, BufRead, ErrorKind};

#[derive(Clone, Copy)]
pub struct Wide {
    /// The bytes in a code unit.
    pub width: usize,
    big_endian: bool,
}

impl Wide {
    /// UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    pub const ALL: [Self; 4] = [
        Self { width: 4, big_endian: false },
        Self { width: 4, big_endian: true },
        Self { width: 2, big_endian: false },
        Self { width: 2, big_endian: true },
    ];

    /// Whether `start` begins with this encoding's byte-order mark.
    pub fn marks(self, mut start: &[u8]) -> bool {
        matches!(self.read_char(&mut start), Ok(Some('\u{feff}')))
    }

    /// Whether `start`, which may end within a character, looks like text in this encoding.
    ///
    /// Many bytes can be read as UTF-16, so that alone proves nothing. The signs are the zero bytes
    /// of much ASCII, or those of a line end among bytes that would be no text in UTF-8.
    pub fn resembles(self, start: &[u8]) -> bool {
        let (mut rest, mut text, mut flaws) = (start, Vec::new(), 0);
        loop {
            match self.read_char(&mut rest) {
                Ok(Some(char)) if is_text(char) => text.push(char),
                Ok(None) => break,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
                _ => flaws += 1,
            }
        }
        let ascii = text.iter().filter(|char| char.is_ascii()).count();
        let is_mostly_ascii = ascii >= 2 && 2 * ascii >= text.len() && 8 * flaws <= ascii;
        let is_utf8 =
            str::from_utf8(start).is_ok_and(|it| it.chars().all(|it| it == '\0' || is_text(it)));
        is_mostly_ascii || (flaws == 0 && text.contains(&'\n') && !is_utf8)
    }

    /// `None` is the end of the input. A character that is cut off gives `UnexpectedEof`, and one
    /// that is not valid gives `InvalidData`.
    pub fn read_char(self, input: &mut impl BufRead) -> io::Result<Option<char>> {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let char = match self.read_unit(input)? {
            high @ 0xd800..0xdc00 if self.width == 2 => {
                let pair = [high as u16, self.read_unit(input)? as u16];
                char::decode_utf16(pair).next().and_then(Result::ok)
            }
            unit => char::from_u32(unit),
        };
        char.map(Some).ok_or_else(|| ErrorKind::InvalidData.into())
    }

    fn read_unit(self, input: &mut impl BufRead) -> io::Result<u32> {
        let mut bytes = [0; 4];
        input.read_exact(&mut bytes[..self.width])?;
        if self.big_endian {
            bytes[..self.width].reverse();
        }
        Ok(u32::from_le_bytes(bytes))
    }
}

impl fmt::Display for Wide {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "UTF-{}{}", 8 * self.width, if self.big_endian { "BE" } else { "LE" })
    }
}

/// The escape character is there for coloured logs.
fn is_text(char: char) -> bool {
    !char.is_control() || char.is_whitespace() || char == '\x1b'
}
