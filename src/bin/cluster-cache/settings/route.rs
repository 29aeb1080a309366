//! The settings that a route may have of its own.

use std::{collections::BTreeSet, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum};
use http::{HeaderName, Uri};

use crate::{
    settings::Written,
    units::{duration, timeout},
};

/// One `[[route]]` of the file, with what it inherits.
#[derive(Args, Clone)]
pub(crate) struct RouteSettings {
    #[arg(long, value_delimiter = ',', value_parser = host_pattern)]
    pub(crate) host: Vec<String>,
    #[arg(long, value_parser = path_pattern)]
    pub(crate) path: Vec<String>,
    #[command(flatten)]
    pub(crate) origin: OriginSettings,
    #[command(flatten)]
    pub(crate) rule: RuleSettings,
    #[arg(skip)]
    pub(crate) written: Written,
}

impl RouteSettings {
    pub(crate) fn has_patterns_of(&self, other: &Self) -> bool {
        let same = |a: &[String], b: &[String]| BTreeSet::from_iter(a) == BTreeSet::from_iter(b);
        same(&self.host, &other.host) && same(&self.path, &other.path)
    }
}

#[derive(Args, Clone)]
pub(crate) struct OriginSettings {
    /// The server to cache, as http://host:port or https://host:port. Several, with commas, take turns
    #[arg(long, value_name = "URL", value_parser = addresses, help_heading = "Origin")]
    pub(crate) origin: Option<Addresses>,
    /// Send the client's Host to the origin, and make it part of the key
    #[arg(long, help_heading = "Origin")]
    pub(crate) preserve_host: bool,
    /// Trust this PEM authority or certificate for an https origin, in place of the system's
    #[arg(long, value_name = "FILE", help_heading = "Origin")]
    pub(crate) origin_ca: Option<PathBuf>,
    /// How long the origin may take to start its response, and how long that may then stall
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = timeout, help_heading = "Origin")]
    pub(crate) origin_timeout: Duration,
    /// How long the origin may take to accept a connection
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = timeout, help_heading = "Origin")]
    pub(crate) connect_timeout: Duration,
}

/// There is at least one.
#[derive(Clone)]
pub(crate) struct Addresses(pub(crate) Vec<Uri>);

/// What is cached, under which key, and for how long.
#[derive(Args, Clone)]
pub(crate) struct RuleSettings {
    /// With false, requests go past the cache, except on routes that say otherwise
    #[arg(long, default_value = "true", help_heading = "Cache")]
    pub(crate) cache: bool,
    /// Keep a response that is over --max-entry-size in slices, if the origin serves ranges of it
    #[arg(long, default_value = "true", help_heading = "Cache")]
    pub(crate) slices: bool,
    /// The lifetime of responses that state none
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Cache")]
    pub(crate) default_ttl: Option<Duration>,
    /// The lifetime of responses whatever they state, unless they are private or no-store
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Cache")]
    pub(crate) force_ttl: Option<Duration>,
    /// The lifetime of a 404 or 410 that states none [default: --default-ttl]
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Cache")]
    pub(crate) not_found_ttl: Option<Duration>,
    /// The stale-while-revalidate of responses that state none
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration, help_heading = "Cache")]
    pub(crate) stale_while_revalidate: Duration,
    /// The stale-if-error of responses that state none
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration, help_heading = "Cache")]
    pub(crate) stale_if_error: Duration,
    /// Let responses with s-maxage be served stale, which RFC 9111 forbids
    #[arg(long, help_heading = "Cache")]
    pub(crate) stale_with_s_maxage: bool,
    /// Follow CDN-Cache-Control
    #[arg(long, default_value = "true", help_heading = "Cache")]
    pub(crate) cdn_cache_control: bool,
    /// Let a client's no-cache or max-age pass over a fresh entry
    #[arg(long, help_heading = "Cache")]
    pub(crate) obey_clients: bool,
    /// What to do with a response that sets a cookie
    #[arg(long, value_name = "HOW", default_value = "bypass", help_heading = "Cache")]
    pub(crate) set_cookie: Cookies,
    /// Remove a URL on every member after a successful write to it
    #[arg(long, default_value = "true", help_heading = "Cache")]
    pub(crate) invalidate_on_write: bool,
    /// Query parameters to leave out of the key, such as utm_*
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) drop_query: Vec<String>,
    /// Make the order of query parameters not matter
    #[arg(long, help_heading = "Cache")]
    pub(crate) sort_query: bool,
    /// Request headers to add to the key
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', value_parser = header_name, help_heading = "Cache")]
    pub(crate) key_header: Vec<HeaderName>,
    /// Cookies to add to the key
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) key_cookie: Vec<String>,
    /// Cookies that mean nothing to the origin, such as _ga*
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) ignore_cookie: Vec<String>,
    /// The only cookies that mean anything to the origin
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) only_cookie: Vec<String>,
    /// Cookies whose requests go past the cache, such as sessionid
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', help_heading = "Cache")]
    pub(crate) bypass_cookie: Vec<String>,
    /// Request headers that say who is asking, beside those whose names look so
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', value_parser = header_name, help_heading = "Cache")]
    pub(crate) credential_header: Vec<HeaderName>,
    /// Request headers that only look like credentials
    #[arg(long, value_name = "NAME,..", value_delimiter = ',', value_parser = header_name, help_heading = "Cache")]
    pub(crate) not_a_credential: Vec<HeaderName>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Cookies {
    /// Do not cache it
    Bypass,
    /// Cache it without the cookie
    Strip,
    /// Cache it, and give every client the cookie
    Share,
}

fn host_pattern(text: &str) -> Result<String, &'static str> {
    let text = text.trim().trim_end_matches('.');
    let is_name = !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte));
    let is_ipv6 = text
        .strip_prefix('[')
        .and_then(|text| text.strip_suffix(']'))
        .is_some_and(|ip| ip.parse::<std::net::Ipv6Addr>().is_ok());
    (is_name || is_ipv6).then(|| text.to_ascii_lowercase()).ok_or(
        "write a name such as shop.example or *.shop.example, in ASCII, with no scheme or port",
    )
}

fn path_pattern(text: &str) -> Result<String, &'static str> {
    let is_path =
        text.starts_with(['/', '*']) && !text.contains(['?', '#']) && !text.contains("//");
    is_path
        .then(|| text.to_owned())
        .ok_or("write a path such as /about, /admin/* or *.css, with no host or query")
}

fn addresses(text: &str) -> Result<Addresses, &'static str> {
    text.split(',').map(origin).collect::<Result<_, _>>().map(Addresses)
}

fn origin(text: &str) -> Result<Uri, &'static str> {
    let uri: Uri = text.trim().parse().map_err(|_| "write a URL such as http://127.0.0.1:9000")?;
    let authority = uri.authority().filter(|authority| !authority.host().is_empty());
    match (uri.scheme_str(), authority) {
        (_, Some(authority)) if authority.as_str().contains('@') => {
            Err("leave the user name and password out")
        }
        (_, Some(a)) if a.as_str() != a.host() && a.port().is_none() => {
            Err("the port must be from 0 to 65535")
        }
        (Some("http" | "https"), Some(_)) if uri.path() == "/" && uri.query().is_none() => Ok(uri),
        (Some("http" | "https"), Some(_)) => Err("leave the path out: requests keep their own"),
        _ => Err("start it with http:// or https://"),
    }
}

fn header_name(text: &str) -> Result<HeaderName, &'static str> {
    text.trim().parse().map_err(|_| "that is not a header name")
}
