//! Turns a route's settings into the cache's rule for it.

use std::{collections::BTreeSet, time::Duration};

use cluster_cache::{
    Builder, Cluster, ClusterCacheLayer,
    http::{Http, SetCookie},
    internal::Route,
};
use http::HeaderName;
use sha2::{Digest, Sha256};

use crate::{
    Result,
    origin::{FORWARDED_PROTO, Login},
    settings::{Cookies, RouteSettings},
};

/// With `takes_unstamped`, entries from a member of the first release count as this rule's.
pub(crate) fn build(
    cluster: &Cluster,
    route: &RouteSettings,
    takes_unstamped: bool,
) -> Result<Route> {
    let builder = keys(lifetimes(ClusterCacheLayer::http(cluster, "http"), route), route);
    let built = Route::new(builder, &route.host, &route.path, digest(route), takes_unstamped)?;
    Ok(if route.rule.slices { built } else { built.without_slices() })
}

/// Whether the origin's name takes the place of the client's before the key is made.
pub(crate) fn ignores_host(route: &RouteSettings) -> bool {
    !route.origin.preserve_host && route.host.is_empty()
}

fn lifetimes(builder: Builder<Http>, RouteSettings { rule, .. }: &RouteSettings) -> Builder<Http> {
    let mut builder = builder
        .stale_while_revalidate(rule.stale_while_revalidate)
        .stale_if_error(rule.stale_if_error)
        .stale_with_s_maxage(rule.stale_with_s_maxage)
        .cdn_cache_control(rule.cdn_cache_control)
        .obey_clients(rule.obey_clients)
        .invalidate_on_write(rule.invalidate_on_write)
        .set_cookie(match rule.set_cookie {
            Cookies::Bypass => SetCookie::Bypass,
            Cookies::Strip => SetCookie::Strip,
            Cookies::Share => SetCookie::Share,
        });
    builder = rule.default_ttl.into_iter().fold(builder, Builder::<Http>::ttl);
    builder = rule.force_ttl.into_iter().fold(builder, Builder::force_ttl);
    rule.not_found_ttl.into_iter().fold(builder, Builder::<Http>::not_found_ttl)
}

fn keys(builder: Builder<Http>, route: &RouteSettings) -> Builder<Http> {
    let (rule, is_off) = (&route.rule, !route.rule.cache);
    let mut builder = builder
        // Origins redirect by this header, and rarely say so in Vary.
        .vary(FORWARDED_PROTO)
        .bypass_if(move |request| is_off || request.extensions.get::<Login>().is_some());
    builder = trimmed(&rule.drop_query).fold(builder, Builder::drop_query_parameter);
    builder = trimmed(&rule.key_cookie).fold(builder, Builder::key_cookie);
    builder = trimmed(&rule.ignore_cookie).fold(builder, Builder::ignore_cookie);
    builder = trimmed(&rule.bypass_cookie).fold(builder, Builder::bypass_cookie);
    builder = trimmed(&rule.only_cookie).map(|name| [name]).fold(builder, Builder::only_cookies);
    builder = rule.key_header.iter().fold(builder, Builder::key_header);
    builder = rule.credential_header.iter().fold(builder, Builder::<Http>::credential_header);
    builder = rule.not_a_credential.iter().fold(builder, Builder::<Http>::not_a_credential);
    if rule.sort_query {
        builder = builder.sort_query();
    }
    if ignores_host(route) { builder.ignore_host() } else { builder }
}

fn trimmed(names: &[String]) -> impl Iterator<Item = &str> {
    names.iter().map(|name| name.trim())
}

/// The same for the same rule, on every member and in every release. So a setting at its default
/// is left out, and so is the origin, whose address may differ between members.
pub(crate) fn digest(route: &RouteSettings) -> u64 {
    let rule = &route.rule;
    let time =
        |time: Option<Duration>| time.map(|time| time.as_millis().to_string()).unwrap_or_default();
    let window = |window: Duration| time(Some(window).filter(|window| !window.is_zero()));
    let switch = |is_unusual: bool| String::from(if is_unusual { "1" } else { "" });
    let names = |names: &[String]| {
        BTreeSet::from_iter(trimmed(names))
            .iter()
            .map(|name| format!("{name},"))
            .collect::<String>()
    };
    let headers =
        |names: &[HeaderName]| names.iter().map(|name| format!("{name},")).collect::<String>();
    let parts = [
        ("host", names(&route.host)),
        ("path", names(&route.path)),
        ("preserve-host", switch(route.origin.preserve_host)),
        ("slices", switch(!rule.slices)),
        ("default-ttl", time(rule.default_ttl)),
        ("force-ttl", time(rule.force_ttl)),
        ("not-found-ttl", time(rule.not_found_ttl)),
        ("stale-while-revalidate", window(rule.stale_while_revalidate)),
        ("stale-if-error", window(rule.stale_if_error)),
        ("stale-with-s-maxage", switch(rule.stale_with_s_maxage)),
        ("cdn-cache-control", switch(!rule.cdn_cache_control)),
        ("strip-cookie", switch(matches!(rule.set_cookie, Cookies::Strip))),
        ("share-cookie", switch(matches!(rule.set_cookie, Cookies::Share))),
        ("drop-query", names(&rule.drop_query)),
        ("sort-query", switch(rule.sort_query)),
        ("key-header", headers(&rule.key_header)),
        // Their order is part of the key.
        ("key-cookie", trimmed(&rule.key_cookie).map(|name| format!("{name},")).collect()),
        ("ignore-cookie", names(&rule.ignore_cookie)),
        ("only-cookie", names(&rule.only_cookie)),
        ("bypass-cookie", names(&rule.bypass_cookie)),
        ("credential-header", headers(&rule.credential_header)),
        ("not-a-credential", headers(&rule.not_a_credential)),
    ];
    let lines = parts.iter().filter(|(_, value)| !value.is_empty());
    let digest =
        Sha256::digest(lines.map(|(name, value)| format!("{name}={value}\n")).collect::<String>());
    digest.first_chunk().copied().map_or(1, u64::from_be_bytes).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command_line::{Command, parse_from};

    /// Entries in Redis carry it, so it must not change between releases.
    #[test]
    fn the_digest_is_byte_exact() {
        let of = |flags: &str| {
            let words = format!("x serve {flags}").split_whitespace().map(Into::into).collect();
            let Ok(Command::Serve(settings)) = parse_from(words, false) else { panic!("{flags}") };
            digest(&settings.default_route())
        };
        // printf '' | sha256sum
        assert_eq!(of("--origin http://a --memory 1g --stale-if-error 0"), 0xe3b0_c442_98fc_1c14);
        // printf 'default-ttl=60000\ndrop-query=a,b,\n' | sha256sum
        assert_eq!(of("--drop-query b,a --default-ttl 1m"), 0x7d2c_9594_fc23_1fd0);
    }
}
