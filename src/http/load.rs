//! Calling the inner service, and deciding what its response is.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header, response};
use http_body::Body;
use tower::ServiceExt;

use super::{
    cookies::Sent,
    head::{Common, Head, Own},
    key::{url_of_longer_key, url_tag},
    nested::{Enclosed, InnerEntry},
    policy::{Http, Query},
    rules::{
        conditional::{ask_for_whole, confirms, has_validator},
        date, fields,
        freshness::Timing,
        vary::{Selection, shared_codings},
    },
};
use crate::{
    body::Payload,
    codec::headers_fit,
    entry::{Answer, Item, Share, Tags},
    error::Fault,
    exchange::{CacheOptions, CacheTags, DoNotCache, HttpService},
    group::{Approval, Group, Load, Stale, Tether},
    reason::Reason,
};

pub(super) struct HttpLoad<M: Send + Sync + 'static, S, B> {
    pub(super) group: Arc<Group<Http<M>>>,
    pub(super) service: S,
    pub(super) request: Request<B>,
    pub(super) key: Bytes,
    pub(super) query: Arc<Query>,
    /// The request's cookies, if some have been taken out of it.
    pub(super) cookies: Option<Sent>,
    pub(super) approval: Option<Approval>,
}

impl<M: Send + Sync + 'static, S, B> HttpLoad<M, S, B> {
    /// Says whether any had been taken out.
    pub(super) fn restore_cookies(&mut self) -> bool {
        self.cookies.take().map(|sent| sent.restore(self.request.headers_mut())).is_some()
    }
}

/// On a response that came from another URL than the one that was asked for.
#[derive(Clone, Copy)]
pub(super) struct Redirected;

/// How a load went, beside its response.
struct Circumstances {
    timing: Timing,
    /// Those of the layers outside the cache.
    options: Option<CacheOptions>,
    /// Why the response only answers the request as it was sent.
    only_for_caller: Option<Reason>,
}

impl<M, S, B> Load<Http<M>> for HttpLoad<M, S, B>
where
    M: Send + Sync + 'static,
    S: HttpService<B>,
    B: Send + 'static,
{
    type Error = S::Error;

    async fn run(mut self, stale: Stale<Http<M>>, apart: bool) -> Result<Answer<Head>, S::Error> {
        let has_ignored_cookies = apart && self.restore_cookies();
        let Self { group, service, mut request, key, query, .. } = self;
        let options = request
            .extensions()
            .get::<CacheOptions>()
            .filter(|_| !group.policy.keys.outgoing)
            .cloned();
        request.extensions_mut().insert(Enclosed);
        let is_head = query.method == Method::HEAD;
        let as_it_came = apart && (is_head || query.facts.conditional || query.facts.range);
        let validated = stale.filter(|stale| {
            let Common { status, headers, .. } = &*stale.item.head.common;
            !as_it_came
                && query.method != Method::POST
                && status.is_success()
                && has_validator(headers)
        });
        if !as_it_came {
            ask_for_whole(
                request.headers_mut(),
                validated.as_ref().map(|s| &s.item.head.common.headers),
            );
            if is_head {
                *request.method_mut() = Method::GET;
            }
        }
        if let Some(codings) = shared_codings(request.headers()) {
            request
                .headers_mut()
                .insert(header::ACCEPT_ENCODING, HeaderValue::from_static(codings));
        }
        // Under a router, the layer may be wrapping a handler for HEAD alone.
        let routed = is_head && is_routed(&request);

        let sent = group.clock.now();
        let (mut parts, body) = service.oneshot(request).await?.into_parts();
        let timing =
            Timing { sent, received: group.clock.now(), unix: date::unix(SystemTime::now()) };

        let bodiless = is_head && (as_it_came || routed && body.size_hint().exact() == Some(0));
        let only_for_caller = match bodiless {
            true => Some(Reason::Request),
            false => has_ignored_cookies.then_some(Reason::Uncacheable),
        };
        let how = Circumstances { timing, options, only_for_caller };
        let fits = headers_fit(&parts.headers);
        let mut tags = Vec::from_iter(url_of_longer_key(&key).map(url_tag));
        let body = match validated.filter(|_| parts.status == StatusCode::NOT_MODIFIED && fits) {
            Some(stored) if !confirms(&parts.headers, &stored.item.head.common.headers) => {
                // The request is spent, and the origin did accept our validator. So the old response
                // answers this flight unchanged, and is then dropped.
                return Ok(stored.answer(Share::Once).because(Some(Reason::Status)));
            }
            Some(stored) => {
                let common = &stored.item.head.common;
                let fresh = std::mem::replace(&mut parts.headers, common.origin_headers());
                fields::update(&mut parts.headers, fresh);
                parts.status = common.status;
                parts.extensions.remove::<hyper::ext::ReasonPhrase>();
                tags.extend(stored.item.tags.iter().map(Bytes::copy_from_slice));
                let content = stored.content();
                return Ok(group.policy.admit(&query, parts, Payload::Whole(content), tags, how));
            }
            None if bodiless || matches!(parts.status.as_u16(), 204 | 304) => Payload::empty(),
            None => Payload::stream(body, fields::content_length(&parts.headers)),
        };
        let failed = matches!(parts.status.as_u16(), 500 | 502..=504);
        let mut answer = group.policy.admit(&query, parts, body, tags, how);
        if answer.share == Share::Error && !failed {
            answer.share = Share::Once;
        }
        Ok(answer)
    }

    fn take_approval(&mut self) -> Option<Approval> {
        self.approval.take()
    }

    fn tether(&self) -> Option<Tether> {
        self.request.extensions().get().cloned()
    }

    fn needs_caller(&self) -> bool {
        self.approval.is_some() || self.request.extensions().get::<Tether>().is_some()
    }

    /// The error's text may hold a URL with a credential in it, so it stays with its caller.
    fn describe(_: &S::Error) -> Fault {
        Fault::unexplained()
    }
}

fn is_routed<B>(_request: &Request<B>) -> bool {
    #[cfg(feature = "axum")]
    return _request.extensions().get::<axum::extract::OriginalUri>().is_some();
    #[cfg(not(feature = "axum"))]
    true
}

impl<M> Http<M> {
    fn admit(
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
        let mut verdict = match &options {
            Some(route) => self.options.judge_route(route, credentials, status, &headers, timing),
            None => self.options.judge(credentials, status, &headers, timing),
        };
        let inner = extensions.remove::<InnerEntry>();
        inner.iter().for_each(|inner| self.inherit(inner, &mut verdict, timing.received));
        let given = options.iter().map(|route| &route.tags).chain(inner.iter().map(|i| &i.tags));
        tags.extend(given.flat_map(Tags::iter).map(Bytes::copy_from_slice));

        let selection = Selection::of(&headers, &self.always_vary, &query.headers);
        let is_credential =
            |(name, _): &(_, _)| self.keys.credentials.counts(name, &HeaderValue::from_static(""));
        if extensions.get::<DoNotCache>().is_some() {
            verdict.forbid(Reason::Declined);
        } else if extensions.remove::<Redirected>().is_some() {
            verdict.forbid(Reason::Redirected);
        } else if !headers_fit(&headers) {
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
        let mut own = Own { headers: None, extensions };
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
        let common = Common::new(status, headers, verdict.terms, selection.unwrap_or_default());
        let own = (own.headers.is_some() || !own.extensions.is_empty()).then(|| Arc::new(own));
        let head = Head { common: Arc::new(common), own };
        Answer::new(Item { head, life: verdict.life, tags }, share, body).because(reason)
    }
}

fn tags_of(headers: &HeaderMap, extension: Option<&CacheTags>, more: &[Bytes]) -> Tags {
    let split = |name: &'static str, separators: &'static [u8]| {
        let lines = headers.get_all(name).into_iter();
        lines.flat_map(move |line| line.as_bytes().split(move |byte| separators.contains(byte)))
    };
    let named =
        split("surrogate-key", b" \t").chain(split("cache-tag", b",")).map(<[u8]>::trim_ascii);
    let given = extension.into_iter().flat_map(|tags| tags.0.iter());
    named
        .filter(|tag| !tag.is_empty())
        .chain(given)
        .chain(more.iter().map(|tag| &tag[..]))
        .collect()
}
