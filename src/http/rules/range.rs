//! Byte ranges (RFC 9110, section 14).

use std::ops::Range;

use http::{HeaderMap, header};
use smallvec::SmallVec;

use super::fields::{members, number, single};

/// More ranges than this in one request get the whole body.
const MAX_RANGES: usize = 16;

/// The satisfiable ranges of a body of `length` bytes. None at all is a 416.
///
/// `None` means that the header is ignored: it is invalid, in another unit, or has ranges that
/// overlap or go backwards, which would let a small request ask for a body many times over.
pub(crate) fn resolve(request: &HeaderMap, length: u64) -> Option<SmallVec<[Range<u64>; 1]>> {
    let (unit, specs) = single(request, header::RANGE)?.as_bytes().split_at_checked(6)?;
    let mut specs = members(specs).filter(|spec| !spec.is_empty()).peekable();
    if !unit.eq_ignore_ascii_case(b"bytes=") || specs.peek().is_none() || length == 0 {
        return None;
    }
    let mut ranges = SmallVec::<[Range<u64>; 1]>::new();
    for (index, spec) in specs.enumerate() {
        let dash = spec.iter().position(|&byte| byte == b'-').filter(|_| index < MAX_RANGES)?;
        let range = match (&spec[..dash], &spec[dash + 1..]) {
            ([], suffix) => length.saturating_sub(number(suffix)?)..length,
            (first, []) => number(first)?..length,
            (first, last) => {
                let first = number(first)?;
                first..number(last).filter(|&last| last >= first)?.saturating_add(1).min(length)
            }
        };
        if !range.is_empty() {
            if ranges.last().is_some_and(|previous| range.start < previous.end) {
                return None;
            }
            ranges.push(range);
        }
    }
    Some(ranges)
}

/// Where the first range starts, if that does not depend on the body's length.
pub(crate) fn first_byte(request: &HeaderMap) -> Option<u64> {
    let specs = request.get(header::RANGE)?.as_bytes().get(6..)?;
    number(specs.split(|&byte| byte == b'-').next()?)
}
