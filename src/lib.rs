//! Read-through caching for a whole fleet, as one Tower layer.

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "admin")]
pub mod admin;
mod body;
mod cluster;
mod codec;
pub mod discovery;
mod entry;
mod error;
mod exchange;
#[cfg(feature = "go")]
pub mod go;
mod group;
#[cfg(feature = "grpc")]
pub mod grpc;
pub mod http;
#[cfg(feature = "kv")]
pub mod kv;
mod layer;
mod limits;
#[cfg(any(feature = "admin", feature = "metrics"))]
mod metrics;
pub mod peer;
#[cfg(feature = "redis")]
pub mod redis;
mod ring;
mod stats;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod time;
pub mod value;

pub use self::{
    cluster::{Cluster, ClusterBuilder, Member, MemberStatus, PeerService},
    error::{BackgroundError, BoxError, ConfigError, Failure, WriteError},
    layer::{Builder, ClusterCache, ClusterCacheLayer, Policy, ResponseFuture},
    ring::{Placement, Ring},
    stats::{Bypass, Histogram, Stats, StoreStats},
    store::{Eviction, Store, Stored},
};

/// The version of this crate.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
