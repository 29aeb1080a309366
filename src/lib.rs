//! Read-through caching for a whole fleet, as one Tower layer.
//!
//! Each key has an owner among the members of a [`Cluster`]. A [`ClusterCacheLayer`] answers from
//! local memory if it can, and otherwise asks the owner, where identical requests share one call
//! of the wrapped service.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use axum::{Router, routing::get};
//! use cluster_cache::{Cluster, ClusterCacheLayer, CompanionLayer};
//! use tokio::net::TcpListener;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), cluster_cache::BoxError> {
//! let cluster = Cluster::from_env()?;
//! let cache = ClusterCacheLayer::http(&cluster, "pages").ttl(Duration::from_secs(60)).build()?;
//! let app = Router::new()
//!     .route("/about", get(async || "slow"))
//!     .layer(cache)
//!     // Sessions, authentication and your other layers go here.
//!     .layer(CompanionLayer::new());
//!
//! let socket = TcpListener::bind("127.0.0.1:8080").await?;
//! cluster.run_until_signal(|stop| axum::serve(socket, app).with_graceful_shutdown(stop)).await
//! # }
//! ```
//!
//! The handler runs where its request arrived, under a lease from the owner, which keeps the
//! result. [`Cluster::builder`] sets a cluster up in code.
//!
//! | To cache | Start with | Guide |
//! |---|---|---|
//! | An HTTP server | [`ClusterCacheLayer::http`] | [`http`] |
//! | Outgoing HTTP calls | [`ClusterCacheLayer::http_client`] | [`http`] |
//! | Any service or async function | [`ClusterCacheLayer::values`] | [`value`] |
//! | A tonic server or channel | `ClusterCacheLayer::grpc` | `grpc` |
//!
//! With no peers the layer is a local cache. No state is global: dropping the handles frees the
//! memory and ends the tasks. The manual is in the crate's `docs` folder, where `promises.md` says
//! what holds under faults, and `configuration.md` lists the Cargo features.

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
#![cfg_attr(docsrs, feature(doc_cfg))]

// The simulation shares its network with the tests that use the crate from outside.
#[cfg(test)]
extern crate self as cluster_cache;

#[cfg(feature = "admin")]
pub mod admin;
mod body;
#[cfg_attr(
    not(all(feature = "go", feature = "proxy")),
    allow(dead_code, reason = "optional parts")
)]
mod cluster;
mod codec;
pub mod discovery;
#[cfg(feature = "disk")]
mod disk;
mod entry;
mod env;
mod error;
mod exchange;
#[cfg(feature = "go")]
pub mod go;
#[cfg_attr(
    not(all(feature = "go", feature = "proxy")),
    allow(dead_code, reason = "optional parts")
)]
mod group;
#[cfg(feature = "grpc")]
pub mod grpc;
pub mod http;
#[doc(hidden)]
pub mod internal;
mod key_scheme;
#[cfg(feature = "kv")]
pub mod kv;
mod layer;
mod limits;
#[cfg(any(feature = "admin", feature = "metrics"))]
mod metrics;
pub mod peer;
mod port;
mod random;
mod reason;
#[cfg(feature = "redis")]
pub mod redis;
mod removals;
mod ring;
mod settings;
mod signal;
#[cfg(all(test, feature = "disk", feature = "redis"))]
mod simulation;
mod stats;
mod store;
mod sync;
#[cfg(test)]
mod testing;
mod text;
mod time;
pub mod value;

pub use self::{
    cluster::{Cluster, ClusterBuilder, DiskStatus, Member, MemberStatus, PeerService},
    error::{BackgroundError, BoxError, ConfigError, Failure, WriteError},
    exchange::{CompanionLayer, Replay},
    layer::{Builder, ClusterCache, ClusterCacheLayer, Policy, ResponseFuture},
    reason::{Reason, Reason as Bypass},
    ring::{Placement, Ring},
    stats::{Histogram, Limit, Stats, StoreStats},
    store::{Eviction, Store, Stored},
};

/// The version of this crate.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Compiles the manual's snippets, which need these features.
#[cfg(all(
    doctest,
    feature = "admin",
    feature = "disk",
    feature = "grpc",
    feature = "json",
    feature = "redis",
    feature = "reqwest-middleware"
))]
mod manual {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[doc = include_str!("../docs/axum.md")]
    mod axum {}
    #[doc = include_str!("../docs/grpc.md")]
    mod grpc {}
    #[doc = include_str!("../docs/http-clients.md")]
    mod http_clients {}
    #[doc = include_str!("../docs/large-files.md")]
    mod large_files {}
    #[doc = include_str!("../docs/redis.md")]
    mod redis {}
    #[doc = include_str!("../docs/shield.md")]
    mod shield {}
    #[doc = include_str!("../docs/transports.md")]
    mod transports {}
    #[doc = include_str!("../docs/values.md")]
    mod values {}
}
