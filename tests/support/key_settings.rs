//! Every way to make a key from a URL, against every other.

use cluster_cache::{Builder, ClusterCacheLayer, http::Http};

use super::site::url;

pub const TARGET: &str = "/item?size=9&utm=1&colour=red";
/// Each word is a setting.
pub const SETTINGS: [&str; 5] = ["", "sort", "utm", "hostless", "sort utm size hostless"];

pub fn configure(builder: Builder<Http>, settings: &str) -> Builder<Http> {
    settings.split_whitespace().fold(builder, |builder, word| match word {
        "sort" => builder.sort_query(),
        "hostless" => builder.ignore_host(),
        parameter => builder.drop_query_parameter(parameter),
    })
}

/// The settings that a page is stored under, those that it is purged under, and what the purge names.
pub fn cases() -> Vec<(&'static str, &'static str, String)> {
    let mut cases = Vec::new();
    for (stored, purged) in SETTINGS.into_iter().flat_map(|a| SETTINGS.map(|b| (a, b))) {
        for named in [TARGET, "/item?size=9&u*", "/it*"].into_iter().filter(|_| stored != purged) {
            cases.push((stored, purged, url(named)));
            cases.extend(purged.contains("hostless").then(|| (stored, purged, named.into())));
        }
    }
    cases
}

/// A final star makes it a prefix.
pub async fn purge(cache: &ClusterCacheLayer<Http>, named: &str) {
    match named.strip_suffix('*') {
        Some(prefix) => cache.remove_prefix(prefix).await.unwrap(),
        None => cache.remove(named).await.unwrap(),
    }
}
