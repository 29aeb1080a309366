//! A transport with its types erased, and the body that it carries.

use std::{collections::HashMap, fmt, pin::Pin, task::Context};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, SizeHint};
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};
use tower::{Service, ServiceExt, util::BoxCloneSyncService};

use crate::{
    body::{Polled, into_bytes},
    error::BoxError,
};

pub(crate) type Transport = BoxCloneSyncService<Request<LinkBody>, Response<LinkBody>, BoxError>;

/// By the scheme of the URLs that each reaches.
pub(crate) type Transports = HashMap<String, Transport>;

pub(crate) fn erase<S, B>(service: S) -> Transport
where
    S: Service<Request<LinkBody>, Response = Response<B>> + Clone + Send + Sync + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    let boxed = |response: Response<B>| response.map(LinkBody::new);
    Transport::new(service.map_response(boxed).map_err(Into::into))
}

/// One direction of a link: opaque bytes that keep coming for as long as the link lasts.
///
/// A transport must deliver them in order and without waiting for more. It may cut and join the
/// chunks as it likes.
pub struct LinkBody(UnsyncBoxBody<Bytes, BoxError>);

impl LinkBody {
    /// Wraps any body.
    pub fn new(body: impl Body<Error: Into<BoxError>> + Send + 'static) -> Self {
        Self(body.map_frame(into_bytes).map_err(Into::into).boxed_unsync())
    }

    pub(crate) fn text(text: String) -> Self {
        Self::new(Full::new(Bytes::from(text)))
    }

    /// Keeps `guard` until the body is dropped.
    pub(crate) fn holding(self, guard: impl Send + 'static) -> Self {
        Self::new(self.map_err(move |error| {
            let _held = &guard;
            error
        }))
    }
}

impl Body for LinkBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.0).poll_frame(cx)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl fmt::Debug for LinkBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LinkBody").finish_non_exhaustive()
    }
}
