//! Streams of members for [`ClusterBuilder::discover`](crate::ClusterBuilder::discover).
//!
//! ```no_run
//! use cluster_cache::{Cluster, discovery::PeersFile};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), cluster_cache::ConfigError> {
//! let members = PeersFile::new("peers.txt").watch();
//! let cluster = Cluster::builder("n1").secret("shared by all").discover(members).build()?;
//! # Ok(()) }
//! ```

#[cfg(feature = "dns")]
mod dns;
mod file;
#[cfg(feature = "dns")]
mod resolver;

#[cfg(feature = "dns")]
pub use self::dns::Dns;
pub use self::file::PeersFile;
