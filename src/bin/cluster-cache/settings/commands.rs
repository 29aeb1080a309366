//! The arguments of every command but `serve`.

use std::{path::PathBuf, time::Duration};

use clap::Args;

use super::Settings;
use crate::units;

#[derive(Args)]
pub(crate) struct Check {
    /// Only say which route this URL takes
    #[arg(long)]
    pub(crate) url: Option<String>,
    #[command(flatten)]
    pub(crate) settings: Settings,
}

#[derive(Args)]
pub(crate) struct Node {
    /// The node's admin port, as ADDRESS:PORT or a URL
    #[arg(long, visible_alias = "admin", value_name = "ADDRESS")]
    pub(crate) admin_listen: Option<String>,
    /// The admin token
    #[arg(long, value_name = "TOKEN")]
    pub(crate) admin_token: Option<String>,
    /// A file that holds the admin token
    #[arg(long, value_name = "FILE")]
    pub(crate) admin_token_file: Option<PathBuf>,
    /// The node's configuration file, to take those from
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
}

#[derive(Args)]
#[command(
    after_help = "Exits with 1 if a member did not acknowledge, and with 2 if nothing was purged."
)]
pub(crate) struct Purge {
    /// One URL, with the host that clients use
    #[arg(long)]
    pub(crate) url: Option<String>,
    /// One path, such as /items, whatever the host and the query
    #[arg(long)]
    pub(crate) path: Option<String>,
    /// Every URL that starts with this
    #[arg(long, value_name = "URL")]
    pub(crate) prefix: Option<String>,
    /// Every response with this Surrogate-Key or Cache-Tag
    #[arg(long)]
    pub(crate) tag: Option<String>,
    /// One key of an application's typed values, as text or as JSON
    #[arg(long)]
    pub(crate) key: Option<String>,
    /// Everything
    #[arg(long)]
    pub(crate) all: bool,
    /// Only in this group of an application
    #[arg(long)]
    pub(crate) group: Option<String>,
    /// Make the entries stale and keep them, so that they can answer while they are refreshed
    #[arg(long)]
    pub(crate) soft: bool,
    #[command(flatten)]
    pub(crate) node: Node,
}

#[derive(Args)]
#[command(after_help = "Exits with 1 if a member is down, and with 2 if the node did not answer.")]
pub(crate) struct Status {
    /// Print the node's JSON as it is
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) node: Node,
}

#[derive(Args)]
pub(crate) struct Demo {
    /// Stop by itself after this long
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = units::duration)]
    pub(crate) duration: Duration,
}
