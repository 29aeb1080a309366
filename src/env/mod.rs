//! A node that is set up by `CLUSTER_CACHE_*` variables and stopped by a signal.
//!
//! What is public here is only for the proxy, which has the same settings. It is not part of the API.

#![allow(missing_docs, missing_debug_implementations, reason = "not part of the API")]

mod cluster;
pub mod files;
mod follow;
mod stop;
pub mod units;
mod variables;

#[cfg(feature = "admin")]
pub(crate) use self::variables::Variables;
pub use self::{cluster::ClusterSettings, follow::Changes, stop::stop_signal};

type Result<T, E = crate::BoxError> = std::result::Result<T, E>;
