//! How members reach each other.
//!
//! Each member opens one *link* to each other member: a single HTTP exchange whose request and
//! response bodies stay open and carry every read, lease, invalidation and ping in both
//! directions. A *transport* is a Tower service that carries that exchange, and is chosen by the
//! scheme of the member's URL.
//!
//! | Scheme | Transport |
//! |---|---|
//! | `http` | HTTP/1.1, built in |
//! | `https` | The same over TLS, with the feature `tls` and `ClusterBuilder::tls` |
//! | `grpc`, `grpcs` | A streaming gRPC call, with the feature `grpc`, and the same over TLS |
//! | `memory` | [`InProcess`], for tests with no sockets |
//! | any other | Your own, given to [`ClusterBuilder::transport`](crate::ClusterBuilder::transport) |

pub(crate) mod challenge;
pub(crate) mod frames;
#[cfg(feature = "grpc")]
pub(crate) mod grpc;
pub(crate) mod handshake;
mod in_process;
pub(crate) mod link;
pub(crate) mod listener;
pub(crate) mod message;
pub(crate) mod stream;
pub(crate) mod tcp;
#[cfg(test)]
mod tests;
#[cfg(feature = "tls")]
mod tls;
pub(crate) mod transport;

#[cfg(feature = "tls")]
pub use self::tls::Tls;
pub use self::{in_process::InProcess, transport::LinkBody};
