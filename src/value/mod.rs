//! Typed values: any `Service<K>` or async function as the loader.
//!
//! ```
//! use std::time::Duration;
//!
//! use cluster_cache::{Cluster, ClusterCacheLayer, value::Text};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let cluster = Cluster::builder("n1").build()?;
//! let names = ClusterCacheLayer::values(&cluster, "names", Text)
//!     .ttl(Duration::from_secs(60))
//!     .build()?
//!     .load_with(|id: u64| async move { Ok::<_, std::io::Error>(format!("user {id}")) });
//!
//! assert_eq!(*names.get(&7).await?, "user 7");
//! names.set(&7, "Ada".to_owned()).await?;
//! assert_eq!(*names.get(&7).await?, "Ada");
//! # Ok(()) }
//! ```
//!
//! As a layer, it turns a `Service<K, Response = V>` into one whose response is `Arc<V>` and whose
//! error is [`Error`]. Give the inner service to [`PeerService::loader`](crate::PeerService::loader)
//! for owners to load with; a [`Cache`] does that by itself.

mod batch;
mod builder;
mod cache;
mod causes;
#[cfg(feature = "kv")]
pub(crate) mod encoded;
mod encoding;
mod error;
mod get_with;
mod key;
mod load;
mod loaded;
mod loader;
pub(crate) mod policy;
#[cfg(feature = "serde")]
pub(crate) mod serialized;
mod write;

#[cfg(feature = "json")]
pub use self::encoding::Json;
#[cfg(feature = "msgpack")]
pub use self::encoding::MessagePack;
#[cfg(feature = "protobuf")]
pub use self::encoding::Protobuf;
#[cfg(feature = "serde")]
pub use self::serialized::Serialized;
pub use self::{
    cache::Cache,
    causes::Causes,
    encoding::{Encoding, Raw, Text},
    error::Error,
    key::{Key, KeyBuffer, Prefix, WithContext},
    loaded::{IntoLoaded, Loaded},
    policy::Values,
};
pub use crate::store::EvictionCause;
