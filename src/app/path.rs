//! One spelling for paths and for patterns, so that they match however each was encoded.
//!
//! Escapes are decoded. Three things are written as escapes instead: a slash that came as one, so
//! that it stays inside its segment; a percent sign, so that a parameter is still decoded only
//! once; and bytes that are not UTF-8.

use percent_encoding::{percent_decode_str, percent_encode_byte};
use std::borrow::Cow;

pub(super) fn normalize(path: &str) -> Cow<'_, str> {
    if !path.contains('%') {
        return path.into();
    }
    path.split('/').map(normalize_segment).collect::<Vec<_>>().join("/").into()
}

/// In a pattern, a brace that stands for itself is doubled.
pub(super) fn normalize_pattern(pattern: &str) -> String {
    let doubled = ["%7B", "%7b", "%7D", "%7d"]
        .iter()
        .fold(pattern.to_owned(), |pattern, brace| pattern.replace(brace, &brace.repeat(2)));
    normalize(&doubled).into()
}

/// The pattern that was probably meant, if it has parameters as other routers write them.
pub(super) fn in_braces(pattern: &str) -> Option<String> {
    let respell = |segment: &str| match segment.split_at_checked(1) {
        Some((":", name)) if !name.is_empty() => format!("{{{name}}}"),
        Some(("*", name)) if !name.is_empty() => format!("{{*{name}}}"),
        _ => segment.to_owned(),
    };
    Some(pattern.split('/').map(respell).collect::<Vec<_>>().join("/")).filter(|it| it != pattern)
}

fn normalize_segment(segment: &str) -> String {
    let mut normal = String::with_capacity(segment.len());
    for chunk in Cow::from(percent_decode_str(segment)).utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '/' | '%' => normal.push_str(percent_encode_byte(character as u8)),
                _ => normal.push(character),
            }
        }
        normal.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    normal
}
