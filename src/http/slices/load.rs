//! Getting one slice: from memory, from its owner, or with a range request.

use std::{
    marker::PhantomData,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, Uri, header, response};
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::ServiceExt;

use super::{Resender, Slices, is_same_version};
use crate::{
    body::Payload,
    entry::{Answer, Item, Share, Target},
    error::Fault,
    exchange::HttpService,
    group::{Load, Read, Requester, Stale},
    http::{
        admit::Circumstances,
        head::{Common, Head},
        policy::{Http, Methods, Query},
        rules::{
            date, fields,
            freshness::{Terms, Timing},
            vary::Selection,
        },
    },
    peer::message::Want,
    time::Lifetime,
};

/// A slice never changes, so it only needs a lifetime for when its head is lost without a removal.
const OUTLIVES_HEAD_BY: Duration = Duration::from_secs(7 * 24 * 3600);
/// Between the tries of one slice. A download that fails cannot always be resumed.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_secs(1)];

/// Why a slice cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unavailable {
    /// The source has another version now, or none.
    Changed,
    /// The source does not give it to this request.
    Refused,
    Failed,
}

/// One caller's way to the slices of one head.
pub(super) struct Object<M: Send + Sync + 'static, S, B> {
    pub(super) resender: Resender<M, S>,
    pub(super) head: Item<Head>,
    pub(super) slices: Slices,
    pub(super) body: PhantomData<fn(B)>,
}

impl<M: Send + Sync + 'static, S: Clone, B> Clone for Object<M, S, B> {
    fn clone(&self) -> Self {
        Self {
            resender: self.resender.clone(),
            head: self.head.clone(),
            slices: self.slices,
            body: PhantomData,
        }
    }
}

impl<M: Methods<B>, S: HttpService<B>, B: Send + 'static> Object<M, S, B> {
    /// All of the slice, so that it can be fetched again if its owner dies while sending it.
    pub(super) async fn read(self, index: u64) -> Result<Vec<Bytes>, Unavailable> {
        let (group, span) = (self.resender.group.clone(), self.slices.span(index));
        let (key, query) = (self.slices.key(&self.resender.key, index), Arc::new(self.query()));
        let mut pauses = PAUSES.into_iter();
        loop {
            let load = Requester::Caller(SliceLoad { object: self.clone(), index });
            let read =
                group.read(key.clone(), query.clone(), load, Read::new(Want::Read).without_copy());
            match read.await.map_err(|unanswered| unanswered.into_failure().1) {
                Ok(answer) => match chunks_of(answer.body).await {
                    Some(chunks)
                        if chunks.iter().map(|c| c.len() as u64).sum::<u64>()
                            == span.end - span.start =>
                    {
                        return Ok(chunks);
                    }
                    _ => {}
                },
                Err(Some(why @ (Unavailable::Changed | Unavailable::Refused))) => return Err(why),
                Err(_) => {}
            }
            sleep(pauses.next().ok_or(Unavailable::Failed)?).await;
        }
    }

    /// Whoever has the head may have its slices, so their owners need know nothing of the request.
    fn query(&self) -> Query {
        let Query { rule, stamp, .. } = &*self.resender.query;
        let (method, headers, body, facts, hidden) = Default::default();
        Query {
            rule: rule.clone(),
            stamp: *stamp,
            uri: Uri::default(),
            method,
            headers,
            body,
            facts,
            hidden,
        }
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
        let status = std::mem::replace(&mut response.status, StatusCode::OK);
        let how = Circumstances { timing, options: self.resender.options(), only_for_caller: None };
        let judged = query.rule.admit(query, response, Payload::empty(), Vec::new(), how);
        // nginx, for one, leaves `Vary` out of a 206. One that adds to it is for this caller alone.
        let varies_on = |line| self.head.head.common.selection.0.contains(line);
        let is_shared = judged.share == Share::Store
            && judged.item.head.common.selection.0.iter().all(varies_on);
        match status.as_u16() {
            206 if is_same && is_wanted => Ok(if is_shared { Share::Store } else { Share::Caller }),
            // What one caller is given says nothing about the others' version.
            200 | 206 if !is_shared => Err(Unavailable::Refused),
            200 | 206 if !is_same || !is_as_long => Err(Unavailable::Changed),
            200 | 206 => {
                group.policy.slices.iter().for_each(|unsliceable| unsliceable.add(&self.slices));
                Err(Unavailable::Refused)
            }
            404 | 410 | 416 => Err(Unavailable::Changed),
            408 | 429 | 500.. => Err(Unavailable::Failed),
            _ => Err(Unavailable::Refused),
        }
    }

    fn entry(&self, body: Payload, share: Share, timing: Timing) -> Answer<Head> {
        let born = timing.received;
        let terms = Terms {
            born,
            for_cookies: true,
            for_authorized: true,
            single_use: false,
            never_stale: true,
        };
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

async fn chunks_of(mut body: Payload) -> Option<Vec<Bytes>> {
    let mut chunks = Vec::new();
    while let Some(frame) = body.frame().await {
        chunks.extend(frame.ok()?.into_data());
    }
    Some(chunks)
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
        let (response, body) = call.await.map_err(|_| Unavailable::Failed)?.into_parts();
        let timing =
            Timing { sent, received: group.clock.now(), unix: date::unix(SystemTime::now()) };
        let mut body = Payload::stream(body, Some(span.end - span.start));
        let checked = object.check(index, response, timing);
        if checked == Err(Unavailable::Changed) {
            // Before the caller hears of it, so that its next download finds no old head.
            group.remove_after_write(vec![Target::Tag(object.slices.tag())]).await;
        }
        let share = checked?;
        body.gather(object.slices.size as usize * 4 + (64 << 10)).await;
        if body.error().is_some() {
            Err(Unavailable::Failed)
        } else {
            Ok(object.entry(body, share, timing))
        }
    }

    fn describe(_: &Unavailable) -> Fault {
        Fault::unexplained()
    }
}
