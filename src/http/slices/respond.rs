//! Answering a request whose response is too large for one entry.

use std::{
    marker::PhantomData,
    sync::{Arc, atomic::AtomicBool},
};

use http::{Method, Response, StatusCode, header};

use super::{
    Resender,
    body::Download,
    escape::escapable,
    layout::offers_ranges,
    load::{Object, Unavailable},
};
use crate::{
    body::Payload,
    entry::{Item, Outage},
    error::Failure,
    exchange::{HttpService, Reply, ResponseBody},
    group::{Read, Rules},
    http::{
        head::Head,
        policy::Methods,
        respond::{self, Asked, Piece},
        rules::request::is_signed,
    },
    reason::Reason,
};

/// Gives `response`, which was made from `head`, its body. If that cannot be done well, the request
/// goes to the source as it came.
pub(in crate::http) async fn complete<M, S, B>(
    resender: Resender<M, S>,
    head: Item<Head>,
    is_approved: Option<Arc<AtomicBool>>,
    mut response: Response<Payload>,
) -> Reply<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Send + 'static,
{
    let (group, query) = (resender.group.clone(), resender.query.clone());
    let asked = Asked { method: &query.method, headers: &query.headers, facts: &query.facts };
    let wants_range = respond::wants_range(asked, response.headers());
    let Some(slices) = head.head.common.slices else {
        return stream_through(resender, head.head, response).await;
    };
    if response.status() != StatusCode::OK {
        return Ok(response.map(ResponseBody::cached));
    }
    response.headers_mut().insert(header::CONTENT_LENGTH, slices.length.into());
    if query.method == Method::HEAD {
        return Ok(response.map(ResponseBody::cached));
    } else if query.facts.directives.only_if_cached {
        return Ok(respond::not_cached().map(ResponseBody::cached));
    }
    let pieces = match wants_range {
        true => respond::cut(asked, &mut response, slices.length),
        false => Some(vec![Piece::Range(0..slices.length)]),
    };
    let can_load = !(resender.is_borrowed()
        || is_signed(&query.headers)
        || query.facts.directives.no_store
        || group.policy.slices.as_ref().is_none_or(|unsliceable| unsliceable.contains(&slices)));
    let object =
        Object { resender: resender.clone(), head, is_approved, slices, body: PhantomData };
    let started = match pieces.filter(|_| can_load) {
        Some(pieces) => Download::start(object, pieces).await,
        None => Err(Unavailable::Refused),
    };
    let response = match started {
        Ok(body) => response.map(|_| body),
        Err(Unavailable::Changed | Unavailable::Refused) => {
            return pass(resender, Read::uncached()).await;
        }
        // A source that fails ranges may still give the whole, so a few of the waiters try that.
        Err(Unavailable::Outage(outage)) if !wants_range && outage.retry_after == 0 => {
            return pass(resender, Read::uncached_after(outage, group.policy.client(&query))).await;
        }
        // A whole slice had to arrive within the load timeout. This way, only the head has to.
        Err(Unavailable::Failed(Failure::Timeout)) => {
            let client = group.policy.client(&query);
            let outage = Outage::new(504, client, !query.facts.credentials.any());
            return pass(resender, Read::uncached_after(outage, client)).await;
        }
        Err(Unavailable::Outage(outage)) => respond::outage(outage),
        Err(Unavailable::Failed(failure)) => respond::failure(&failure),
    };
    Ok(response.map(ResponseBody::cached))
}

/// For a body that is arriving whole, and has yet to be cut to the request's ranges.
async fn stream_through<M, S, B>(
    resender: Resender<M, S>,
    head: Head,
    mut response: Response<Payload>,
) -> Reply<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Send + 'static,
{
    let (query, length) = (resender.query.clone(), response.body().length());
    let asked = Asked { method: &query.method, headers: &query.headers, facts: &query.facts };
    let can_ask_again = response.status() == StatusCode::OK && !resender.is_borrowed();
    let limit = resender.group.settings.max_entry as u64;
    let may_be_large =
        length.map_or_else(|| offers_ranges(response.headers()), |length| length > limit);
    let has_refused_range = head.own.is_some_and(|own| own.went_as_it_came);
    if can_ask_again
        && may_be_large
        && !has_refused_range
        && respond::wants_range(asked, response.headers())
    {
        drop(response);
        return pass(resender, Read::uncached()).await;
    }
    respond::narrow_to_ranges(asked, &mut response);
    if can_ask_again && length.is_none() && matches!(response.body(), Payload::Filling(_)) {
        let body = std::mem::replace(response.body_mut(), Payload::empty());
        *response.body_mut() = escapable(body, resender, response.headers());
    }
    Ok(response.map(ResponseBody::cached))
}

async fn pass<M: Methods<B>, S: HttpService<B>, B: Send + 'static>(
    resender: Resender<M, S>,
    read: Read,
) -> Reply<S, B> {
    let Some(request) = resender.as_it_came() else {
        return Ok(respond::refusal(StatusCode::BAD_GATEWAY, "the request cannot be sent again")
            .map(ResponseBody::cached));
    };
    resender.group.counters.bypass(Reason::TooLarge);
    Ok(resender.send(request, read).await?.map(ResponseBody::cached))
}
