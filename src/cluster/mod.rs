//! Members, their health, and the invalidations that they share.
//!
//! No file here uses one that comes after it in this order:
//!
//! 1. What is known of one other node: `member`, `session`, `address`.
//! 2. The node's parts: `tasks`, `secrets`, `view`, `members`, `shared_store`, `disk`, `groups`,
//!    `records`, `log`, `applier`, `invalidation`, and the `node` that holds them.
//! 3. Its tasks: `link_task`, `dial`, `listing`, `departure`.
//! 4. What users see: `handle`, `service`, `builder`.

mod address;
mod applier;
mod builder;
mod departure;
mod dial;
pub(crate) mod disk;
mod grace_period;
mod groups;
mod handle;
mod introduction;
mod invalidation;
mod link_task;
mod listing;
mod log;
mod member;
mod members;
mod node;
pub(crate) mod records;
mod secrets;
mod service;
mod session;
pub(crate) mod shared_store;
mod tasks;
mod view;

pub use self::departure::Stopping;
pub(crate) use self::handle::set_secrets;
pub use self::{
    builder::ClusterBuilder,
    disk::DiskStatus,
    handle::Cluster,
    member::{Member, MemberStatus},
    service::PeerService,
};
#[allow(unused_imports, reason = "optional parts")]
pub(crate) use self::{
    builder::OpenedDisk, groups::AnyGroup, handle::SharedStores, invalidation::ExternalLogs,
    members::Owner, node::Node, session::Session,
};
