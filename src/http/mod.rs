//! A shared HTTP cache (RFC 9111) for servers and clients.
//!
//! ```
//! use std::time::Duration;
//!
//! use axum::{Router, routing::get};
//! use cluster_cache::{Cluster, ClusterCacheLayer};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::builder("n1").build()?;
//! let cache = ClusterCacheLayer::http(&cluster, "pages").ttl(Duration::from_secs(60)).build()?;
//! let app: Router = Router::new().route("/about", get(async || "slow")).layer(cache.clone());
//!
//! cache.remove("http://shop.example/about").await?;
//! # Ok(()) }
//! ```
//!
//! Responses say how they were answered in `Cache-Status`:
//!
//! | After `cluster-cache;` | Meaning |
//! |---|---|
//! | `hit` | From this node's memory |
//! | `hit; detail=peer` | From the owner's memory |
//! | `fwd=uri-miss; stored` | Loaded for this request; with `detail=peer`, by another member |
//! | `fwd=uri-miss; collapsed` | It shared another request's flight |
//! | `fwd=stale` | As `uri-miss`, in place of a stale entry |
//! | `fwd=uri-miss; detail=REASON` | Loaded, and not stored: see [`Reason`](crate::Reason) |
//! | `fwd=bypass; detail=REASON` | It went past the cache |
//!
//! The inner service's error goes to the caller whose request ran. The other waiters get a 502,
//! and all of them get a 500 for a panic, a 504 for a timeout and a 503 past a limit. So the
//! layer adds no error type of its own.

mod admit;
mod builder;
mod cookies;
mod head;
mod key;
mod load;
mod nested;
mod policy;
mod predicted;
mod remove;
#[cfg(feature = "reqwest")]
mod reqwest;
mod respond;
pub(crate) mod route;
mod routing;
mod rules;
mod serve;
mod slices;
mod spelling;
mod targets;
mod uncached;
mod url;
mod write;

pub use self::{
    key::Key,
    policy::{Get, GetAndPost, Http, Sliced},
    remove::Location,
    rules::freshness::SetCookie,
};
pub use crate::exchange::{
    CacheOptions, CacheTags, Companion, CompanionFuture, DoNotCache, OptionsFuture,
    RemoveFromCache, RequestBody, ResponseBody, WithOptions,
};
