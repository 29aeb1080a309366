//! Writing a request.

use std::io::Write;

use bytes::Bytes;
use cluster_cache::BoxError;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version, header, request::Parts};
use http_body::Frame;

use super::{decimal, is_for_one_hop, lists};

/// What is left of a request's body. It never writes another length than the head gave, since the
/// origin would then take a part of one request for another.
#[derive(Debug)]
pub(in crate::origin) enum Encoder {
    Length(u64),
    /// With the `Trailer` lines of the head.
    Chunked(Vec<HeaderValue>),
}

impl Encoder {
    /// Writes the head as the next hop is to see it. `length` is the body's, if the body knows it.
    pub(in crate::origin) fn start(
        out: &mut Vec<u8>,
        head: &Parts,
        host: &HeaderValue,
        length: Option<u64>,
        is_upgrade: bool,
    ) -> Self {
        let Parts { method, uri, version, headers, .. } = head;
        let path = if uri.path().is_empty() { "/" } else { uri.path() };
        let (mark, query) = uri.query().map_or(("", ""), |query| ("?", query));
        for text in [method.as_str(), " ", path, mark, query, " HTTP/1.1\r\n"] {
            out.extend_from_slice(text.as_bytes());
        }
        put_line(out, "host", host.as_bytes());

        let options = headers.get_all(header::CONNECTION);
        let has_options = options.iter().any(|line| line != "keep-alive");
        let (mut stated, mut is_chunked, mut is_in_chain) = (None, false, false);
        for (name, value) in headers {
            let name = name.as_str();
            let is_hop = name == "x-forwarded-for";
            match name {
                "host" => {}
                "content-length" => stated = decimal(value.as_bytes()),
                "transfer-encoding" => is_chunked = true,
                "upgrade" if is_upgrade => put_line(out, name, value.as_bytes()),
                _ if is_for_one_hop(name) || has_options && lists(&options, name) => {}
                // Many servers read only its first line. A map gives the lines of a name together.
                _ if is_hop && is_in_chain => {
                    out.truncate(out.len() - 2);
                    for text in [b", ", value.as_bytes(), b"\r\n"] {
                        out.extend_from_slice(text);
                    }
                }
                _ => put_line(out, name, value.as_bytes()),
            }
            is_in_chain = is_hop;
        }
        out.extend_from_slice(match *version {
            Version::HTTP_10 => b"via: 1.0 cluster-cache\r\n",
            Version::HTTP_2 => b"via: 2 cluster-cache\r\n",
            _ => b"via: 1.1 cluster-cache\r\n",
        });
        out.extend_from_slice(match is_upgrade {
            true => b"connection: upgrade\r\n",
            false => b"te: trailers\r\nconnection: te\r\n",
        });

        let Some(length) = length.or(stated.filter(|_| !is_chunked)) else {
            out.extend_from_slice(b"transfer-encoding: chunked\r\n\r\n");
            return Self::Chunked(headers.get_all(header::TRAILER).iter().cloned().collect());
        };
        let expects_body = matches!(*method, Method::POST | Method::PUT | Method::PATCH);
        if length > 0 || stated.is_some() || expects_body {
            put_line(out, "content-length", itoa::Buffer::new().format(length).as_bytes());
        }
        out.extend_from_slice(b"\r\n");
        Self::Length(length)
    }

    pub(in crate::origin) fn is_done(&self) -> bool {
        matches!(self, Self::Length(0))
    }

    /// `None` is the end of the body.
    pub(in crate::origin) fn put(
        &mut self,
        out: &mut Vec<u8>,
        frame: Option<Frame<Bytes>>,
    ) -> Result<(), BoxError> {
        match (&mut *self, frame.map(Frame::into_data)) {
            (_, Some(Ok(data))) if data.is_empty() => {}
            (Self::Length(left), Some(Ok(data))) => {
                *left = left.checked_sub(data.len() as u64).ok_or("the body is too long")?;
                out.extend_from_slice(&data);
            }
            (Self::Length(_), _) => return Err("the body is too short".into()),
            (Self::Chunked(_), Some(Ok(data))) => {
                write!(out, "{:x}\r\n", data.len())?;
                out.reserve(data.len() + 2);
                out.extend_from_slice(&data);
                out.extend_from_slice(b"\r\n");
            }
            (Self::Chunked(announced), last) => {
                let trailers = last.and_then(|frame| frame.err()?.into_trailers().ok());
                put_last_chunk(out, announced, &trailers.unwrap_or_default());
                *self = Self::Length(0);
            }
        }
        Ok(())
    }
}

fn put_last_chunk(out: &mut Vec<u8>, announced: &[HeaderValue], trailers: &HeaderMap) {
    out.extend_from_slice(b"0\r\n");
    for (name, value) in trailers {
        if may_trail(name) && lists(announced, name.as_str()) {
            put_line(out, name.as_str(), value.as_bytes());
        }
    }
    out.extend_from_slice(b"\r\n");
}

/// An origin may merge trailers into the head, which it must have whole before the body (RFC 9110,
/// section 6.5.1).
fn may_trail(name: &HeaderName) -> bool {
    !is_for_one_hop(name.as_str())
        && !matches!(
            name.as_str(),
            "authorization"
                | "cache-control"
                | "content-encoding"
                | "content-length"
                | "content-range"
                | "content-type"
                | "cookie"
                | "host"
                | "max-forwards"
                | "set-cookie"
                | "trailer"
        )
}

fn put_line(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}
