//! Deciding what the inner service's response is, and making its entry's head.

use std::sync::Arc;

use bytes::Bytes;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, StatusCode, header, response};

use super::{
    head::{Common, Head, Own},
    nested::InnerEntry,
    policy::Query,
    route::Rule,
    rules::{
        date, fields,
        freshness::{Timing, Verdict},
        request::Credentials,
        vary::Selection,
    },
};
use crate::{
    body::Payload,
    codec::headers_fit,
    entry::{Answer, Item, Share, Tags},
    exchange::{CacheOptions, CacheTags, DoNotCache},
    limits,
    reason::Reason,
};

const SURROGATE_KEY: HeaderName = HeaderName::from_static("surrogate-key");
const CACHE_TAG: HeaderName = HeaderName::from_static("cache-tag");

/// On a response that came from another URL than the one that was asked for.
#[derive(Clone, Copy)]
pub(super) struct Redirected;

/// How a load went, beside its response.
pub(super) struct Circumstances {
    pub(super) timing: Timing,
    /// Those of the layers outside the cache.
    pub(super) options: Option<CacheOptions>,
    /// Why the response only answers the request as it was sent.
    pub(super) only_for_caller: Option<Reason>,
}

impl Rule {
    /// Who may have a response, and for how long, by its head alone.
    pub(super) fn verdict(
        &self,
        credentials: Credentials,
        status: StatusCode,
        headers: &HeaderMap,
        extensions: &Extensions,
        options: Option<&CacheOptions>,
        timing: Timing,
    ) -> Verdict {
        let mut verdict = match options {
            Some(route) => self.options.judge_route(route, credentials, status, headers, timing),
            None => self.options.judge(credentials, status, headers, timing),
        };
        if extensions.get::<DoNotCache>().is_some() {
            verdict.forbid(Reason::Declined);
        }
        verdict
    }

    pub(super) fn admit(
        &self,
        query: &Query,
        parts: response::Parts,
        body: Payload,
        mut tags: Vec<Bytes>,
        Circumstances { timing, options, only_for_caller }: Circumstances,
    ) -> Answer<Head> {
        let response::Parts { status, mut headers, mut extensions, .. } = parts;
        let (credentials, options) =
            (query.facts.credentials, CacheOptions::of(&extensions, options.as_ref()));
        let mut verdict =
            self.verdict(credentials, status, &headers, &extensions, options.as_ref(), timing);
        let inner = extensions.remove::<InnerEntry>();
        inner.iter().for_each(|inner| self.inherit(inner, &mut verdict, timing.received));
        let given = options.iter().map(|route| &route.tags).chain(inner.iter().map(|i| &i.tags));
        tags.extend(given.flat_map(Tags::iter).map(Bytes::copy_from_slice));

        tags.extend(self.tag());
        let selection = Selection::of(&headers, &self.always_vary, &query.headers);
        let is_credential =
            |(name, _): &(_, _)| self.keys.credentials.counts(name, &HeaderValue::from_static(""));
        if extensions.remove::<Redirected>().is_some() {
            verdict.forbid(Reason::Redirected);
        } else if !headers_fit(&headers, limits::RESPONSE_HEADERS) {
            verdict.forbid(Reason::TooLarge);
        } else if selection
            .as_ref()
            .is_none_or(|s| query.hidden != 0 && s.0.iter().any(is_credential))
        {
            verdict.forbid(Reason::Vary);
        }
        let (share, reason) = match only_for_caller {
            // Nobody waits for such a load, and this reason keeps it out of the store.
            Some(Reason::Uncacheable) => (verdict.share, verdict.reason.or(only_for_caller)),
            Some(reason) => (Share::Caller, verdict.reason.or(Some(reason))),
            None => (verdict.share, verdict.reason),
        };
        let mut own = Own { extensions, ..Own::default() };
        let tags = if share.is_private() {
            own.headers = Some(std::mem::take(&mut headers));
            Tags::default()
        } else {
            let tags = tags_of(&headers, own.extensions.get(), &tags);
            if verdict.own_fields.iter().any(|name| headers.contains_key(name)) {
                own.headers = Some(headers.clone());
            }
            verdict.own_fields.iter().for_each(|name| drop(headers.remove(name)));
            fields::remove_unstorable(&mut headers);
            if !headers.contains_key(header::DATE) {
                headers.extend(date::format(timing.unix).map(|date| (header::DATE, date)));
            }
            tags
        };
        let common = Common::new(
            status,
            headers,
            verdict.terms,
            selection.unwrap_or_default(),
            self.stamp.digest,
        );
        let own = (own.headers.is_some() || !own.extensions.is_empty()).then(|| Arc::new(own));
        let head = Head { common: Arc::new(common), own };
        Answer::new(Item { head, life: verdict.life, tags }, share, body).because(reason)
    }
}

fn tags_of(headers: &HeaderMap, extension: Option<&CacheTags>, more: &[Bytes]) -> Tags {
    let split = |name: HeaderName, separators: &'static [u8]| {
        let lines = headers.get_all(name).into_iter();
        lines.flat_map(move |line| line.as_bytes().split(move |byte| separators.contains(byte)))
    };
    let named = split(SURROGATE_KEY, b" \t").chain(split(CACHE_TAG, b",")).map(<[u8]>::trim_ascii);
    let given = extension.into_iter().flat_map(|tags| tags.0.iter());
    named
        .filter(|tag| !tag.is_empty())
        .chain(given)
        .chain(more.iter().map(|tag| &tag[..]))
        .collect()
}
