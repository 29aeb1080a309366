//! Unary gRPC calls, on a tonic server or around a tonic `Channel`.
//!
//! ```
//! use std::time::Duration;
//!
//! use cluster_cache::{Cluster, ClusterCacheLayer};
//!
//! # let cluster = Cluster::builder("n1").build()?;
//! let cache = ClusterCacheLayer::grpc(&cluster, "catalog")
//!     .method("/shop.Catalog/GetProduct", Duration::from_secs(60))
//!     .key_metadata("accept-language")
//!     .build()?;
//! let server = tonic::transport::Server::builder().layer(cache);
//! # Ok::<_, cluster_cache::ConfigError>(())
//! ```
//!
//! Only listed methods are cached, and only replies with status OK are stored. The key is the
//! method, the request message, the encodings and the metadata that you name. A call with a
//! credential outside the key goes past the cache. A caller's
//! `grpc-timeout` bounds its own wait, not the load that others share.

mod load;
mod policy;
mod protocol;
mod serve;

use std::{collections::HashMap, fmt::Display, sync::Arc, time::Duration};

use http::{HeaderName, request::Parts};
use tonic::server::NamedService;

pub use self::policy::Grpc;
use self::policy::{call_tag, method_target};
use crate::{Builder, Cluster, ClusterCache, ClusterCacheLayer, WriteError, entry::Target};

/// The largest request that can be cached. It crosses the wire in one frame.
const MAX_REQUEST: usize = 8 << 20;

/// Lets a tonic server take one cached service among others, with `add_service`.
impl<S: NamedService> NamedService for ClusterCache<Grpc, S> {
    const NAME: &'static str = S::NAME;
}

impl ClusterCacheLayer<Grpc> {
    /// Starts a cache for a tonic server or channel. Use one group for each backend: the key has
    /// no host in it.
    pub fn grpc(cluster: &Cluster, name: impl Into<String>) -> Builder<Grpc> {
        let policy = Grpc {
            methods: HashMap::new(),
            metadata: Vec::new(),
            credentials: Default::default(),
            predicates: Default::default(),
            max_request: 64 << 10,
        };
        Builder::new(cluster, name.into(), policy)
    }

    /// Removes one call's reply on every member, whatever metadata and encodings it was made with.
    ///
    /// Requests are compared as bytes. If a client may encode this one otherwise than prost does,
    /// as with `map` fields, use tags or [`remove_method`](Self::remove_method).
    pub async fn remove(
        &self,
        method: &str,
        request: &impl prost::Message,
    ) -> Result<(), WriteError> {
        self.check_listed(method)?;
        let tags = [call_tag(method, Some(&request.encode_to_vec())), call_tag(method, None)];
        self.invalidate(tags.map(Target::Tag).into()).await
    }

    /// Removes every reply of a method, on every member.
    pub async fn remove_method(&self, method: &str) -> Result<(), WriteError> {
        self.check_listed(method)?;
        self.invalidate(vec![method_target(method)]).await
    }

    fn check_listed(&self, method: &str) -> Result<(), WriteError> {
        if self.group.policy.methods.contains_key(method) {
            return Ok(());
        }
        Err(WriteError::Invalid(format!("{method:?} is not a method that this group caches")))
    }
}

impl Builder<Grpc> {
    /// Caches a unary method, named as `/package.Service/Method`, for `ttl`.
    pub fn method(mut self, path: impl Into<String>, ttl: Duration) -> Self {
        let path = path.into();
        if !matches!(path.split('/').collect::<Vec<_>>()[..], ["", service, method] if !service.is_empty() && !method.is_empty())
        {
            return self.refuse(format!("the method {path:?} is not like /package.Service/Method"));
        }
        self.policy.methods.insert(path, ttl);
        self
    }

    /// Adds metadata to the key, as a digest. Name `authorization` to cache for each caller.
    pub fn key_metadata(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.metadata.push(name))
    }

    /// Counts metadata as a credential. That which is marked sensitive counts already, and so does
    /// that whose name looks like one, such as `x-access-token`.
    pub fn credential_metadata(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.credentials.named.push(name))
    }

    /// Does not count metadata that only looks like a credential, and says nothing of who calls.
    pub fn not_a_credential(self, name: impl TryInto<HeaderName, Error: Display>) -> Self {
        self.with_header(name, |policy, name| policy.credentials.cleared.push(name))
    }

    /// Sends the calls for which `predicate` holds past the cache. It sees the extensions that
    /// outer layers have added. Call it again to add another.
    pub fn bypass_if(mut self, predicate: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.policy.predicates.0.push(Arc::new(predicate));
        self
    }

    /// The largest request message that is cached: 64 KiB unless set, and at most 8 MiB. Larger
    /// ones pass through.
    pub fn max_request_size(mut self, bytes: usize) -> Self {
        self.policy.max_request = bytes.min(MAX_REQUEST);
        self
    }
}
