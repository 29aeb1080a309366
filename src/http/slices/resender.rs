//! Sending a caller's request again, for a part of its response or for all of it.

use std::sync::Arc;

use bytes::Bytes;
use http::{Extensions, HeaderValue, Method, Request, Response, Uri, Version, header};

use crate::{
    body::Payload,
    exchange::{CacheOptions, HttpService},
    group::{CallerBound, Group, Read},
    http::{
        load::HttpLoad,
        nested::Enclosed,
        policy::{Http, Methods, Query},
        rules::{conditional::ask_for_whole, request::decline_upgrade, vary::shared_codings},
        uncached::Uncached,
    },
    reason::Reason,
};

/// The inner service, and what a read's query lacks of its request.
pub(in crate::http) struct Resender<M: Send + Sync + 'static, S> {
    pub(super) group: Arc<Group<Http<M>>>,
    pub(super) key: Bytes,
    pub(super) query: Arc<Query>,
    pub(super) service: S,
    uri: Uri,
    version: Version,
    extensions: Extensions,
}

impl<M: Send + Sync + 'static, S: Clone> Clone for Resender<M, S> {
    fn clone(&self) -> Self {
        Self {
            group: self.group.clone(),
            key: self.key.clone(),
            query: self.query.clone(),
            service: self.service.clone(),
            uri: self.uri.clone(),
            version: self.version,
            extensions: self.extensions.clone(),
        }
    }
}

impl<M: Send + Sync + 'static, S> Resender<M, S> {
    /// `None` unless the group has slices.
    pub(in crate::http) fn of<B>(load: &HttpLoad<M, S, B>) -> Option<Self>
    where
        S: HttpService<B>,
    {
        let HttpLoad { group, key, query, service, request, .. } = load;
        (group.policy.slices.is_some() && query.method != Method::POST).then(|| Self {
            group: group.clone(),
            key: key.clone(),
            query: query.clone(),
            service: service.clone(),
            uri: request.uri().clone(),
            version: request.version(),
            extensions: request.extensions().clone(),
        })
    }

    /// A service that is borrowed from the caller cannot be called once that has its response.
    pub(super) fn is_borrowed(&self) -> bool {
        self.extensions.get::<CallerBound>().is_some()
    }

    /// Those of the layers outside the cache.
    pub(super) fn options(&self) -> Option<CacheOptions> {
        self.extensions.get().filter(|_| !self.query.rule.keys.url.outgoing).cloned()
    }

    /// Sends `request` past the cache, as a read of one of the uncached kinds.
    pub(super) async fn send<B: Send + 'static>(
        self,
        request: Request<B>,
        read: Read,
    ) -> Result<Response<Payload>, S::Error>
    where
        S: HttpService<B>,
    {
        let Self { group, key, query, service, .. } = self;
        Uncached { service, request }.send(&group, key, query, read, Reason::TooLarge).await
    }

    /// The request as the caller sent it, but for any ignored cookies.
    pub(super) fn as_it_came<B>(&self) -> Option<Request<B>>
    where
        M: Methods<B>,
    {
        let mut request = Request::new(M::empty()?);
        *request.method_mut() = self.query.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.version_mut() = self.version;
        *request.headers_mut() = self.query.headers.clone();
        *request.extensions_mut() = self.extensions.clone();
        Some(request)
    }

    /// The request for the whole body that a shared load sends.
    pub(super) fn as_for_a_load<B>(&self) -> Option<Request<B>>
    where
        M: Methods<B>,
    {
        let mut request = self.as_it_came()?;
        request.extensions_mut().insert(Enclosed);
        let headers = request.headers_mut();
        decline_upgrade(headers);
        ask_for_whole(headers, None);
        if let Some(codings) = shared_codings(headers) {
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(codings));
        }
        Some(request)
    }
}
