//! Sending a read to the service as it came, when the cache could not answer it.
//!
//! Unlike a request that bypasses the cache by the user's rules, it goes through the read path. So it
//! takes a turn, respects a pause and starts one.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use tower::ServiceExt;

use super::{
    head::{Common, Head, Own},
    policy::{Http, Query},
    respond,
    rules::{freshness::Terms, vary::Selection},
};
use crate::{
    body::Payload,
    entry::{Answer, Item, Share, Tags},
    error::Fault,
    exchange::{HttpService, add_status},
    group::{Group, Load, Read, Requester, Stale},
    reason::Reason,
    time::{Lifetime, Tick},
};

/// A request, and the service to send it to.
pub(super) struct Uncached<S, B> {
    pub(super) service: S,
    pub(super) request: Request<B>,
}

impl<S: HttpService<B>, B: Send + 'static> Uncached<S, B> {
    /// `read` is one of the uncached kinds, and `reason` is for `Cache-Status`.
    pub(super) async fn send<M: Send + Sync + 'static>(
        self,
        group: &Arc<Group<Http<M>>>,
        key: Bytes,
        query: Arc<Query>,
        read: Read,
        reason: Reason,
    ) -> Result<Response<Payload>, S::Error> {
        let read = group.read(key, query, Requester::Caller(Box::new(self)), read);
        let Answer { item, body, .. } = match Box::pin(read).await {
            Ok(answer) => answer,
            Err(why) => return respond::unanswered(why),
        };
        let Own { headers, extensions, .. } =
            item.head.own.map(Arc::unwrap_or_clone).unwrap_or_default();
        let mut response = Response::new(body);
        *response.status_mut() = item.head.common.status;
        *response.headers_mut() = headers.unwrap_or_default();
        *response.extensions_mut() = extensions;
        add_status(response.headers_mut(), reason.bypass_status());
        Ok(response)
    }
}

impl<M: Send + Sync + 'static, S: HttpService<B>, B: Send + 'static> Load<Http<M>>
    for Box<Uncached<S, B>>
{
    type Error = S::Error;

    async fn run(self, _: Stale<Http<M>>, _: bool) -> Result<Answer<Head>, S::Error> {
        let (parts, body) = self.service.oneshot(self.request).await?.into_parts();
        let common = Common::new(
            parts.status,
            HeaderMap::new(),
            Terms::for_anyone(Tick::ZERO),
            Selection::default(),
            0,
        );
        let own = Own {
            headers: Some(parts.headers),
            extensions: parts.extensions,
            went_as_it_came: true,
        };
        let head = Head { common: common.into(), own: Some(own.into()) };
        let item = Item { head, life: Lifetime::until(Tick::ZERO), tags: Tags::default() };
        Ok(Answer::new(item, Share::Caller, Payload::stream(body, None)))
    }

    fn describe(_: &S::Error) -> Fault {
        Fault::unexplained()
    }
}
