//! The three formats of an HTTP date (RFC 9110, section 5.6.7), as seconds since 1970.
//!
//! `httpdate` only writes them here. It would refuse a wrong weekday, other letter case and years
//! before 1970, and it reads two-digit years with a fixed pivot.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue};

use super::fields::{number, single};

const MONTHS: [&[u8]; 12] = [
    b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec",
];
const DAYS: [&[u8]; 7] =
    [b"monday", b"tuesday", b"wednesday", b"thursday", b"friday", b"saturday", b"sunday"];
const SECONDS_A_YEAR: i64 = 31_556_952;

pub(crate) fn unix(time: SystemTime) -> i64 {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    i64::try_from(seconds).unwrap_or(i64::MAX)
}

pub(crate) fn format(unix: i64) -> Option<HeaderValue> {
    // `httpdate` panics past the year 9999.
    let seconds = u64::try_from(unix).ok().filter(|&seconds| seconds < 253_402_300_800)?;
    httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).try_into().ok()
}

pub(crate) fn header(headers: &HeaderMap, name: HeaderName, now: i64) -> Option<i64> {
    parse(single(headers, name)?.as_bytes(), now)
}

/// `now` decides the century of a two-digit year.
pub(crate) fn parse(text: &[u8], now: i64) -> Option<i64> {
    let text = text.trim_ascii();
    let mut lower = [0; 40];
    let lower = lower.get_mut(..text.len())?;
    lower.copy_from_slice(text);
    lower.make_ascii_lowercase();
    let words: smallvec::SmallVec<[&[u8]; 8]> = lower.split(|&byte| byte == b' ').collect();
    let short = |day: &[u8]| DAYS.iter().any(|name| name[..3] == *day);
    let (year, month, day, time) = match words[..] {
        [[weekday @ .., b','], day, month, year, time, b"gmt"] if short(weekday) => {
            (digits(year, 4)?, month, digits(day, 2)?, time)
        }
        [[weekday @ .., b','], date, time, b"gmt"] if DAYS.contains(&weekday) => {
            let [d1, d2, b'-', month @ .., b'-', y1, y2] = date else { return None };
            let latest = 1970 + now / SECONDS_A_YEAR + 50;
            let year = latest - (latest - digits(&[*y1, *y2], 2)?).rem_euclid(100);
            (year, month, digits(&[*d1, *d2], 2)?, time)
        }
        [weekday, month, day, time, year] if short(weekday) => {
            (digits(year, 4)?, month, digits(day, 2)?, time)
        }
        [weekday, month, b"", day, time, year] if short(weekday) => {
            (digits(year, 4)?, month, digits(day, 1)?, time)
        }
        _ => return None,
    };
    let month = MONTHS.iter().position(|name| *name == month)? as i64 + 1;
    let &[h1, h2, b':', m1, m2, b':', s1, s2] = time else { return None };
    let (hour, minute, second) =
        (digits(&[h1, h2], 2)?, digits(&[m1, m2], 2)?, digits(&[s1, s2], 2)?);
    let days = days_before(year, month) + day - 1;
    let valid =
        day >= 1 && days < days_before(year, month + 1) && hour < 24 && minute < 60 && second <= 60;
    valid.then_some(((days * 24 + hour) * 60 + minute) * 60 + second)
}

fn digits(text: &[u8], width: usize) -> Option<i64> {
    number(text).filter(|_| text.len() == width).and_then(|value| value.try_into().ok())
}

/// Days from 1970 to the first of a month, which may be the thirteenth. Counting years from March
/// puts the leap day last.
fn days_before(year: i64, month: i64) -> i64 {
    let (year, month) = if month <= 2 { (year - 1, month + 9) } else { (year, month - 3) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 - 719_468
}
