//! Requests of a kind that is never shared, which go to the service as if there were no cache.

use std::{panic::AssertUnwindSafe, sync::Arc};

use futures::FutureExt;
use http::{Request, Response, StatusCode};

use super::{
    policy::Http,
    respond,
    route::Rule,
    rules::{freshness::Timing, request::Credentials},
};
use crate::{
    entry::Share,
    error::Failure,
    exchange::{CacheOptions, HttpService, Reply, ResponseBody, add_status},
    group::{Group, Observation, Permit, Prediction},
    reason::Reason,
    stats::Count,
    time::{Lifetime, Tick},
};

/// Requests are of one kind if they have the same rule, sort of credentials, host and top folder.
pub(super) fn kind_of<M: Send + Sync + 'static>(
    group: &Group<Http<M>>,
    rule: &Rule,
    key: &[u8],
    credentials: Credentials,
) -> u64 {
    let root = key.iter().position(|&byte| byte == b'\n').map_or(0, |at| at + 2).min(key.len());
    let end = key[root..].iter().position(|byte| matches!(byte, b'/' | b'?' | b'\n'));
    let folder = end.filter(|&end| key[root + end] == b'/').unwrap_or(0);
    group.hash((rule.stamp.digest, credentials.sort(), &key[..root + folder]))
}

pub(super) fn observe(
    status: StatusCode,
    share: Share,
    reason: Option<Reason>,
    life: &Lifetime,
) -> Observation {
    use Reason::{Credentials, Declined, NoLifetime, NoStore, Private, SetCookie};
    match (status.as_u16(), share, reason) {
        (_, Share::Store, _) => Observation::Shared(life.end()),
        (..400, _, Some(Private | NoStore | SetCookie | Credentials | Declined | NoLifetime)) => {
            Observation::Private
        }
        (400..=428 | 430..500, ..) => Observation::Nothing,
        _ => Observation::Failed,
    }
}

/// What is kept of a request, to judge its response by.
pub(super) struct PredictedCall<M: Send + Sync + 'static> {
    pub(super) group: Arc<Group<Http<M>>>,
    pub(super) rule: Arc<Rule>,
    pub(super) kind: u64,
    pub(super) prediction: Prediction,
    pub(super) credentials: Credentials,
    pub(super) at: Tick,
}

impl<M: Send + Sync + 'static> PredictedCall<M> {
    pub(super) fn send<S: HttpService<B>, B: Send>(
        self,
        permit: Permit,
        service: S,
        request: Request<B>,
    ) -> impl Future<Output = Reply<S, B>> {
        let options = request.extensions().get().filter(|_| !self.rule.keys.url.outgoing).cloned();
        self.group.counters.bypass(Reason::Uncacheable);
        self.group.counters.add(Count::Load);
        AssertUnwindSafe(permit.call(service, request)).catch_unwind().map(move |ended| {
            let (group, now) = (&self.group, self.group.clock.now());
            group.counters.load_latency.record(self.at, now);
            let (observation, reason) = match &ended {
                Ok(Ok(response)) => self.judge(response, options, now),
                _ => {
                    group.counters.add(Count::LoadError);
                    (Observation::Failed, Reason::Failed)
                }
            };
            group.counters.not_stored(reason);
            group.predictor.observe(self.kind, observation, Some(self.prediction), now);
            let Ok(reply) = ended else {
                return Ok(respond::failure(&Failure::Panic).map(ResponseBody::cached));
            };
            let mut response = reply?;
            add_status(response.headers_mut(), reason.miss_status());
            Ok(response.map(ResponseBody::inner))
        })
    }

    fn judge<B>(
        &self,
        response: &Response<B>,
        outer: Option<CacheOptions>,
        now: Tick,
    ) -> (Observation, Reason) {
        let (status, headers, extensions) =
            (response.status(), response.headers(), response.extensions());
        let (options, timing) =
            (CacheOptions::of(extensions, outer.as_ref()), Timing::new(self.at, now));
        let verdict = self.rule.verdict(
            self.credentials,
            status,
            headers,
            extensions,
            options.as_ref(),
            timing,
        );
        (
            observe(status, verdict.share, verdict.reason, &verdict.life),
            verdict.reason.unwrap_or(Reason::Uncacheable),
        )
    }
}
