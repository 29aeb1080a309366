//! What a request's headers mean to the cache, found in one pass.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::{
    directives::RequestDirectives,
    fields::{list, members},
};
use crate::{exchange::looks_like_credential, limits, reason::Reason};

/// The credentials of a request that its key does not cover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Credentials {
    /// `Authorization`, for which a response must say that it may be shared.
    pub(crate) authorization: bool,
    /// A cookie or any other, for which a response must at least state its own lifetime.
    pub(crate) other: bool,
}

impl Credentials {
    pub(crate) fn add(&mut self, name: &HeaderName) {
        *if name == header::AUTHORIZATION { &mut self.authorization } else { &mut self.other } =
            true;
    }

    /// From 0 for none to 3.
    pub(crate) fn sort(self) -> u8 {
        u8::from(self.authorization) << 1 | u8::from(self.other)
    }

    pub(crate) fn any(self) -> bool {
        self.authorization || self.other
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Facts {
    pub(crate) directives: RequestDirectives,
    pub(crate) credentials: Credentials,
    pub(crate) conditional: bool,
    pub(crate) range: bool,
    /// The response will probably never end.
    pub(crate) event_stream: bool,
    /// The head announces a body.
    pub(crate) framed: bool,
    pub(crate) bypass: Option<Reason>,
}

impl Facts {
    #[inline]
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut facts = Self::default();
        let (mut size, mut has_directives) = (0, false);
        for (name, value) in headers {
            let name = name.as_str();
            size += name.len() + value.len();
            match name {
                "cache-control" | "pragma" => has_directives = true,
                "authorization" => facts.credentials.authorization = true,
                "cookie" => facts.credentials.other = true,
                "if-none-match" | "if-modified-since" => facts.conditional = true,
                "range" => facts.range = true,
                "content-length" => facts.framed |= value != "0",
                "transfer-encoding" => facts.framed = true,
                // Only an origin may judge these (RFC 9111, section 4.3.2).
                "if-match" | "if-unmodified-since" => facts.bypass = Some(Reason::Request),
                "upgrade" if !is_only_an_offer(value) => facts.bypass = Some(Reason::Request),
                "accept" => facts.event_stream |= value == "text/event-stream",
                _ => facts.credentials.other |= looks_like_credential(name, value),
            }
        }
        if has_directives {
            facts.directives = RequestDirectives::parse(headers);
        }
        if size > limits::HEADERS || headers.len() > limits::HEADER_LINES {
            facts.bypass = Some(Reason::TooLarge);
        }
        facts
    }
}

/// Whether an `Upgrade` only offers another way to carry the same request, as Java's clients do on
/// every one. A server is free to ignore it (RFC 9110, section 7.8).
fn is_only_an_offer(protocols: &HeaderValue) -> bool {
    members(protocols.as_bytes()).all(|protocol| {
        let name = protocol.split(|&byte| byte == b'/').next().unwrap_or_default();
        [&b"tls"[..], b"h2c", b"h2"].iter().any(|known| name.eq_ignore_ascii_case(known))
    })
}

/// Takes such an offer out of a request whose response is to be shared.
pub(crate) fn decline_upgrade(request: &mut HeaderMap) {
    if request.remove(header::UPGRADE).is_some() {
        let closes = list(request, header::CONNECTION).any(|o| o.eq_ignore_ascii_case(b"close"));
        request.remove("http2-settings");
        request.remove(header::CONNECTION);
        request.extend(closes.then_some((header::CONNECTION, HeaderValue::from_static("close"))));
    }
}

/// Whether the request may have a signature over its method and headers, which any change breaks.
pub(crate) fn is_signed(request: &HeaderMap) -> bool {
    let is_plain = |value: &HeaderValue| {
        let scheme = value.as_bytes().split(|&byte| byte == b' ').next().unwrap_or_default();
        scheme.len() == value.len()
            || [&b"basic"[..], b"bearer", b"token"].iter().any(|s| scheme.eq_ignore_ascii_case(s))
    };
    request.contains_key("signature") || !request.get(header::AUTHORIZATION).is_none_or(is_plain)
}

/// The names and values of a request's cookies.
pub(crate) fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    headers.get_all(header::COOKIE).into_iter().flat_map(crumbs).map(name_and_value)
}

pub(crate) fn crumbs(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|&byte| byte == b';').map(<[u8]>::trim_ascii).filter(|c| !c.is_empty())
}

/// A crumb with no `=` has no name.
pub(crate) fn name_and_value(crumb: &[u8]) -> (&[u8], &[u8]) {
    let equals = crumb.iter().position(|&byte| byte == b'=');
    equals.map_or((&[][..], crumb), |at| (crumb[..at].trim_ascii(), &crumb[at + 1..]))
}
