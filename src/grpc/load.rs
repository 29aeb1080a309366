//! Calling the inner service, and deciding what its reply is.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, StatusCode, header};
use tokio::time::timeout;
use tonic::{Code, body::Body};
use tower::ServiceExt;

use super::{
    policy::{Grpc, Head},
    protocol::{Ending, TIMEOUT},
};
use crate::{
    body::{Payload, SMALL_BODY},
    codec::headers_fit,
    entry::{Answer, Item, Share},
    error::Fault,
    exchange::{CacheOptions, CacheTags, DoNotCache, HttpService},
    group::{Approval, Load, Stale},
    limits,
    reason::Reason,
    time::{Clock, Lifetime},
};

/// How long the status may follow a reply's first bytes. A stream that is listed by mistake goes on
/// after this.
const STATUS_WAIT: Duration = Duration::from_millis(250);

/// Reads a reply as far as its trailers, if it is a failure or a small message. A server may send its
/// headers long before it knows how the call ends.
async fn with_status(mut body: Payload) -> Payload {
    body.gather(0).await;
    let _still_open = timeout(STATUS_WAIT, body.gather(SMALL_BODY)).await;
    body
}

pub(super) struct GrpcLoad<S> {
    pub(super) service: S,
    pub(super) request: Request<Body>,
    pub(super) tag: Bytes,
    pub(super) ttl: Duration,
    pub(super) clock: Clock,
    pub(super) approval: Option<Approval>,
}

impl<S: HttpService<Body>> Load<Grpc> for GrpcLoad<S> {
    type Error = S::Error;

    async fn run(mut self, _: Stale<Grpc>, apart: bool) -> Result<Answer<Head>, S::Error> {
        if !apart {
            // One caller's deadline must not end a load that others wait for.
            self.request.headers_mut().remove(TIMEOUT);
        }
        let outer = self.request.extensions().get::<CacheOptions>().cloned();
        let (parts, body) = self.service.oneshot(self.request).await?.into_parts();
        // A status in the head makes it a trailers-only reply.
        let early = Ending::of(&parts.headers);
        let body = if early.is_some() {
            Payload::empty()
        } else {
            with_status(Payload::stream(body, None)).await
        };
        let trailers =
            if let Payload::Whole(whole) = &body { whole.trailers.as_deref() } else { None };
        let late = trailers.and_then(Ending::of).filter(|ending| ending.code != Code::Ok);
        let sets_cookie = [&parts.headers]
            .into_iter()
            .chain(trailers)
            .any(|it| it.contains_key(header::SET_COOKIE));
        let options = CacheOptions::of(&parts.extensions, outer.as_ref()).unwrap_or_default();
        let ttl = options.ttl.unwrap_or(self.ttl);
        let ban = [
            (parts.extensions.get::<DoNotCache>().is_some(), Reason::Declined),
            (sets_cookie, Reason::SetCookie),
            (!headers_fit(&parts.headers, limits::RESPONSE_HEADERS), Reason::TooLarge),
            (options.ttl == Some(Duration::ZERO), Reason::NoLifetime),
        ];
        let ban = ban.into_iter().find_map(|(holds, reason)| holds.then_some(reason));
        let ending = early.or(late);
        let share = match ending.map(|ending| ending.code) {
            _ if ban.is_some() => Share::Uncacheable,
            _ if parts.status.is_server_error() => Share::Error,
            _ if parts.status != StatusCode::OK => Share::Caller,
            None | Some(Code::Ok) => Share::Store,
            Some(Code::Cancelled | Code::PermissionDenied | Code::Unauthenticated) => Share::Caller,
            Some(_) if ending.is_some_and(Ending::is_outage) => Share::Error,
            Some(_) => Share::Once,
        };
        let reason = ban.or((share != Share::Store).then_some(Reason::Status));
        let given = parts.extensions.get::<CacheTags>().into_iter().flat_map(|tags| tags.0.iter());
        let tags = given.chain(options.tags.iter()).chain([&self.tag[..]]).collect();
        let head = Head {
            status: parts.status,
            metadata: parts.headers.into(),
            late,
            extensions: Some(Arc::new(parts.extensions)),
        };
        let life = Lifetime {
            while_refreshing: options.stale_while_revalidate.unwrap_or_default().into(),
            if_error: options.stale_if_error.unwrap_or_default().into(),
            ..Lifetime::until(self.clock.now().plus(ttl))
        };
        Ok(Answer::new(Item { head, life, tags }, share, body).because(reason))
    }

    fn take_approval(&mut self) -> Option<Approval> {
        self.approval.take()
    }

    fn needs_caller(&self) -> bool {
        self.approval.is_some()
    }

    fn describe(_: &S::Error) -> Fault {
        Fault::unexplained()
    }
}
