//! Finding a response's body, and its end, in what follows the head.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame;
use httparse::Status;

use super::malformed;
use crate::MAX_HEADER_LINES;

/// The most bytes of a chunk's first line, and of all trailers.
const MAX_TEXT: usize = 16 << 10;

/// What comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::origin) enum Framing {
    /// This many bytes, and then the end.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// This many bytes, and then a line end.
    Chunk(u64),
    Trailers,
}

#[derive(Debug)]
pub(in crate::origin) enum Decoded {
    Frame(Frame<Bytes>),
    NeedsMore,
    End,
}

impl Framing {
    pub(in crate::origin) const ENDED: Self = Self::Length(0);

    /// Takes from `input` what it has used, and nothing past the end of the body.
    pub(in crate::origin) fn decode(&mut self, input: &mut BytesMut) -> io::Result<Decoded> {
        loop {
            match self {
                Self::Length(0) => return Ok(Decoded::End),
                _ if input.is_empty() => return Ok(Decoded::NeedsMore),
                Self::UntilClose => return Ok(Decoded::Frame(Frame::data(input.split().freeze()))),
                Self::Chunk(0) => match input[..] {
                    [b'\r'] => return Ok(Decoded::NeedsMore),
                    [b'\r', b'\n', ..] => {
                        input.advance(2);
                        *self = Self::ChunkSize;
                    }
                    _ => return Err(malformed("a chunk is longer than its size")),
                },
                Self::Length(left) | Self::Chunk(left) => {
                    let length = usize::try_from(*left).unwrap_or(usize::MAX).min(input.len());
                    *left -= length as u64;
                    return Ok(Decoded::Frame(Frame::data(input.split_to(length).freeze())));
                }
                Self::ChunkSize => match chunk_size(input)? {
                    Some(0) => *self = Self::Trailers,
                    Some(size) => *self = Self::Chunk(size),
                    None => return Ok(Decoded::NeedsMore),
                },
                Self::Trailers => {
                    let Some(trailers) = trailers(input)? else { return Ok(Decoded::NeedsMore) };
                    *self = Self::ENDED;
                    if !trailers.is_empty() {
                        return Ok(Decoded::Frame(Frame::trailers(trailers)));
                    }
                }
            }
        }
    }
}

fn chunk_size(input: &mut BytesMut) -> io::Result<Option<u64>> {
    let Some(end) = input.iter().take(MAX_TEXT).position(|&byte| byte == b'\n') else {
        return within_limit(input);
    };
    // httparse takes a line with no digits for the last chunk, and counts zeros towards its limit.
    let zeros = input.iter().take_while(|&&byte| byte == b'0').count();
    match httparse::parse_chunk_size(&input[zeros.saturating_sub(1)..=end]) {
        Ok(Status::Complete((_, size))) if input[0].is_ascii_hexdigit() => {
            input.advance(end + 1);
            Ok(Some(size))
        }
        _ => Err(malformed("a chunk's size is not a number")),
    }
}

fn trailers(input: &mut BytesMut) -> io::Result<Option<HeaderMap>> {
    let (mut trailers, text) = (HeaderMap::new(), &input[..input.len().min(MAX_TEXT)]);
    let room = if text.starts_with(b"\r\n") { 0 } else { MAX_HEADER_LINES };
    let mut lines = vec![httparse::EMPTY_HEADER; room];
    let parsed = httparse::parse_headers(text, &mut lines).map_err(malformed)?;
    let Status::Complete((length, lines)) = parsed else { return within_limit(input) };
    for line in lines {
        let name = HeaderName::from_bytes(line.name.as_bytes()).map_err(malformed)?;
        let value = HeaderValue::from_bytes(line.value).map_err(malformed)?;
        trailers.try_append(name, value).map_err(malformed)?;
    }
    input.advance(length);
    Ok(Some(trailers))
}

fn within_limit<T>(unfinished: &[u8]) -> io::Result<Option<T>> {
    if unfinished.len() < MAX_TEXT {
        return Ok(None);
    }
    Err(malformed("a chunk's size line or the trailers are over 16 KiB"))
}
