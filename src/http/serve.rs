//! Sorting requests into hits, misses, writes and those that pass.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, Version, header, request::Parts};
use http_body::Body;

use super::{
    cookies::Sent,
    head::Head,
    load::HttpLoad,
    nested::Enclosed,
    policy::{Http, Methods, Query},
    predicted::{self, PredictedCall},
    respond::{self, Asked},
    route::Rule,
    rules::{
        fields, range,
        request::{Facts, decline_upgrade},
    },
    slices::{self, Resender},
    uncached::Uncached,
    write::write,
};
use crate::{
    body::{Content, Payload},
    entry::Answer,
    error::BoxError,
    exchange::{
        Bypassing, HttpService, KeyBytes, Replay, Reply, Replying, ResponseBody, digest, hold,
        pass, put_digest, put_header,
    },
    group::{Approval, Approver, Group, NoLoad, Observation, Prediction, Read, Requester},
    layer::{ResponseFuture, Serve},
    peer::message::Want,
    reason::Reason,
    store::Entry,
    time::Standing,
};

impl<M, S, B> Serve<Request<B>, S> for Http<M>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<ResponseBody<S::Body>>;
    type Error = S::Error;
    type Bypass = Bypassing<S, Request<B>>;

    #[inline]
    fn serve(group: &Arc<Group<Self>>, inner: &S, request: Request<B>) -> Replying<S, B> {
        serve(group, &group.policy.rule, inner, request)
    }
}

#[inline]
pub(super) fn serve<M, S, B>(
    group: &Arc<Group<Http<M>>>,
    rule: &Arc<Rule>,
    inner: &S,
    request: Request<B>,
) -> Replying<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    let (parts, body) = request.into_parts();
    if Replay::find(&parts.extensions).is_some_and(|replay| !replay.is_for(group)) {
        return pass(group, inner.clone(), Request::from_parts(parts, body), Reason::Request);
    }
    match parts.method {
        Method::GET | Method::HEAD => read(group, rule, inner, parts, body, None),
        Method::POST if group.policy.post.as_ref().is_some_and(|post| (post.applies)(&parts)) => {
            read_post(group, rule, inner, parts, body)
        }
        Method::OPTIONS | Method::TRACE | Method::CONNECT => {
            pass(group, inner.clone(), Request::from_parts(parts, body), Reason::Method)
        }
        _ => write(group, rule, inner, parts, body),
    }
}

/// `posted` is the body of a POST that is cached.
#[inline]
fn read<M, S, B>(
    group: &Arc<Group<Http<M>>>,
    rule: &Arc<Rule>,
    inner: &S,
    mut parts: Parts,
    body: B,
    posted: Option<Bytes>,
) -> Replying<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Body + Send + 'static,
{
    let mut facts = Facts::of(&parts.headers);
    let mut key = KeyBytes::new();
    let refused = facts.directives.no_store && rule.options.obey_clients
        || posted.is_none() && has_body(&parts, &facts, &body, rule.keys.url.outgoing);
    let refusal = match facts.bypass {
        None if refused => Some(Reason::Request),
        None => rule.predicates.decline(&parts).then_some(Reason::Declined),
        reason => reason,
    };
    if let Some(reason) = refusal {
        return pass(group, inner.clone(), Request::from_parts(parts, body), reason);
    }
    let cookies = rule.keys.cookies.strip(&mut parts.headers);
    let as_it_came = |mut parts: Parts, cookies: Option<Sent>, body, reason| {
        cookies.into_iter().for_each(|cookies| cookies.restore(&mut parts.headers));
        pass(group, inner.clone(), Request::from_parts(parts, body), reason)
    };
    if let Err(reason) = rule.keys.write(&parts, &mut key, &mut facts.credentials) {
        return as_it_came(parts, cookies, body, reason);
    }
    if let Some(data) = &posted {
        put_header(&mut key, &parts.headers, &header::CONTENT_TYPE);
        put_header(&mut key, &parts.headers, &header::CONTENT_ENCODING);
        put_digest(&mut key, b'b', data);
    }

    let replay = parts.extensions.remove::<Replay>();
    let asked = Asked { method: &parts.method, headers: &parts.headers, facts: &facts };
    let is_own = replay.is_none() && parts.extensions.get::<Enclosed>().is_none();
    let mut response = Response::new(Payload::empty());
    if is_own && hit(group, rule, &key, asked, &mut response) {
        respond::shape(asked, &mut response);
        return ResponseFuture::ready(Ok(response.map(ResponseBody::cached)));
    }

    if facts.event_stream {
        return as_it_came(parts, cookies, body, Reason::Request);
    }
    let (credentials, at) = (facts.credentials, group.clock.now());
    let kind = predicted::kind_of(group, rule, &key, credentials);
    let is_known_private = group.predictor.is_private(group.hash(&key[..]), credentials.sort(), at);
    if is_own
        && !facts.directives.only_if_cached
        && let Some((prediction, permit)) =
            Prediction::make(group, kind, &key, is_known_private, at)
    {
        decline_upgrade(&mut parts.headers);
        // With its ignored cookies, a page that could be shared might never show it.
        cookies
            .filter(|_| is_known_private)
            .into_iter()
            .for_each(|cookies| cookies.restore(&mut parts.headers));
        let call = PredictedCall {
            group: group.clone(),
            rule: rule.clone(),
            kind,
            prediction,
            credentials,
            at,
        };
        return ResponseFuture::miss(call.send(
            permit,
            inner.clone(),
            Request::from_parts(parts, body),
        ));
    }
    let (method, uri) = (parts.method.clone(), rule.keys.uri(&parts).clone());
    let query = Query {
        rule: rule.clone(),
        stamp: rule.stamp,
        method,
        uri,
        headers: parts.headers.clone(),
        body: posted.unwrap_or_default(),
        facts,
        hidden: digest(rule.keys.hidden(&parts)),
    };
    let (approval, approver) = rule.keys.arrival(&parts).map(|_| Approval::new()).unzip();
    let load = Box::new(HttpLoad {
        group: group.clone(),
        service: inner.clone(),
        request: Request::from_parts(parts, body),
        key: Bytes::copy_from_slice(&key),
        query: Arc::new(query),
        cookies,
        approval,
    });
    match replay {
        Some(replay) => {
            replay.offer::<Http<M>, _>(&key, load);
            ResponseFuture::ready(Ok(Replay::receipt()))
        }
        None => ResponseFuture::miss(miss(load, approver, kind, is_known_private)),
    }
}

/// Says whether it has filled in `response`.
#[inline]
fn hit<M: Send + Sync + 'static>(
    group: &Group<Http<M>>,
    rule: &Rule,
    key: &[u8],
    asked: Asked<'_>,
    response: &mut Response<Payload>,
) -> bool {
    let now = group.clock.now();
    let mut answer = |entry: &Entry<Head>| {
        let (head, terms) = (&entry.item.head, &entry.item.head.common.terms);
        let standing = rule.options.standing(&asked.facts.directives, terms, &entry.item.life, now);
        (standing == Standing::Fresh
            && head.common.slices.is_none()
            && terms.admits(asked.facts.credentials)
            && rule.stamp.accepts(head.common.stamp))
        .then(|| {
            respond::copy_head(response, head, now);
            *response.body_mut() = Payload::Whole(entry.content());
        })
    };
    // A credential is digested once, and not under the store's lock.
    let mut varies_on_credential = None;
    let hit = group.hit(key, |entry| {
        let common = &entry.item.head.common;
        if common.selection.is_costly(asked.headers) {
            varies_on_credential.get_or_insert_with(|| common.clone());
            return None;
        }
        common.selection.matches(asked.headers).then(|| answer(entry))?
    });
    hit.or_else(|| {
        let wanted = varies_on_credential?.selection.for_request(asked.headers);
        group.hit(key, |entry| {
            (entry.item.head.common.selection == wanted).then(|| answer(entry))?
        })
    })
    .is_some()
}

#[inline]
fn has_body(parts: &Parts, facts: &Facts, body: &impl Body, outgoing: bool) -> bool {
    // Some wrappers hide the size of a body, but an HTTP/1 request has none unless its head says.
    let size = body.size_hint();
    let may_have = || facts.framed || outgoing || parts.version > Version::HTTP_11;
    !body.is_end_stream() && size.upper() != Some(0) && (size.lower() > 0 || may_have())
}

async fn miss<M: Methods<B>, S: HttpService<B>, B: Send + 'static>(
    mut load: Box<HttpLoad<M, S, B>>,
    approver: Option<Approver>,
    kind: u64,
    is_known_private: bool,
) -> Reply<S, B> {
    let is_enclosed = load.request.extensions().get::<Enclosed>().is_some();
    let (group, key, query) = (load.group.clone(), load.key.clone(), load.query.clone());
    let directives = query.facts.directives;
    let limit = group.settings.max_entry as u64;
    let resender = Resender::of(&load);
    let out_of_reach = query.facts.range
        && (resender.is_none() || query.rule.keeps_whole)
        && range::first_byte(&query.headers).is_some_and(|at| at > limit);
    let outcome = if directives.only_if_cached || directives.no_store || out_of_reach {
        // These must not fill the cache, but what the owner already has will do.
        let peek = group.read(
            key.clone(),
            query.clone(),
            Requester::<NoLoad>::Nobody,
            Read::new(Want::Peek),
        );
        match Box::pin(peek).await {
            Ok(answer) => Ok(answer),
            Err(_) if directives.only_if_cached => {
                let response = respond::not_cached();
                return Ok(response.map(ResponseBody::cached));
            }
            Err(_) => {
                let reason = if out_of_reach { Reason::TooLarge } else { Reason::Request };
                group.counters.bypass(reason);
                load.restore_cookies();
                let uncached = Uncached { service: load.service, request: load.request };
                let response = uncached.send(&group, key, query, Read::uncached(), reason).await?;
                return Ok(response.map(ResponseBody::cached));
            }
        }
    } else {
        group.read(key, query.clone(), Requester::Caller(load), Read::new(Want::Read)).await
    };
    let observation = outcome.as_ref().map_or(
        Observation::Failed,
        |Answer { item, share, provenance, .. }| match predicted::observe(
            item.head.common.status,
            *share,
            provenance.reason,
            &item.life,
        ) {
            Observation::Private if is_known_private => Observation::PrivateAgain,
            observation => observation,
        },
    );
    let now = group.clock.now();
    group.predictor.observe(kind, observation, None, now);
    let asked = Asked { method: &query.method, headers: &query.headers, facts: &query.facts };
    let response = match outcome {
        Ok(answer) => {
            let for_outer = is_enclosed.then(|| query.rule.for_outer(&answer, group.clock));
            let may_be_large = answer.item.head.common.slices.is_some()
                || !matches!(answer.body, Payload::Whole(_))
                    && (query.facts.range || !answer.share.is_private());
            let large =
                resender.filter(|_| may_be_large).map(|resender| (resender, answer.item.clone()));
            let facts = Facts { range: query.facts.range && large.is_none(), ..query.facts };
            let mut response = respond::answer(Asked { facts: &facts, ..asked }, answer, now);
            for_outer.into_iter().for_each(|more| response.extensions_mut().extend(more));
            let is_approved =
                approver.as_ref().filter(|_| large.is_some()).and_then(Approver::watch);
            hold(approver, &mut response);
            if let Some((resender, head)) = large {
                return Box::pin(slices::complete(resender, head, is_approved, response)).await;
            }
            response
        }
        Err(why) => respond::unanswered(why)?,
    };
    Ok(response.map(ResponseBody::cached))
}

/// A body of unknown length passes, since reading it could not be undone if it proved too long.
fn read_post<M, S, B>(
    group: &Arc<Group<Http<M>>>,
    rule: &Arc<Rule>,
    inner: &S,
    parts: Parts,
    body: B,
) -> Replying<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    let limit = group.policy.post.as_ref().map_or(0, |post| post.max_body);
    let length = body.size_hint().exact().or(fields::content_length(&parts.headers));
    if length.is_none_or(|length| length > limit as u64) {
        return pass(group, inner.clone(), Request::from_parts(parts, body), Reason::TooLarge);
    }
    let (group, rule, inner) = (group.clone(), rule.clone(), inner.clone());
    ResponseFuture::miss(async move {
        let mut payload = Payload::stream(body, length);
        payload.gather(usize::MAX).await;
        let whole = match payload {
            Payload::Whole(Content { data, .. }) => M::rebuild(data.clone()).zip(Some(data)),
            _ => None,
        };
        let Some((body, data)) = whole else {
            let response =
                respond::refusal(StatusCode::BAD_REQUEST, "the request body ended early");
            return Ok(response.map(ResponseBody::cached));
        };
        let reply = read(&group, &rule, &inner, parts, body, Some(data));
        reply.await
    })
}
