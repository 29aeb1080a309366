//! Calling the inner service, and deciding what its response is.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header, response};
use http_body::Body;
use tower::ServiceExt;

use super::{
    head::{Common, Head, Own},
    key::{url_of_longer_key, url_tag},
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
    error::Failure,
    exchange::{CacheTags, HttpService},
    group::{Group, Load, Rules, Stale},
};

pub(super) struct HttpLoad<M: Send + Sync + 'static, S, B> {
    pub(super) group: Arc<Group<Http<M>>>,
    pub(super) service: S,
    pub(super) request: Request<B>,
    pub(super) key: Bytes,
    pub(super) query: Arc<Query>,
}

impl<M, S, B> Load<Http<M>> for HttpLoad<M, S, B>
where
    M: Send + Sync + 'static,
    S: HttpService<B>,
    B: Send + 'static,
{
    type Error = S::Error;

    async fn run(self, stale: Stale<Http<M>>, apart: bool) -> Result<Answer<Head>, S::Error> {
        let Self { group, service, mut request, key, query } = self;
        let is_head = query.method == Method::HEAD;
        let as_it_came = apart && (is_head || query.facts.conditional || query.facts.range);
        let validated = stale.clone().filter(|stale| {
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
        let fits = headers_fit(&parts.headers);
        let mut tags = Vec::from_iter(url_of_longer_key(&key).map(url_tag));
        let body = match validated.filter(|_| parts.status == StatusCode::NOT_MODIFIED && fits) {
            Some(stored) if !confirms(&parts.headers, &stored.item.head.common.headers) => {
                // The request is spent, and the origin did accept our validator. So the old response
                // answers this flight unchanged, and is then dropped.
                return Ok(stored.answer(Share::Once));
            }
            Some(stored) => {
                let common = &stored.item.head.common;
                let fresh = std::mem::replace(&mut parts.headers, common.origin_headers());
                fields::update(&mut parts.headers, fresh);
                parts.status = common.status;
                parts.extensions.remove::<hyper::ext::ReasonPhrase>();
                tags.extend(stored.item.tags.iter().map(Bytes::copy_from_slice));
                let content = stored.content();
                return Ok(group.policy.admit(
                    &query,
                    parts,
                    Payload::Whole(content),
                    tags,
                    timing,
                    false,
                ));
            }
            None if bodiless || matches!(parts.status.as_u16(), 204 | 304) => Payload::empty(),
            None => Payload::stream(body, fields::content_length(&parts.headers)),
        };
        let failed = matches!(parts.status.as_u16(), 500 | 502..=504);
        let mut answer = group.policy.admit(&query, parts, body, tags, timing, bodiless);
        let covered = stale
            .as_ref()
            .is_some_and(|s| group.policy.covers_error(&query, &s.item, timing.received));
        if let Some(stale) = stale.filter(|_| failed && covered) {
            if answer.share.is_private() {
                // Only the failure may be shared, should the stale entry end before it lands.
                let Common { terms, ref selection, .. } = *stale.item.head.common;
                let common = Common::new(
                    answer.item.head.common.status,
                    HeaderMap::new(),
                    terms,
                    selection.clone(),
                );
                (answer.item.head, answer.body) =
                    (Head { common: common.into(), own: None }, Payload::empty());
            }
            answer.share = Share::Error;
        } else if answer.share == Share::Error && !failed {
            answer.share = Share::Once;
        }
        Ok(answer)
    }

    /// The error's text may hold a URL with a credential in it, so it stays with its caller.
    fn describe(_: &S::Error) -> Failure {
        Failure::Load("".into())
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
        tags: Vec<Bytes>,
        timing: Timing,
        bodiless: bool,
    ) -> Answer<Head> {
        let response::Parts { status, mut headers, extensions, .. } = parts;
        let verdict = self.options.judge(query.facts.credentials, status, &headers, timing);
        let selection = Selection::of(&headers, &self.always_vary, &query.headers);
        let share = match verdict.share {
            _ if bodiless => Share::Caller,
            Share::Caller => Share::Caller,
            _ if selection.is_none() || !headers_fit(&headers) => Share::Uncacheable,
            share => share,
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
        Answer::new(Item { head, life: verdict.life, tags }, share, body)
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
