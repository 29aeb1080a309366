//! The HTTP policy, as the engine sees it.

use std::{fmt, marker::PhantomData, sync::Arc, time::SystemTime};

use arc_swap::ArcSwap;
use bytes::{BufMut, Bytes};
use futures::future::BoxFuture;
use http::{HeaderMap, Method, Request, StatusCode, Uri, request::Parts};
use tower_service::Service;

use super::{
    head::{FORMAT, Head, name_of, read_selection},
    respond::status_of,
    route::{Route, Routes, Rule, Stamp},
    rules::{
        conditional::has_validator,
        date,
        freshness::retry_after,
        request::{Credentials, Facts},
        vary::Selection,
    },
    slices::layout::{Unsliceable, head_key},
    spelling::tags_of_key,
    targets::Named,
};
use crate::{
    body::Content,
    codec::{Put, Reader},
    entry::{Item, Outage, Pause, Target},
    error::{BoxError, Failure},
    exchange::{RequestBody, Stack},
    group::{Batchable, Fit, Group, OwnerLoad, Prepared, Rules, Stale, VariantNames},
    layer::LoadThrough,
    time::{Standing, Tick},
};

/// The policy for HTTP servers and clients. See the [module's guide](super).
pub struct Http<M = Get> {
    pub(super) rule: Arc<Rule>,
    /// Unless they are empty, these take the place of `rule`.
    pub(super) routes: ArcSwap<Routes>,
    pub(super) post: Option<Post>,
    /// Present if large responses are kept in slices.
    pub(super) slices: Option<Unsliceable>,
    pub(super) methods: PhantomData<M>,
}

impl<M> Http<M> {
    pub(super) fn rule_mut(&mut self) -> &mut Rule {
        Arc::make_mut(&mut self.rule)
    }

    /// What removes the entries of all these URLs. If `is_isolated`, each was stored by this process.
    pub(super) fn targets<'a>(
        &self,
        urls: impl IntoIterator<Item = Named<'a>>,
        is_isolated: bool,
    ) -> Vec<Target> {
        let routes = self.routes.load();
        let own = match &routes.url_rules[..] {
            [] => std::slice::from_ref(&self.rule.keys.url),
            all => all,
        };
        let each = |url: Named<'_>| if is_isolated { url.under(own) } else { url.under_any(own) };
        let mut targets: Vec<_> = urls.into_iter().flat_map(each).collect();
        targets.sort_unstable();
        targets.dedup();
        targets
    }

    /// The first of the routes for which `is_it` holds, or else the rule for all other requests.
    pub(super) fn rule_where(&self, is_it: impl Fn(&Rule) -> bool) -> Arc<Rule> {
        let current = &self.routes.load().current;
        current.iter().find(|rule| is_it(rule)).or(current.last()).unwrap_or(&self.rule).clone()
    }
}

pub(super) struct Post {
    pub(super) max_body: usize,
    pub(super) applies: Box<dyn Fn(&Parts) -> bool + Send + Sync>,
}

/// Marks a policy that caches GET and HEAD, over any request body type.
#[derive(Debug)]
#[non_exhaustive]
pub struct Get;

/// Marks a policy that also [caches POST](crate::Builder::cache_post). It reads request bodies
/// and makes them again, so their type must be `From<Bytes>`.
#[derive(Debug)]
#[non_exhaustive]
pub struct GetAndPost;

/// Marks a policy that keeps large responses in [slices](crate::Builder::slices). It makes requests of
/// its own, so their body type must be `Default`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sliced;

/// Makes request bodies of type `B`.
pub trait Methods<B>: Send + Sync + 'static {
    fn rebuild(data: Bytes) -> Option<B>;

    fn empty() -> Option<B> {
        Self::rebuild(Bytes::new())
    }
}

impl<B: Default> Methods<B> for Sliced {
    fn rebuild(_: Bytes) -> Option<B> {
        None
    }

    fn empty() -> Option<B> {
        Some(B::default())
    }
}

impl<B> Methods<B> for Get {
    fn rebuild(_: Bytes) -> Option<B> {
        None
    }
}

impl<B: From<Bytes>> Methods<B> for GetAndPost {
    fn rebuild(data: Bytes) -> Option<B> {
        Some(data.into())
    }
}

/// A request without its extensions.
pub struct Query {
    pub(super) rule: Arc<Rule>,
    /// The rule's, unless the request is from a member whose rule this node does not have.
    pub(super) stamp: Stamp,
    pub(super) method: Method,
    pub(super) uri: Uri,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) facts: Facts,
    /// A digest of the credentials that a layer took away, or zero. It stays on this node.
    pub(super) hidden: u64,
}

impl Query {
    /// The request's variant, if its response names no `Vary` of its own.
    fn usual_variant(&self) -> Selection {
        Selection::of(&HeaderMap::new(), &self.rule.always_vary, &self.headers).unwrap_or_default()
    }
}

impl Batchable for Query {}

impl VariantNames<Query> for Head {
    fn variant_name(&self) -> Bytes {
        name_of(&self.common.selection)
    }

    fn varies_on(&self) -> Bytes {
        self.common
            .selection
            .0
            .iter()
            .flat_map(|(name, _)| name.as_str().bytes().chain([b',']))
            .collect()
    }

    fn variant_name_for(query: &Query, like: Option<Bytes>) -> Bytes {
        let like = like.and_then(|name| read_selection(&mut Reader(name)).ok());
        name_of(
            &like.map_or_else(|| query.usual_variant(), |like| like.for_request(&query.headers)),
        )
    }
}

impl<M: Send + Sync + 'static> Rules for Http<M> {
    type Head = Head;
    type Query = Query;
    type Variant = Selection;

    fn variant_for(&self, query: &Query, like: Option<&Head>) -> Selection {
        like.map_or_else(
            || query.usual_variant(),
            |head| head.common.selection.for_request(&query.headers),
        )
    }

    fn fit(&self, query: &Query, variant: &Selection, head: &Head) -> Fit {
        if *variant != head.common.selection {
            Fit::OtherVariant
        } else if head.common.terms.admits(query.facts.credentials)
            && query.stamp.accepts(head.common.stamp)
        {
            Fit::Yes
        } else {
            Fit::Refused
        }
    }

    fn standing(&self, query: &Query, item: &Item<Head>, now: Tick) -> Standing {
        if item.head.common.is_slice {
            return Standing::Fresh;
        }
        query.rule.options.standing(
            &query.facts.directives,
            &item.head.common.terms,
            &item.life,
            now,
        )
    }

    fn is_usable_on_error(&self, query: &Query, item: &Item<Head>, now: Tick) -> bool {
        item.head.common.terms.is_usable_on_error(&query.facts.directives, &item.life, now)
    }

    fn can_revalidate(&self, head: &Head) -> bool {
        has_validator(&head.common.headers)
    }

    fn replaces(&self, new: &Head, old: &Head) -> bool {
        new.common.selection.replaces(&old.common.selection)
    }

    fn tags_of_key(&self, key: &[u8]) -> Vec<Bytes> {
        tags_of_key(key)
    }

    fn whole_of<'a>(&self, key: &'a [u8]) -> Option<&'a [u8]> {
        head_key(key)
    }

    fn credentials(&self, query: &Query) -> u8 {
        query.facts.credentials.sort()
    }

    fn client(&self, query: &Query) -> u64 {
        query.rule.keys.credentials.client_of(&query.headers).wrapping_add(query.hidden)
    }

    fn outage(&self, query: &Query, head: &Head) -> Option<Outage> {
        let (status, is_anonymous) = (head.common.status, !query.facts.credentials.any());
        let is_quota = status == StatusCode::TOO_MANY_REQUESTS;
        if !status.is_server_error() && !is_quota {
            return None;
        }
        let pause = match status.as_u16() {
            // A server often limits by the client's address. One visitor must not lock out the rest.
            429 if is_anonymous && query.rule.keys.url.outgoing => Pause::Anonymous,
            503 if is_anonymous => Pause::Anonymous,
            429 | 503 => Pause::Client,
            _ => Pause::Nobody,
        };
        let own = head.own.as_ref().and_then(|own| own.headers.as_ref());
        let headers = own.unwrap_or(&head.common.headers);
        Some(Outage {
            retry_after: retry_after(headers, date::unix(SystemTime::now())).unwrap_or(0),
            is_personal: is_quota && !is_anonymous,
            pause,
            ..Outage::new(status.as_u16(), self.client(query), is_anonymous)
        })
    }

    fn own_failure(&self, query: &Query, failure: &Failure) -> Option<Outage> {
        let status = status_of(failure).as_u16();
        // Only a slice that was refused or has changed explains itself, and that is not a failure.
        let is_explained = matches!(failure, Failure::Load(why) if !why.is_empty());
        (query.facts.credentials.any() && !is_explained)
            .then(|| Outage::new(status, self.client(query), false))
    }

    /// RFC 5861, section 4, and a rate limit.
    fn allows_stale(&self, outage: &Outage) -> bool {
        matches!(outage.status, 429 | 500 | 502..=504)
    }

    fn for_others(&self, head: &Head) -> Head {
        head.for_others()
    }

    fn for_store(&self, head: &Head, _: &Content) -> Option<(Head, usize)> {
        Some(head.for_store())
    }

    fn encode_query(&self, query: &Query) -> Bytes {
        let mut out = Vec::with_capacity(1024);
        out.put_slice(&FORMAT);
        out.put_blob(query.method.as_str().as_bytes());
        match query.uri.path_and_query().filter(|_| query.uri.authority().is_none()) {
            Some(target) => out.put_blob(target.as_str().as_bytes()),
            None => out.put_blob(query.uri.to_string().as_bytes()),
        }
        out.put_flags([query.facts.credentials.authorization, query.facts.credentials.other]);
        out.put_headers(&query.headers);
        out.put_blob(&query.body);
        if query.stamp.digest != 0 {
            out.put_u64(query.stamp.digest);
            out.put_flags([query.stamp.takes_unstamped]);
        }
        out.into()
    }

    fn decode_query(&self, bytes: Bytes) -> Result<Query, BoxError> {
        let mut input = Reader(bytes);
        input.expect(&FORMAT)?;
        let method = Method::from_bytes(&input.blob()?)?;
        let uri = Uri::from_maybe_shared(input.blob()?)?;
        let [authorization, other] = input.flags()?;
        let (headers, body) = (input.headers()?, input.blob()?);
        if !matches!(method, Method::GET | Method::HEAD)
            && (method != Method::POST || self.post.is_none())
        {
            return Err("the method is not one that this group caches".into());
        }
        let facts =
            Facts { credentials: Credentials { authorization, other }, ..Facts::of(&headers) };
        let stamp = input.u64().ok().zip(input.flags().ok());
        let stamp = stamp.map(|(digest, [takes_unstamped])| Stamp { digest, takes_unstamped });
        let rule =
            self.rule_where(|rule| stamp.is_some_and(|stamp| stamp.digest == rule.stamp.digest));
        Ok(Query {
            stamp: stamp.unwrap_or(rule.stamp),
            rule,
            method,
            uri,
            headers,
            body,
            facts,
            hidden: 0,
        })
    }

    fn encode_head(&self, head: &Head, base: Tick) -> Result<Bytes, BoxError> {
        Ok(head.encode(base))
    }

    fn decode_head(&self, bytes: Bytes, base: Tick) -> Result<Head, BoxError> {
        let head = Head::decode(bytes, base)?;
        if head.common.slices.is_some() && self.slices.is_none() {
            return Err("the response is in slices, which this node's group does not have".into());
        }
        Ok(head)
    }
}

impl<M: Send + Sync + 'static, S> LoadThrough<S> for Http<M>
where
    S: Service<Request<RequestBody>, Future: Send> + Clone + Send + 'static,
{
    fn owner_load(group: &Arc<Group<Self>>, stack: S) -> Arc<dyn OwnerLoad<Self>> {
        Arc::new(Stack::new(group, stack))
    }
}

impl<M: Send + Sync + 'static, S> OwnerLoad<Http<M>> for Stack<S>
where
    S: Service<Request<RequestBody>, Future: Send> + Clone + Send + 'static,
{
    fn prepare<'a>(
        &'a self,
        key: &'a Bytes,
        query: &'a Query,
        stale: Stale<Http<M>>,
    ) -> BoxFuture<'a, Option<Prepared<Http<M>>>> {
        // Only the asker has the request that a slice is loaded with.
        if query.stamp.digest != query.rule.stamp.digest || head_key(key).is_some() {
            return Box::pin(std::future::ready(None));
        }
        let mut request = Request::new(query.body.clone().into());
        request.extensions_mut().insert(Route(query.rule.clone()));
        *request.method_mut() = query.method.clone();
        *request.uri_mut() = query.uri.clone();
        *request.headers_mut() = query.headers.clone();
        self.send::<Http<M>>(request, key, stale)
    }
}

impl<M> fmt::Debug for Http<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Http").field("options", &self.rule.options).finish_non_exhaustive()
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("method", &self.method).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Cluster, ClusterCacheLayer, testing::unhex};

    #[test]
    fn version_1_of_a_query_is_byte_exact() {
        let cache =
            ClusterCacheLayer::http(&Cluster::builder("n").build().unwrap(), "g").build().unwrap();
        let bytes = unhex(
            "4801 00000003 474554 00000002 2f61 02 00000001 00000001 61 00 00000001 31 00000000",
        );
        let query = cache.group.policy.decode_query(bytes.clone().into()).unwrap();
        assert_eq!(
            (&query.method, query.uri.path(), query.headers["a"].as_bytes()),
            (&Method::GET, "/a", &b"1"[..])
        );
        assert_eq!(query.facts.credentials, Credentials { authorization: false, other: true });
        assert_eq!(cache.group.policy.encode_query(&query), bytes);

        let bytes = [bytes, unhex("0000000000000007 01")].concat();
        let query = cache.group.policy.decode_query(bytes.clone().into()).unwrap();
        assert_eq!(query.stamp, Stamp { digest: 7, takes_unstamped: true });
        assert_eq!(cache.group.policy.encode_query(&query), bytes);
    }
}
