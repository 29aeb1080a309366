//! The responses that the proxy makes up.

use std::{error::Error, io, iter::successors};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};

/// A status, and its reason.
pub(crate) type Refusal = (StatusCode, &'static str);

pub(crate) const TOO_SLOW: Refusal = (StatusCode::GATEWAY_TIMEOUT, "the origin took too long");

/// What the client is told of an exchange with the origin that ended in `error`.
pub(crate) fn for_error(error: &(dyn Error + 'static)) -> Refusal {
    let causes = || successors(Some(error), |&error| error.source());
    let timed_out = causes()
        .filter_map(|e| e.downcast_ref::<io::Error>())
        .any(|e| e.kind() == io::ErrorKind::TimedOut);
    let by_client =
        causes().filter_map(|e| e.downcast_ref::<hyper::Error>()).any(hyper::Error::is_user);
    let (status, why) = match (by_client, timed_out) {
        (true, true) => (StatusCode::REQUEST_TIMEOUT, "the request body stalled"),
        (true, false) => (StatusCode::BAD_REQUEST, "the request body ended early"),
        (false, true) => TOO_SLOW,
        (false, false) => (StatusCode::BAD_GATEWAY, "the origin did not answer"),
    };
    if !by_client {
        tracing::warn!(cause = causes().last().map(ToString::to_string), "{why}");
    }
    (status, why)
}

pub(crate) fn plain<B: From<Bytes>>((status, why): Refusal) -> Response<B> {
    let mut response = Response::new(Bytes::from(format!("{why}\n")).into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}
