//! The responses that the proxy makes up.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};

/// A status, and its reason.
pub(crate) type Refusal = (StatusCode, &'static str);

pub(crate) fn plain<B: From<Bytes>>((status, why): Refusal) -> Response<B> {
    let mut response = Response::new(Bytes::from(format!("{why}\n")).into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}
