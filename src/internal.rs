//! What the proxy needs from the library beyond its API. Any release may change it.

#[cfg(feature = "admin")]
pub use crate::admin::port::admin_for_port;
pub use crate::{
    cluster::Stopping,
    env::{Changes, ClusterSettings, files, run_until, stop_signal, units},
    http::route::Route,
    port::{Accepted, Port},
};
