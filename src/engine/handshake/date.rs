//! The value of a `Date` header (RFC 9110 section 5.6.7).

use alloc::format;
use alloc::string::String;

const WEEKDAYS: [&str; 7] = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"];
const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
/// The first second whose year has five digits.
const YEAR_10000: u64 = 253_402_300_800;

/// `None` if the format cannot hold the time.
pub(super) fn http_date(unix_time: u64) -> Option<String> {
    if unix_time >= YEAR_10000 {
        return None;
    }
    let (mut days, seconds) = (unix_time / 86_400, unix_time % 86_400);
    let weekday = WEEKDAYS[(days % 7) as usize];
    let (mut year, mut month) = (1970, 0);
    while let Some(rest) = days.checked_sub(365 + leap_days(year)) {
        (days, year) = (rest, year + 1);
    }
    let lengths = [31, 28 + leap_days(year), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    while let Some(rest) = days.checked_sub(lengths[month]) {
        (days, month) = (rest, month + 1);
    }
    let (day, month) = (days + 1, MONTHS[month]);
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    Some(format!("{weekday}, {day:02} {month} {year} {hour:02}:{minute:02}:{second:02} GMT"))
}

fn leap_days(year: u32) -> u64 {
    year.is_multiple_of(if year.is_multiple_of(100) { 400 } else { 4 }).into()
}
