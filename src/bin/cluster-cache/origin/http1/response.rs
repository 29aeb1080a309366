//! Reading a response's head.

use std::{io, mem::MaybeUninit, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::{Framing, decimal, is_for_one_hop, malformed, members};
use crate::MAX_HEADER_LINES;

/// In bytes, with any interim responses before it.
pub(in crate::origin) const MAX_HEAD: usize = 512 << 10;
/// Nearly every head has fewer lines than this, and is parsed with no allocation.
const USUAL_LINES: usize = 48;

#[derive(Debug)]
pub(in crate::origin) struct Head {
    /// As the next hop is to see it.
    pub(in crate::origin) response: Response<()>,
    pub(in crate::origin) framing: Framing,
    /// How long the connection may wait for another request, if it may have one.
    pub(in crate::origin) idle_time: Option<Duration>,
    /// The bytes that it took.
    pub(in crate::origin) length: usize,
}

impl Head {
    /// `None` until all of it is there. `method` is the request's.
    pub(in crate::origin) fn parse(input: &[u8], method: &Method) -> io::Result<Option<Self>> {
        let (mut usual, mut many) = ([MaybeUninit::uninit(); USUAL_LINES], Vec::new());
        let (mut config, mut parsed) = (ParserConfig::default(), httparse::Response::new(&mut []));
        // A proxy must take them out (RFC 9112, section 5.1).
        config.allow_spaces_after_header_name_in_responses(true);
        let mut status = config.parse_response_with_uninit_headers(&mut parsed, input, &mut usual);
        if status == Err(httparse::Error::TooManyHeaders) {
            many.resize(MAX_HEADER_LINES, MaybeUninit::uninit());
            status = config.parse_response_with_uninit_headers(&mut parsed, input, &mut many);
        }
        let Status::Complete(length) = status.map_err(malformed)? else { return Ok(None) };
        let status = StatusCode::from_u16(parsed.code.unwrap_or_default()).map_err(malformed)?;
        let is_old = parsed.version == Some(0);

        let (mut response, mut hop) = (Response::new(()), Hop::default());
        *response.status_mut() = status;
        *response.headers_mut() = hop.sort(parsed.headers, status, is_old)?;
        if let Some(reason) = parsed.reason.filter(|&it| Some(it) != status.canonical_reason())
            && let Ok(reason) = ReasonPhrase::try_from(reason.as_bytes())
        {
            response.extensions_mut().insert(reason);
        }
        let has_body = method != Method::HEAD && !matches!(status.as_u16(), ..200 | 204 | 304);
        let framing = if has_body { hop.framing(is_old)? } else { Framing::Length(0) };
        // Some origins send a body where none belongs, and it would pass for the next response.
        let may_send_more = !has_body
            && (hop.is_chunked.is_some()
                || hop.length.map_or(method == Method::HEAD, |length| length != Some(0)));
        let persists = !hop.closes
            && (!is_old || hop.stays_open)
            && framing != Framing::UntilClose
            && status != StatusCode::SWITCHING_PROTOCOLS
            // Whoever sends both may mean another end of the body than the one that counts.
            && (hop.is_chunked.is_none() || hop.length.is_none())
            && !may_send_more;
        let idle_time = persists.then_some(hop.idle_time.unwrap_or(Duration::MAX));
        Ok(Some(Self { response, framing, idle_time, length }))
    }

    /// Whether another head follows, for the same request.
    pub(in crate::origin) fn is_interim(&self) -> bool {
        matches!(self.response.status().as_u16(), 100 | 102..200)
    }
}

/// What a head says about its own connection.
#[derive(Default)]
struct Hop {
    closes: bool,
    stays_open: bool,
    idle_time: Option<Duration>,
    /// Whether the last transfer coding is `chunked`, if there is one.
    is_chunked: Option<bool>,
    /// `Some(None)` if it is not a number, or if two differ.
    length: Option<Option<u64>>,
}

impl Hop {
    /// Takes in the lines that are for this hop, and returns the others.
    fn sort(
        &mut self,
        lines: &[Header<'_>],
        status: StatusCode,
        is_old: bool,
    ) -> io::Result<HeaderMap> {
        // With room for `Via` and for what the cache adds.
        let mut headers = HeaderMap::with_capacity(lines.len() + 2);
        let (mut dropped, mut lengths) = (Vec::new(), 0);
        let is_upgrade = status == StatusCode::SWITCHING_PROTOCOLS;
        for line in lines {
            let name = HeaderName::from_bytes(line.name.as_bytes()).map_err(malformed)?;
            let text = name.as_str();
            match text {
                "connection" => self.note_options(line.value, &mut dropped),
                "keep-alive" => self.idle_time = self.idle_time.or(idle_time(line.value)),
                "transfer-encoding" => self.note_codings(line.value)?,
                "content-length" => {
                    for length in members(line.value).map(decimal) {
                        let agrees = self.length.is_none_or(|before| before == length);
                        (self.length, lengths) = (Some(length.filter(|_| agrees)), lengths + 1);
                    }
                }
                _ => {}
            }
            if !is_for_one_hop(text) || is_upgrade && text == "upgrade" {
                let value = HeaderValue::from_bytes(line.value).map_err(malformed)?;
                headers.try_append(name, value).map_err(malformed)?;
            }
        }
        match self.length {
            Some(Some(_)) if self.is_chunked.is_none() && lengths == 1 => {}
            Some(Some(length)) if self.is_chunked.is_none() => {
                headers.insert(header::CONTENT_LENGTH, length.into());
            }
            Some(_) => dropped.push(header::CONTENT_LENGTH),
            None => {}
        }
        for name in dropped.iter().filter(|&name| name != header::UPGRADE) {
            headers.remove(name);
        }
        if is_upgrade {
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        }
        let via = match is_old {
            true => const { HeaderValue::from_static("1.0 cluster-cache") },
            false => const { HeaderValue::from_static("1.1 cluster-cache") },
        };
        headers.try_append(header::VIA, via).map_err(malformed)?;
        Ok(headers)
    }

    fn note_options(&mut self, options: &[u8], named: &mut Vec<HeaderName>) {
        for option in members(options) {
            if option.eq_ignore_ascii_case(b"keep-alive") {
                self.stays_open = true;
            } else if option.eq_ignore_ascii_case(b"close") {
                self.closes = true;
            } else {
                named.extend(HeaderName::from_bytes(option));
            }
        }
    }

    fn note_codings(&mut self, codings: &[u8]) -> io::Result<()> {
        for coding in members(codings).filter(|coding| !coding.is_empty()) {
            // Only one `chunked` is undone, and the header that names the rest is not sent on.
            let has = |word: &str| {
                coding.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
            };
            let is_chunked = coding.eq_ignore_ascii_case(b"chunked");
            let was_chunked = self.is_chunked == Some(true);
            if !is_chunked
                && (was_chunked || ["gzip", "deflate", "compress", "chunked"].into_iter().any(has))
            {
                return Err(malformed("a transfer coding that was not asked for"));
            }
            // A gateway may repeat the header, though it cannot have applied the coding twice.
            self.closes |= was_chunked;
            self.is_chunked = Some(is_chunked);
        }
        Ok(())
    }

    /// RFC 9112, section 6.3.
    fn framing(&self, is_old: bool) -> io::Result<Framing> {
        match (self.is_chunked, self.length) {
            (Some(_), _) if is_old => Err(malformed("a transfer coding in HTTP/1.0")),
            (Some(true), _) => Ok(Framing::ChunkSize),
            (Some(false), _) | (None, None) => Ok(Framing::UntilClose),
            (None, Some(Some(length))) if length <= i64::MAX as u64 => Ok(Framing::Length(length)),
            (None, Some(_)) => Err(malformed("Content-Length is not one number")),
        }
    }
}

/// How long `Keep-Alive` lets the connection stay idle, less a margin for the way there.
fn idle_time(options: &[u8]) -> Option<Duration> {
    let seconds = members(options).find_map(|option| {
        let (name, value) = str::from_utf8(option).ok()?.split_once('=')?;
        name.trim().eq_ignore_ascii_case("timeout").then(|| decimal(value.trim().as_bytes()))
    });
    let time = Duration::from_secs(seconds??);
    Some(time - (time / 2).min(Duration::from_secs(1)))
}
