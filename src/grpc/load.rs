//! Calling the inner service, and deciding what its reply is.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, StatusCode, header};
use tonic::{Code, body::Body};
use tower::ServiceExt;

use super::{
    policy::{Grpc, Head},
    protocol::{self, TIMEOUT},
};
use crate::{
    body::Payload,
    codec::headers_fit,
    entry::{Answer, Item, Share},
    error::Failure,
    exchange::{CacheTags, HttpService},
    group::{Load, Stale},
    time::{Clock, Lifetime},
};

pub(super) struct GrpcLoad<S> {
    pub(super) service: S,
    pub(super) request: Request<Body>,
    pub(super) tag: Bytes,
    pub(super) ttl: Duration,
    pub(super) clock: Clock,
}

impl<S: HttpService<Body>> Load<Grpc> for GrpcLoad<S> {
    type Error = S::Error;

    async fn run(mut self, _: Stale<Grpc>, apart: bool) -> Result<Answer<Head>, S::Error> {
        if !apart {
            // One caller's deadline must not end a load that others wait for.
            self.request.headers_mut().remove(TIMEOUT);
        }
        let (parts, body) = self.service.oneshot(self.request).await?.into_parts();
        // A status in the head makes it a trailers-only reply.
        let early = protocol::status(&parts.headers);
        let share = match early {
            _ if parts.headers.contains_key(header::SET_COOKIE) || !headers_fit(&parts.headers) => {
                Share::Uncacheable
            }
            _ if parts.status.is_server_error() => Share::Error,
            _ if parts.status != StatusCode::OK => Share::Caller,
            None | Some(Code::Ok) => Share::Store,
            Some(Code::Cancelled | Code::PermissionDenied | Code::Unauthenticated) => Share::Caller,
            Some(Code::NotFound) => Share::Once,
            Some(_) => Share::Error,
        };
        let body = if early.is_some() { Payload::empty() } else { Payload::stream(body, None) };
        let given = parts.extensions.get::<CacheTags>().into_iter().flat_map(|tags| tags.0.iter());
        let tags = given.chain([&self.tag[..]]).collect();
        let head = Head {
            status: parts.status,
            metadata: parts.headers.into(),
            extensions: Some(Arc::new(parts.extensions)),
        };
        let life = Lifetime::until(self.clock.now().plus(self.ttl));
        Ok(Answer::new(Item { head, life, tags }, share, body))
    }

    fn describe(_: &S::Error) -> Failure {
        Failure::Load("".into())
    }
}
