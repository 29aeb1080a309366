//! A node that is set up by `CLUSTER_CACHE_*` variables and stopped by a signal.
//!
//! The proxy has the same settings, and gets what is public here through [`crate::internal`].

#![allow(missing_docs, missing_debug_implementations, reason = "not part of the API")]

mod cluster;
pub mod files;
mod follow;
mod stop;
pub mod units;
mod variables;

#[cfg(feature = "admin")]
pub(crate) use self::variables::Variables;
pub use self::{
    cluster::ClusterSettings,
    follow::Changes,
    stop::{run_until, stop_signal},
};

type Result<T, E = crate::BoxError> = std::result::Result<T, E>;
