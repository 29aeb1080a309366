//! Making one request's response from a result: its age, its conditions and its ranges.

use std::{
    convert::Infallible,
    ops::Range,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::SystemTime,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use http_body::{Body, Frame};
use http_body_util::StreamBody;

use super::{
    head::Head,
    rules::{conditional, date, fields, range, request::Facts},
};
use crate::{
    body::{Content, Payload, Polled},
    entry::{Answer, Outage, Provenance, Share},
    error::{BoxError, Failure},
    exchange::add_status,
    group::Unanswered,
    reason::Reason,
    time::Tick,
};

/// The parts of a request that shape its response.
#[derive(Clone, Copy)]
pub(super) struct Asked<'a> {
    pub(super) method: &'a Method,
    pub(super) headers: &'a HeaderMap,
    pub(super) facts: &'a Facts,
}

/// Gives `response` a stored head, as of `now`. It works in place, since a response is large to move.
#[inline]
pub(super) fn copy_head(response: &mut Response<Payload>, head: &Head, now: Tick) {
    *response.status_mut() = head.common.status;
    *response.headers_mut() = head.common.headers.clone();
    let age = now.since(head.common.terms.born).as_secs().min(1 << 31);
    if let Some(value) = response.headers_mut().get_mut(header::AGE) {
        *value = fields::decimal(age);
    }
}

pub(super) fn answer(asked: Asked<'_>, answer: Answer<Head>, now: Tick) -> Response<Payload> {
    let Answer { mut item, share, provenance, body } = answer;
    let status = provenance.status(share);
    let (headers, extensions) = match item.head.own.take().map(Arc::unwrap_or_clone) {
        Some(own) => (own.headers, Some(own.extensions)),
        None => (None, None),
    };
    let mut response = Response::new(body);
    match headers {
        Some(headers) => {
            (*response.status_mut(), *response.headers_mut()) = (item.head.common.status, headers);
            add_status(response.headers_mut(), status);
            // Only a stored response's Date stands in for its Last-Modified.
            let undated =
                share.is_private() && !response.headers().contains_key(header::LAST_MODIFIED);
            let conditional = asked.facts.conditional
                && (!undated || asked.headers.contains_key(header::IF_NONE_MATCH));
            shape(Asked { facts: &Facts { conditional, ..*asked.facts }, ..asked }, &mut response);
        }
        None => {
            copy_head(&mut response, &item.head, now);
            shape(asked, &mut response);
            let headers = response.headers_mut();
            if let header::Entry::Occupied(mut lines) = headers.entry(header::CACHE_STATUS) {
                lines.iter_mut().next_back().into_iter().for_each(|ours| *ours = status.clone());
            }
            // An Age says that the origin did not make the response for this request.
            if provenance.loaded
                && !provenance.coalesced
                && headers.get(header::AGE).is_some_and(|age| age == "0")
            {
                headers.remove(header::AGE);
            }
        }
    }
    if let Some(extensions) = extensions {
        *response.extensions_mut() = extensions;
        if response.status() != item.head.common.status {
            response.extensions_mut().remove::<hyper::ext::ReasonPhrase>();
        }
    }
    response
}

/// A response that the cache makes up.
pub(super) fn refusal(status: StatusCode, why: &str) -> Response<Payload> {
    let mut response = Response::new(Payload::data(format!("{why}\n").into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    add_status(
        headers,
        Provenance { loaded: true, reason: Some(Reason::Failed), ..Provenance::default() }
            .status(Share::Error),
    );
    response
}

/// The answer to `only-if-cached`, for which nothing was forwarded.
pub(super) fn not_cached() -> Response<Payload> {
    let mut response = refusal(StatusCode::GATEWAY_TIMEOUT, "not in the cache");
    set(&mut response, header::CACHE_STATUS, "cluster-cache; detail=only-if-cached".into());
    response
}

/// The status of others' responses, with nothing else of theirs.
pub(super) fn outage(outage: Outage) -> Response<Payload> {
    let mut response = Response::new(Payload::empty());
    *response.status_mut() = StatusCode::from_u16(outage.status).unwrap_or(StatusCode::BAD_GATEWAY);
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers
        .extend((outage.retry_after > 0).then(|| (header::RETRY_AFTER, outage.retry_after.into())));
    set(
        &mut response,
        header::CACHE_STATUS,
        "cluster-cache; fwd=uri-miss; collapsed; detail=status-only".into(),
    );
    response
}

/// The response to a read that got no answer, or the service's error if the read's own request ran.
pub(super) fn unanswered<E>(why: Unanswered<E>) -> Result<Response<Payload>, E> {
    match (why.outage(), why.into_failure()) {
        (Some(others), _) => Ok(outage(others)),
        (None, (_, Some(error))) => Err(error),
        (None, (fault, None)) => Ok(failure(&fault.failure)),
    }
}

pub(super) fn failure(failure: &Failure) -> Response<Payload> {
    refusal(status_of(failure), &failure.to_string())
}

pub(super) fn status_of(failure: &Failure) -> StatusCode {
    match failure {
        Failure::Load(_) => StatusCode::BAD_GATEWAY,
        Failure::Panic => StatusCode::INTERNAL_SERVER_ERROR,
        Failure::Timeout => StatusCode::GATEWAY_TIMEOUT,
        Failure::TooManyLoads | Failure::TooManyWaiters | Failure::Busy => {
            StatusCode::SERVICE_UNAVAILABLE
        }
    }
}

/// Applies the request's conditions, ranges and method.
#[inline]
pub(super) fn shape(asked: Asked<'_>, response: &mut Response<Payload>) {
    if (asked.facts.conditional || asked.facts.range) && asked.method != Method::POST {
        narrow(asked, response);
    }
    if asked.method == Method::HEAD {
        let length = std::mem::replace(response.body_mut(), Payload::empty()).length();
        if let Some(length) = length.filter(|&length| length > 0) {
            response.headers_mut().entry(header::CONTENT_LENGTH).or_insert_with(|| length.into());
        }
    }
}

fn narrow(asked: Asked<'_>, response: &mut Response<Payload>) {
    let (status, now) = (response.status(), date::unix(SystemTime::now()));
    let is_whole = status.is_success() && status != StatusCode::PARTIAL_CONTENT;
    if is_whole
        && asked.facts.conditional
        && conditional::is_not_modified(asked.headers, response.headers(), now)
    {
        empty(response, StatusCode::NOT_MODIFIED);
    } else {
        narrow_to_ranges(asked, response);
    }
}

pub(super) fn wants_range(asked: Asked<'_>, response: &HeaderMap) -> bool {
    asked.facts.range
        && asked.method == Method::GET
        && conditional::allows_range(asked.headers, response, date::unix(SystemTime::now()))
}

pub(super) fn narrow_to_ranges(asked: Asked<'_>, response: &mut Response<Payload>) {
    let is_wanted = response.status() == StatusCode::OK && wants_range(asked, response.headers());
    let Some(length) = response.body().length().filter(|_| is_wanted) else { return };
    let data = match (response.body(), range::resolve(asked.headers, length).as_deref()) {
        (Payload::Whole(Content { data, .. }), _) => Some(data.clone()),
        (_, Some([])) => None,
        (_, Some([only])) if only.start <= MAX_SKIP => None,
        _ => return,
    };
    let Some(pieces) = cut(asked, response, length) else { return };
    let (body, length) = (
        std::mem::replace(response.body_mut(), Payload::empty()),
        pieces.iter().map(Piece::len).sum(),
    );
    *response.body_mut() = match (&pieces[..], data) {
        ([only], Some(data)) => Payload::data(only.of(&data)),
        ([Piece::Range(only)], None) => {
            Payload::stream(Slice { body, wanted: only.clone() }, Some(length))
        }
        ([_, ..], Some(data)) => {
            let frames = pieces
                .into_iter()
                .map(move |piece| Ok::<_, Infallible>(Frame::data(piece.of(&data))));
            Payload::stream(StreamBody::new(futures::stream::iter(frames)), Some(length))
        }
        _ => Payload::empty(),
    };
}

/// A part of a partial response's body.
pub(super) enum Piece {
    Text(Bytes),
    /// Of the whole body.
    Range(Range<u64>),
}

impl Piece {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::Range(range) => range.end - range.start,
        }
    }

    pub(super) fn of(&self, whole: &Bytes) -> Bytes {
        match self {
            Self::Text(text) => text.clone(),
            Self::Range(range) => slice(whole, range),
        }
    }
}

/// Gives a 200 whose body has this `length` the head of a 206 or a 416, and returns what its body is
/// now to be. `None` if the request's ranges are to be ignored.
pub(super) fn cut(
    asked: Asked<'_>,
    response: &mut Response<Payload>,
    length: u64,
) -> Option<Vec<Piece>> {
    let pieces = match &range::resolve(asked.headers, length)?[..] {
        [] => {
            empty(response, StatusCode::RANGE_NOT_SATISFIABLE);
            // A cache further on must not keep the refusal as the URL's response.
            response.headers_mut().remove(header::CDN_CACHE_CONTROL);
            set(response, header::CACHE_CONTROL, "no-store".into());
            set(response, header::CONTENT_RANGE, format!("bytes */{length}"));
            return Some(Vec::new());
        }
        [only] => {
            set(response, header::CONTENT_RANGE, content_range(only, length));
            vec![Piece::Range(only.clone())]
        }
        several => multipart(response, length, several),
    };
    response
        .headers_mut()
        .insert(header::CONTENT_LENGTH, pieces.iter().map(Piece::len).sum::<u64>().into());
    response.headers_mut().remove(header::TRANSFER_ENCODING);
    response.extensions_mut().remove::<hyper::ext::ReasonPhrase>();
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    Some(pieces)
}

/// The most bytes of a stream that are read and thrown away to reach a range.
const MAX_SKIP: u64 = 64 << 20;

fn empty(response: &mut Response<Payload>, status: StatusCode) {
    (*response.status_mut(), *response.body_mut()) = (status, Payload::empty());
    for name in [
        "content-length",
        "content-type",
        "content-encoding",
        "content-language",
        "transfer-encoding",
    ] {
        response.headers_mut().remove(name);
    }
}

fn set(response: &mut Response<Payload>, name: header::HeaderName, text: String) {
    if let Ok(value) = HeaderValue::try_from(text) {
        response.headers_mut().insert(name, value);
    }
}

fn content_range(range: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", range.start, range.end - 1)
}

/// The part of `data` that is within `range`.
pub(super) fn slice(data: &Bytes, range: &Range<u64>) -> Bytes {
    let within = |at: u64| usize::try_from(at).unwrap_or(usize::MAX).min(data.len());
    data.slice(within(range.start)..within(range.end))
}

fn multipart(response: &mut Response<Payload>, length: u64, ranges: &[Range<u64>]) -> Vec<Piece> {
    let boundary = format!("{:032x}", fastrand::u128(..));
    let kind = response.headers().get(header::CONTENT_TYPE);
    let kind =
        kind.map(|kind| [b"Content-Type: ", kind.as_bytes(), b"\r\n"].concat()).unwrap_or_default();
    let mut pieces = Vec::new();
    for range in ranges {
        let span = format!("Content-Range: {}\r\n\r\n", content_range(range, length));
        let head = [format!("\r\n--{boundary}\r\n").as_bytes(), &kind, span.as_bytes()].concat();
        pieces.extend([Piece::Text(head.into()), Piece::Range(range.clone())]);
    }
    pieces.push(Piece::Text(format!("\r\n--{boundary}--\r\n").into()));
    set(response, header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"));
    pieces
}

/// One range of a body that is still arriving.
struct Slice {
    body: Payload,
    /// Counted from the next byte of `body`.
    wanted: Range<u64>,
}

impl Body for Slice {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        while !self.wanted.is_empty() {
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(cx)?) else { break };
            let data = frame.into_data().unwrap_or_default();
            let (part, passed) = (slice(&data, &self.wanted), data.len() as u64);
            self.wanted =
                self.wanted.start.saturating_sub(passed)..self.wanted.end.saturating_sub(passed);
            if !part.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(part))));
            }
        }
        Poll::Ready(None)
    }
}
