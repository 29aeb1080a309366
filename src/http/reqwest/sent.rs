//! One call of the client, which may follow redirects that the cache never sees.

use std::{io, time::Duration};

use http::{Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use reqwest::{Body, Url};

use super::with_url;
use crate::{
    BoxError,
    group::CallerBound,
    http::{admit::Redirected, nested::Enclosed},
};

pub(super) struct Sent {
    url: Url,
    /// A revalidation without its conditions.
    plain: Option<reqwest::Request>,
}

/// Whether the cache sends `request` for a result that others may be waiting for.
pub(super) fn is_load(request: &Request<Body>) -> bool {
    request.extensions().get::<Enclosed>().is_some()
}

impl Sent {
    pub(super) fn prepare(mut request: Request<Body>) -> reqwest::Result<(reqwest::Request, Self)> {
        let is_load = is_load(&request);
        request.extensions_mut().remove::<CallerBound>();
        let mut request =
            reqwest::Request::try_from(request).map_err(reqwest::Error::without_url)?;
        if is_load && let Some(timeout) = request.timeout_mut() {
            // Taking it away would bring in the client's own, which this request had overridden.
            *timeout = Duration::MAX;
        }
        let conditions = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];
        let is_conditional = conditions.iter().any(|name| request.headers().contains_key(name));
        let mut plain = (is_load && is_conditional).then(|| request.try_clone()).flatten();
        if let Some(plain) = &mut plain {
            conditions.iter().for_each(|name| drop(plain.headers_mut().remove(name)));
        }
        let url = request.url().clone();
        Ok((request, Self { url, plain }))
    }

    /// The conditions went along with the redirect, so a 304 is about another URL than the entry's.
    pub(super) fn again(&mut self, response: &reqwest::Response) -> Option<reqwest::Request> {
        let is_astray =
            response.status() == StatusCode::NOT_MODIFIED && *response.url() != self.url;
        self.plain.take().filter(|_| is_astray)
    }

    pub(super) fn finish(self, response: reqwest::Response) -> Response<Body> {
        let url = response.url().clone();
        let mut response = Response::from(response);
        if url != self.url {
            response.extensions_mut().extend(with_url(url));
            response.extensions_mut().insert(Redirected);
        }
        // The kind is all that the readers of a shared body are told of its error.
        let classify = |error: reqwest::Error| -> BoxError {
            if error.is_timeout() {
                io::Error::new(io::ErrorKind::TimedOut, error).into()
            } else {
                error.into()
            }
        };
        response.map(|body| Body::wrap(body.map_err(classify)))
    }
}
