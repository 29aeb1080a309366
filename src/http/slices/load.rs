//! Getting one slice: from memory, from its owner, or with a range request.

use std::{
    marker::PhantomData,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header, response};
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::ServiceExt;

use super::{
    Resender,
    layout::{Slices, is_same_version},
};
use crate::{
    body::Payload,
    entry::{Answer, Item, Outage, Share, Target},
    error::{Failure, Fault},
    exchange::HttpService,
    group::{Load, Read, Requester, Rules, Stale, Unanswered},
    http::{
        admit::Circumstances,
        head::{Common, Head},
        policy::{Http, Methods},
        rules::{
            fields,
            freshness::{Terms, Timing},
            vary::Selection,
        },
    },
    peer::message::Want,
    reason::Reason,
    time::Lifetime,
};

/// A slice never changes, so it only needs a lifetime for when its head is lost without a removal.
const OUTLIVES_HEAD_BY: Duration = Duration::from_secs(7 * 24 * 3600);
/// Between the tries of one slice. A download that fails cannot always be resumed.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_secs(1)];

/// The longest `Retry-After` that a download which has begun waits for.
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// Why a slice cannot be had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Unavailable {
    /// The source has another version now, or none.
    Changed,
    /// The source does not give it to this request.
    Refused,
    /// The source is failing, or has asked for a pause.
    Outage(Outage),
    /// The load timed out or panicked, or met a limit.
    Failed(Failure),
}

impl From<Unanswered<Unavailable>> for Unavailable {
    fn from(why: Unanswered<Self>) -> Self {
        match (why.outage(), why.into_failure()) {
            (Some(outage), _) => Self::Outage(outage),
            (None, (_, Some(own))) => own,
            (None, (fault, None)) => Self::Failed(fault.failure),
        }
    }
}

/// One caller's way to the slices of one head.
pub(super) struct Object<M: Send + Sync + 'static, S, B> {
    pub(super) resender: Resender<M, S>,
    pub(super) head: Item<Head>,
    /// Present if the companion has to approve the head. Until it has, no slice is stored.
    pub(super) is_approved: Option<Arc<AtomicBool>>,
    pub(super) slices: Slices,
    pub(super) body: PhantomData<fn(B)>,
}

impl<M: Send + Sync + 'static, S: Clone, B> Clone for Object<M, S, B> {
    fn clone(&self) -> Self {
        Self {
            resender: self.resender.clone(),
            head: self.head.clone(),
            is_approved: self.is_approved.clone(),
            slices: self.slices,
            body: PhantomData,
        }
    }
}

impl<M: Methods<B>, S: HttpService<B>, B: Send + 'static> Object<M, S, B> {
    /// All of the slice, so that it can be fetched again if its owner dies while sending it. Unless the
    /// download `has_begun`, a failure of the source is not retried: the caller can still be told of it.
    pub(super) async fn read(self, index: u64, has_begun: bool) -> Result<Vec<Bytes>, Unavailable> {
        let (Resender { group, key, query, .. }, span) = (&self.resender, self.slices.span(index));
        let (group, query) = (group.clone(), query.clone());
        let (key, mut pauses) = (self.slices.key(key, index), PAUSES.into_iter());
        loop {
            let load = Requester::Caller(SliceLoad { object: self.clone(), index });
            let read =
                group.read(key.clone(), query.clone(), load, Read::new(Want::Read).without_copy());
            let (why, asked) = match read.await.map_err(Unavailable::from) {
                Ok(answer) => match chunks_of(answer.body, span.end - span.start).await {
                    Some(chunks) => return Ok(chunks),
                    None => (Unavailable::Refused, Duration::ZERO),
                },
                // Another's request was refused, which says nothing about this one.
                Err(Unavailable::Failed(Failure::Load(_))) => {
                    (Unavailable::Refused, Duration::ZERO)
                }
                Err(why @ Unavailable::Outage(outage)) if has_begun => {
                    (why, Duration::from_secs(outage.retry_after.into()))
                }
                Err(why @ Unavailable::Failed(_)) if has_begun => (why, Duration::ZERO),
                Err(why) => return Err(why),
            };
            sleep(pauses.next().filter(|_| asked <= MAX_PAUSE).ok_or(why)?.max(asked)).await;
        }
    }

    /// For a call that gave no response, or only a part of its body.
    fn bad_gateway(&self) -> Unavailable {
        let Resender { group, query, .. } = &self.resender;
        Unavailable::Outage(Outage::new(
            502,
            group.policy.client(query),
            !query.facts.credentials.any(),
        ))
    }

    /// Whether `response` is the slice at `index` of this very version, and if so who may have it.
    fn check(
        &self,
        index: u64,
        mut response: response::Parts,
        timing: Timing,
    ) -> Result<Share, Unavailable> {
        let (Resender { group, query, .. }, span) = (&self.resender, self.slices.span(index));
        let headers = &response.headers;
        let is_same = is_same_version(&self.head.head.common.headers, headers);
        let expected = format!("bytes {}-{}/{}", span.start, span.end - 1, self.slices.length);
        let range = fields::single(headers, header::CONTENT_RANGE).map(HeaderValue::as_bytes);
        let is_as_long = range
            .is_none_or(|range| range.ends_with(format!("/{}", self.slices.length).as_bytes()));
        let is_wanted =
            response.status == StatusCode::PARTIAL_CONTENT && range == Some(expected.as_bytes());
        let status = response.status;
        if status == StatusCode::PARTIAL_CONTENT || status == StatusCode::RANGE_NOT_SATISFIABLE {
            // The rules never store these, so it is judged as the whole would be.
            response.status = StatusCode::OK;
        }
        let how = Circumstances { timing, options: self.resender.options(), only_for_caller: None };
        let judged = query.rule.admit(query, response, Payload::empty(), Vec::new(), how);
        // nginx, for one, leaves `Vary` out of a 206. One that adds to it is for this caller alone.
        let varies_on = |line| self.head.head.common.selection.0.contains(line);
        let varies_alike = judged.item.head.common.selection.0.iter().all(varies_on);
        let is_shared = judged.share == Share::Store && varies_alike;
        // An error seldom states a lifetime. With no credentials, nothing else makes it personal.
        let is_plain =
            judged.provenance.reason == Some(Reason::NoLifetime) && !query.facts.credentials.any();
        match status.as_u16() {
            206 if is_same && is_wanted => Ok(if is_shared { Share::Store } else { Share::Caller }),
            // What one caller is given says nothing about the others' version.
            200 | 206 if !is_shared => Err(Unavailable::Refused),
            200 | 206 if !is_same || !is_as_long => Err(Unavailable::Changed),
            200 | 206 => {
                group.policy.slices.iter().for_each(|unsliceable| unsliceable.add(&self.slices));
                Err(Unavailable::Refused)
            }
            404 | 410 | 416 if is_shared || is_plain && varies_alike => Err(Unavailable::Changed),
            408 | 429 | 500.. => Err(group
                .policy
                .outage(query, &judged.item.head)
                .map_or_else(|| self.bad_gateway(), Unavailable::Outage)),
            _ => Err(Unavailable::Refused),
        }
    }

    fn entry(&self, body: Payload, share: Share, timing: Timing) -> Answer<Head> {
        let born = timing.received;
        let terms = Terms::for_anyone(born);
        let digest = self.resender.query.stamp.digest;
        let common = Common {
            is_slice: true,
            ..Common::new(StatusCode::OK, HeaderMap::new(), terms, Selection::default(), digest)
        };
        let life = Lifetime {
            keep: OUTLIVES_HEAD_BY.into(),
            ..Lifetime::until(self.head.life.end().max(born))
        };
        let mut tags = self.head.tags.clone();
        tags.add(&[self.slices.tag()]);
        Answer::new(
            Item { head: Head { common: common.into(), own: None }, life, tags },
            share,
            body,
        )
    }
}

/// `None` unless it has exactly this length.
async fn chunks_of(mut body: Payload, length: u64) -> Option<Vec<Bytes>> {
    let mut chunks = Vec::new();
    while let Some(frame) = body.frame().await {
        chunks.extend(frame.ok()?.into_data());
    }
    (chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>() == length).then_some(chunks)
}

struct SliceLoad<M: Send + Sync + 'static, S, B> {
    object: Object<M, S, B>,
    index: u64,
}

impl<M: Methods<B>, S: HttpService<B>, B: Send + 'static> Load<Http<M>> for SliceLoad<M, S, B> {
    type Error = Unavailable;

    async fn run(self, _: Stale<Http<M>>, _: bool) -> Result<Answer<Head>, Unavailable> {
        let Self { object, index } = self;
        let (group, span) = (object.resender.group.clone(), object.slices.span(index));
        let mut request = object.resender.as_for_a_load().ok_or(Unavailable::Refused)?;
        let range = HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1));
        request.headers_mut().extend(range.map(|range| (header::RANGE, range)));

        let (sent, call) = (group.clock.now(), object.resender.service.clone().oneshot(request));
        let (response, body) = call.await.map_err(|_| object.bad_gateway())?.into_parts();
        let timing = Timing::new(sent, group.clock.now());
        let mut body = Payload::stream(body, Some(span.end - span.start));
        let checked = object.check(index, response, timing);
        if checked == Err(Unavailable::Changed) {
            // Before the caller hears of it, so that its next download finds no old head.
            group.remove_after_write(vec![Target::Tag(object.slices.tag())]).await;
        }
        let share = checked?;
        body.gather(object.slices.size as usize * 4 + (64 << 10)).await;
        if body.error().is_some() {
            Err(object.bad_gateway())
        } else {
            let is_approved = object.is_approved.as_ref().is_none_or(|it| it.load(SeqCst));
            Ok(object.entry(body, if is_approved { share } else { Share::Caller }, timing))
        }
    }

    fn describe(why: &Unavailable) -> Fault {
        match why {
            Unavailable::Outage(outage) => Fault { outage: Some(*outage), ..Fault::unexplained() },
            _ => Failure::Load("the source did not give the slice".into()).into(),
        }
    }
}
