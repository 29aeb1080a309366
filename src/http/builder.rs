//! Building an HTTP cache.

use std::{fmt::Display, marker::PhantomData, sync::Arc, time::Duration};

use http::{HeaderName, request::Parts};

use super::{
    cookies::fits,
    key::Key,
    policy::{GetAndPost, Http, Post, Sliced},
    rules::{freshness::SetCookie, request::cookies},
};
use crate::{Builder, Cluster, ClusterCacheLayer};

/// The largest request body that can be part of a key. It crosses the wire in one frame.
const MAX_POST: usize = 8 << 20;

impl ClusterCacheLayer<Http> {
    /// Starts a cache for an HTTP server: axum, hyper, or a reverse proxy.
    pub fn http(cluster: &Cluster, name: impl Into<String>) -> Builder<Http> {
        let (rule, routes, post, slices, methods) = Default::default();
        let policy = Http { rule, routes, post, slices, methods };
        Builder::new(cluster, name.into(), policy)
    }

    /// Starts a cache for an HTTP client: hyper-util's or, with the feature `reqwest`, reqwest's.
    ///
    /// The key is the absolute URL. A query may hold an API key, so only its digest is kept.
    pub fn http_client(cluster: &Cluster, name: impl Into<String>) -> Builder<Http> {
        let mut builder = Self::http(cluster, name);
        builder.policy.rule_mut().keys.url.outgoing = true;
        builder
    }
}

impl Builder<Http> {
    /// Also caches the POST requests for which `applies` holds, by their body: searches and
    /// GraphQL queries. They no longer count as writes, so `applies` must never match one.
    ///
    /// A body that is longer than `max_body` (at most 8 MiB), or of unknown length, passes.
    pub fn cache_post(
        self,
        max_body: usize,
        applies: impl Fn(&Parts) -> bool + Send + Sync + 'static,
    ) -> Builder<Http<GetAndPost>> {
        self.with_post(max_body, applies)
    }

    /// Keeps a response that is over the [entry limit](Self::max_entry_size) in slices of 1 MiB, each
    /// with an owner of its own, and answers ranges and whole downloads from those.
    ///
    /// The service must give it a `Content-Length`, `Accept-Ranges: bytes` and a strong validator, and
    /// honour `Range`.
    pub fn slices(self) -> Builder<Http<Sliced>> {
        let slices = Some(Default::default());
        self.map_policy(|Http { rule, routes, post, .. }| Http {
            rule,
            routes,
            post,
            slices,
            methods: PhantomData,
        })
    }
}

impl Builder<Http<GetAndPost>> {
    /// Keeps large responses to GET in slices, as for a cache of GET alone.
    pub fn slices(mut self) -> Self {
        self.policy.slices = Some(Default::default());
        self
    }
}

impl Builder<Http<Sliced>> {
    /// Also caches some POST requests, as for a cache without slices.
    pub fn cache_post(
        self,
        max_body: usize,
        applies: impl Fn(&Parts) -> bool + Send + Sync + 'static,
    ) -> Builder<Http<GetAndPost>> {
        self.with_post(max_body, applies)
    }
}

/// How long responses live.
impl<M: Send + Sync + 'static> Builder<Http<M>> {
    fn with_post(
        self,
        max_body: usize,
        applies: impl Fn(&Parts) -> bool + Send + Sync + 'static,
    ) -> Builder<Http<GetAndPost>> {
        let post = Some(Post { max_body: max_body.min(MAX_POST), applies: Box::new(applies) });
        self.map_policy(|Http { rule, routes, slices, .. }| Http {
            rule,
            routes,
            post,
            slices,
            methods: PhantomData,
        })
    }

    /// The lifetime of a response that states none, if its status is 200, 203, 204, 300, 301,
    /// 308, 404 or 410. It never applies to a request with credentials that the key leaves out.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.rule_mut().options.default_ttl = Some(ttl);
        self
    }

    /// Like [`ttl`](Self::ttl), but it also overrides `max-age`, `Expires`, `Age` and `no-cache`.
    /// `no-store` and `private` still hold.
    pub fn force_ttl(mut self, ttl: Duration) -> Self {
        self.policy.rule_mut().options.forced_ttl = Some(ttl).filter(|ttl| !ttl.is_zero());
        self
    }

    /// The lifetime of a 404 or 410 that states none, in place of [`ttl`](Self::ttl). It also
    /// shortens a forced TTL or a route's. With zero they are not stored.
    pub fn not_found_ttl(mut self, ttl: Duration) -> Self {
        self.policy.rule_mut().options.not_found_ttl = Some(ttl);
        self
    }

    /// With no stated lifetime and no [`ttl`](Self::ttl), a response lives a tenth of the time
    /// since its `Last-Modified`, up to this limit: a day unless set. Zero turns that off.
    pub fn heuristic_limit(mut self, limit: Duration) -> Self {
        self.policy.rule_mut().options.heuristic_limit = limit;
        self
    }

    /// The `stale-while-revalidate` of responses that state none.
    pub fn stale_while_revalidate(mut self, window: Duration) -> Self {
        self.policy.rule_mut().options.stale_while_revalidate = window;
        self
    }

    /// The `stale-if-error` of responses that state none.
    pub fn stale_if_error(mut self, window: Duration) -> Self {
        self.policy.rule_mut().options.stale_if_error = window;
        self
    }

    /// Lets a response with `s-maxage` be served stale, as most CDNs do and RFC 9111 forbids.
    pub fn stale_with_s_maxage(mut self, allow: bool) -> Self {
        self.policy.rule_mut().options.stale_with_s_maxage = allow;
        self
    }

    /// Follows `CDN-Cache-Control` (RFC 9213) in place of `Cache-Control` and `Expires`.
    pub fn cdn_cache_control(mut self, follow: bool) -> Self {
        self.policy.rule_mut().options.cdn_cache_control = follow;
        self
    }

    /// Lets a request's `no-cache`, `no-store`, `max-age` and `min-fresh` pass over a fresh
    /// entry. It is off unless set, because any client could then reach the service at will.
    pub fn obey_clients(mut self, obey: bool) -> Self {
        self.policy.rule_mut().options.obey_clients = obey;
        self
    }

    /// What to do with a response that has `Set-Cookie`. Unless set, it is not cached.
    pub fn set_cookie(mut self, handling: SetCookie) -> Self {
        self.policy.rule_mut().options.set_cookie = handling;
        self
    }

    /// Whether a successful POST, PUT, PATCH or DELETE removes its URL on every member before
    /// its response is returned. It does unless set.
    pub fn invalidate_on_write(mut self, invalidate: bool) -> Self {
        self.policy.rule_mut().leaves_entries_on_write = !invalidate;
        self
    }

    /// How long requests skip the queue and the owner after a response that could not be shared:
    /// a minute unless set. A response that can be stored ends it early.
    pub fn uncacheable_for(mut self, duration: Duration) -> Self {
        self.settings.uncacheable_for = duration;
        self
    }
}

/// What makes two requests the same.
impl<M: Send + Sync + 'static> Builder<Http<M>> {
    /// Leaves the host out of the key, for nodes that clients reach under different names. Only
    /// do so if responses do not depend on the host.
    pub fn ignore_host(mut self) -> Self {
        if self.policy.rule.keys.url.outgoing {
            return self.refuse("a client's cache cannot ignore the host".into());
        }
        self.policy.rule_mut().keys.url.ignore_host = true;
        self
    }

    /// Leaves a query parameter out of the key. A final `*` matches any ending, as in `utm_*`.
    /// The service still gets the parameter.
    pub fn drop_query_parameter(mut self, name: impl Into<String>) -> Self {
        self.policy.rule_mut().keys.url.dropped_parameters.push(name.into());
        self
    }

    /// Makes the order of query parameters not matter.
    pub fn sort_query(mut self) -> Self {
        self.policy.rule_mut().keys.url.sort_query = true;
        self
    }

    /// Adds a request header to the key. If it is a credential, the key then covers it.
    pub fn key_header(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.rule_mut().keys.headers.push(name))
    }

    /// Adds a cookie to the key. The key covers a request's cookies only if it names them all.
    pub fn key_cookie(mut self, name: impl Into<String>) -> Self {
        self.policy.rule_mut().keys.cookies.keyed.push(name.into());
        self
    }

    /// Ignores the cookies whose names fit `pattern`, in which `*` stands for anything: `_ga*`.
    ///
    /// They are not credentials, and do not count for `Vary: Cookie`. They are taken out of any
    /// request whose response may be shared, so never ignore one that a response depends on.
    pub fn ignore_cookie(mut self, pattern: impl Into<String>) -> Self {
        self.policy.rule_mut().keys.cookies.ignored.push(pattern.into());
        self
    }

    /// [Ignores](Self::ignore_cookie) every cookie but those that fit one of `patterns`, and those
    /// in the key. Name every cookie that your service or its layers read, the session's above all.
    pub fn only_cookies(mut self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let only = self.policy.rule_mut().keys.cookies.only.get_or_insert_default();
        only.extend(patterns.into_iter().map(Into::into));
        self
    }

    /// Counts a header as a credential. Those that are marked sensitive count already, and so do
    /// those whose names look like one, such as `X-Access-Token` or `Remote-User`.
    pub fn credential_header(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.rule_mut().keys.credentials.named.push(name))
    }

    /// Does not count a header that only looks like a credential: one that says nothing of who is
    /// asking, such as the secret that your CDN adds to every request.
    pub fn not_a_credential(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.rule_mut().keys.credentials.cleared.push(name))
    }

    /// Sends the reads for which `predicate` holds past the cache. It sees the extensions that
    /// outer layers have added. Call it again to add another.
    pub fn bypass_if(mut self, predicate: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.policy.rule_mut().predicates.0.push(Arc::new(predicate));
        self
    }

    /// Sends the reads that have a cookie whose name fits `pattern` past the cache, as for a session
    /// whose pages do not say that they are private. `*` stands for anything.
    pub fn bypass_cookie(self, pattern: impl Into<String>) -> Self {
        let pattern = pattern.into();
        self.bypass_if(move |request| {
            cookies(&request.headers).any(|(name, _)| fits(pattern.as_bytes(), name))
        })
    }

    /// Treats every response as if its `Vary` named this header.
    pub fn vary(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.rule_mut().always_vary.push(name))
    }

    /// The variants kept for one key, 32 unless set. One more replaces the least used.
    pub fn max_variants(mut self, variants: usize) -> Self {
        self.settings.max_variants = variants;
        self
    }

    /// Lets `function` add to each request's key, change its URL part, or send it past the cache.
    /// It sees the extensions that outer layers have added.
    ///
    /// ```
    /// # use cluster_cache::{Cluster, ClusterCacheLayer};
    /// # let cluster = Cluster::builder("n1").build()?;
    /// #[derive(Clone)]
    /// struct User(String);
    ///
    /// let cache = ClusterCacheLayer::http(&cluster, "inboxes")
    ///     .key(|request, key| match request.extensions.get::<User>() {
    ///         Some(User(name)) => key.push_identity(name),
    ///         None => key.bypass(),
    ///     })
    ///     .build()?;
    /// # Ok::<_, cluster_cache::ConfigError>(())
    /// ```
    pub fn key(mut self, function: impl Fn(&Parts, &mut Key) + Send + Sync + 'static) -> Self {
        self.policy.rule_mut().keys.function = Some(Arc::new(function));
        self
    }

    /// For a client: declares that every call is made as the same service account. Its
    /// `Authorization` and API keys then do not keep responses apart, and `private` ones are
    /// stored. If calls are made on behalf of users, use [`key_header`](Self::key_header).
    pub fn shared_credential(mut self) -> Self {
        if !self.policy.rule.keys.url.outgoing {
            return self
                .refuse("only a cache made with `http_client` can share a credential".into());
        }
        self.policy.rule_mut().keys.shared_credential = true;
        self.policy.rule_mut().options.one_user = true;
        self
    }
}
