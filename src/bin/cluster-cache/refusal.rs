//! The responses that the proxy makes up.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};

/// A status, and its reason.
pub(crate) type Refusal = (StatusCode, &'static str);

/// `has_body` is of the request.
pub(crate) fn plain<B: From<Bytes>>((status, why): Refusal, has_body: bool) -> Response<B> {
    let mut response = Response::new(Bytes::from(format!("{why}\n")).into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    if has_body {
        announce_close(&mut response);
    }
    response
}

/// For a response that may leave some of its request's body unread. An HTTP/1 connection is then
/// closed, and a client that is not told so loses its next request.
pub(crate) fn announce_close<B>(response: &mut Response<B>) {
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
}
