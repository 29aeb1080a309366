//! Calling the inner service for a response that others can use too.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, StatusCode, header, response};
use http_body::Body;
use tower::ServiceExt;

use super::{
    admit::Circumstances,
    cookies::Sent,
    head::{Common, Head},
    key::target_of,
    nested::Enclosed,
    policy::{Http, Query},
    rules::{
        conditional::{ask_for_whole, confirms, has_validator},
        fields,
        freshness::Timing,
        reference::{normalise, resolve},
        request::{decline_upgrade, is_signed},
        vary::shared_codings,
    },
    slices::layout::Slices,
    spelling::url_tag,
    targets::mark,
};
use crate::{
    body::Payload,
    codec::headers_fit,
    entry::{Answer, Share, Target},
    error::Fault,
    exchange::{CacheOptions, HttpService},
    group::{Approval, CallerBound, Group, Load, Stale},
    limits,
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

/// Boxed, because it is moved through every step of a read.
impl<M, S, B> Load<Http<M>> for Box<HttpLoad<M, S, B>>
where
    M: Send + Sync + 'static,
    S: HttpService<B>,
    B: Send + 'static,
{
    type Error = S::Error;

    async fn run(mut self, stale: Stale<Http<M>>, apart: bool) -> Result<Answer<Head>, S::Error> {
        let has_ignored_cookies = apart && self.restore_cookies();
        let HttpLoad { group, service, mut request, key, query, .. } = *self;
        let options = request
            .extensions()
            .get::<CacheOptions>()
            .filter(|_| !query.rule.keys.url.outgoing)
            .cloned();
        request.extensions_mut().insert(Enclosed);
        let is_head = query.method == Method::HEAD;
        let is_narrow = is_head || query.facts.conditional || query.facts.range;
        let (is_signed, is_new) = (is_signed(&query.headers), stale.is_none());
        // Few responses to `Authorization` may be shared, so the whole would be fetched in vain.
        let is_unpromising = apart || query.facts.credentials.authorization && is_new;
        let as_it_came = is_signed || is_narrow && is_unpromising;
        decline_upgrade(request.headers_mut());
        let can_slice = group.policy.slices.is_some()
            && !query.rule.keeps_whole
            && !as_it_came
            && query.method != Method::POST
            && request.extensions().get::<CallerBound>().is_none();
        let sliced = stale
            .as_ref()
            .map(|stale| stale.item.head.common.clone())
            .filter(|old| old.slices.is_some());
        let validated = stale.filter(|stale| {
            let Common { status, headers, .. } = &*stale.item.head.common;
            !as_it_came
                && (can_slice || sliced.is_none())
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
        let codings = shared_codings(request.headers());
        if let Some(codings) = codings.filter(|_| !is_signed) {
            request
                .headers_mut()
                .insert(header::ACCEPT_ENCODING, HeaderValue::from_static(codings));
        }
        // Under a router, the layer may be wrapping a handler for HEAD alone.
        let routed = is_head && is_routed(&request);

        let sent = group.clock.now();
        let (mut parts, body) = service.oneshot(request).await?.into_parts();
        let timing = Timing::new(sent, group.clock.now());

        let bodiless = is_head && (as_it_came || routed && body.size_hint().exact() == Some(0));
        let coding = parts.headers.get(header::CONTENT_ENCODING).zip(codings.filter(|_| is_signed));
        let has_rare_coding =
            coding.is_some_and(|(it, shared)| shared.split(", ").all(|c| it != c));
        let only_for_caller =
            match bodiless || has_rare_coding || is_about_spelling(&query, &key, &parts) {
                true => Some(Reason::Request),
                false => has_ignored_cookies.then_some(Reason::Uncacheable),
            };
        let how = Circumstances { timing, options, only_for_caller };
        let fits = headers_fit(&parts.headers, limits::RESPONSE_HEADERS);
        let mut tags = Vec::from_iter(tag_of_digested_url(&query));
        tags.extend(mark(&query.rule.keys.url, &key));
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
                let answer = query.rule.admit(&query, parts, Payload::Whole(content), tags, how);
                return Ok(common.slices.into_iter().fold(answer, into_head));
            }
            None if bodiless || matches!(parts.status.as_u16(), 204 | 304) => Payload::empty(),
            None => Payload::stream(body, fields::content_length(&parts.headers)),
        };
        let failed = matches!(parts.status.as_u16(), 500 | 502..=504);
        let is_refused = matches!(parts.status.as_u16(), 400 | 401 | 403);
        let mut answer = query.rule.admit(&query, parts, body, tags, how);
        if answer.share == Share::Error && !failed {
            answer.share = Share::Once;
        } else if is_refused && is_narrow && is_new && !as_it_came && answer.share == Share::Caller
        {
            // The URL may be signed for this very method or range, so the next goes as it came.
            answer.share = Share::Uncacheable;
        }
        let (common, old) = (
            &answer.item.head.common,
            sliced.as_ref().and_then(|old| Some((old.slices?, &old.headers))),
        );
        let is_stored = answer.share == Share::Store;
        let slices = (can_slice && is_stored && common.status == StatusCode::OK)
            .then(|| Slices::of(&common.headers, group.settings.max_entry, old))
            .flatten();
        if let Some((old, _)) = old.filter(|(old, _)| is_stored && slices != Some(*old)) {
            tokio::spawn(
                async move { group.remove_after_write(vec![Target::Tag(old.tag())]).await },
            );
        }
        if let Some(own) = answer.item.head.own.as_mut().and_then(Arc::get_mut) {
            own.went_as_it_came = as_it_came;
        }
        Ok(slices.into_iter().fold(answer, into_head))
    }

    fn take_approval(&mut self) -> Option<Approval> {
        self.approval.take()
    }

    fn caller_bound(&self) -> Option<CallerBound> {
        self.request.extensions().get().cloned()
    }

    fn needs_caller(&self) -> bool {
        self.approval.is_some() || self.request.extensions().get::<CallerBound>().is_some()
    }

    /// The error's text may hold a URL with a credential in it, so it stays with its caller.
    fn describe(_: &S::Error) -> Fault {
        Fault::unexplained()
    }
}

/// Makes a new answer the head of `slices`. Its own body is given up.
fn into_head(mut answer: Answer<Head>, slices: Slices) -> Answer<Head> {
    if let Some(common) = Arc::get_mut(&mut answer.item.head.common) {
        (common.slices, answer.body) = (Some(slices), Payload::empty());
        answer.item.tags.add(&[slices.tag()]);
    }
    answer
}

/// Whether a redirect may be about what the key leaves out of the URL. Given to the other requests
/// with that key, it would send them in a circle, or on with this one's parameters.
fn is_about_spelling(query: &Query, key: &[u8], response: &response::Parts) -> bool {
    let location = response.headers.get(header::LOCATION).and_then(|text| text.to_str().ok());
    let Some(location) = location.filter(|_| response.status.is_redirection()) else {
        return false;
    };
    let (keys, target) = (&query.rule.keys.url, target_of(&query.uri));
    let keyed = key.split(|&byte| byte == b'\n').nth(1).unwrap_or_default();
    let is_changed = match keys.outgoing {
        true => keys.drops_some_of(target),
        false => keyed != target.as_bytes(),
    };
    let leads_back =
        |to: String| (to != target || keys.ignore_host) && keys.key(None, &[], &to)[1..] == *keyed;
    is_changed || resolve(None, None, target, location).is_some_and(leads_back)
}

/// A client's key has a digest for its query, which shows nothing of how that was spelled.
fn tag_of_digested_url(Query { rule, uri, .. }: &Query) -> Option<Bytes> {
    let host = uri.authority().filter(|_| rule.keys.url.outgoing)?.as_str().rsplit('@').next()?;
    let Cow::Owned(normal) = normalise(target_of(uri)) else { return None };
    Some(url_tag(&rule.keys.url.key(uri.scheme_str(), host.as_bytes(), &normal)))
}

fn is_routed<B>(_request: &Request<B>) -> bool {
    #[cfg(feature = "axum")]
    return _request.extensions().get::<axum::extract::OriginalUri>().is_some();
    #[cfg(not(feature = "axum"))]
    true
}
