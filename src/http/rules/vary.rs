//! Variants (RFC 9111, section 4.1).

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::fields::{list, members};

/// The most headers that a response may vary on.
const MAX_NAMES: usize = 32;

type Normalised = SmallVec<[u8; 128]>;

/// The request headers that a response was selected by, normalised and in order of name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selection(pub(crate) Vec<(HeaderName, Option<Bytes>)>);

impl Selection {
    /// `None` if no other request can be known to select the same response.
    pub(crate) fn of(
        response: &HeaderMap,
        also: &[HeaderName],
        request: &HeaderMap,
    ) -> Option<Self> {
        let name = |name: &[u8]| HeaderName::from_bytes(name).ok().filter(|name| name != "*");
        let mut names: Vec<_> = list(response, header::VARY).map(name).collect::<Option<_>>()?;
        names.extend_from_slice(also);
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        (names.len() <= MAX_NAMES).then(|| Self::select(names.into_iter(), request))
    }

    fn select(names: impl Iterator<Item = HeaderName>, request: &HeaderMap) -> Self {
        let select = |name| {
            let value = normalise(request, &name).map(|value| Bytes::copy_from_slice(&value));
            (name, value)
        };
        Self(names.map(select).collect())
    }

    /// What another request has for the same names.
    pub(crate) fn for_request(&self, request: &HeaderMap) -> Self {
        Self::select(self.0.iter().map(|(name, _)| name.clone()), request)
    }

    /// Whether [`Self::matches`] would have to digest a credential.
    #[inline]
    pub(crate) fn is_costly(&self, request: &HeaderMap) -> bool {
        self.0
            .iter()
            .any(|(name, _)| request.get(name).is_some_and(|value| is_credential(name, value)))
    }

    #[inline]
    pub(crate) fn matches(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|(name, value)| normalise(request, name).as_deref() == value.as_deref())
    }

    /// Variants that vary differently could both match one request, so the newer replaces both.
    pub(crate) fn replaces(&self, old: &Self) -> bool {
        self == old || !self.0.iter().map(|(name, _)| name).eq(old.0.iter().map(|(name, _)| name))
    }

    pub(crate) fn weight(&self) -> usize {
        let each = |(name, value): &(HeaderName, Option<Bytes>)| {
            96 + name.as_str().len() + value.as_ref().map_or(0, Bytes::len)
        };
        self.0.iter().map(each).sum()
    }
}

/// The values that are kept as digests. Stored variants are named by this, so it cannot change.
#[inline]
fn is_credential(name: &HeaderName, value: &HeaderValue) -> bool {
    matches!(
        name.as_str(),
        "authorization"
            | "proxy-authorization"
            | "cookie"
            | "x-api-key"
            | "api-key"
            | "x-auth-token"
    ) || value.is_sensitive()
}

fn normalise(request: &HeaderMap, name: &HeaderName) -> Option<Normalised> {
    let lines = request.get_all(name);
    let first = lines.iter().next()?;
    if name == header::ACCEPT_ENCODING
        && let Some(codings) = shared_codings(request)
    {
        return Some(codings.as_bytes().into());
    }
    if is_credential(name, first) {
        let add = |hash: Sha256, line: &HeaderValue| hash.chain_update(line).chain_update("\n");
        // The line feed, which no header can hold, keeps a digest apart from any plain value.
        let digest = lines.iter().fold(Sha256::new(), add).finalize();
        return Some([b'\n'].into_iter().chain(digest).collect());
    }
    let mut value = Normalised::new();
    for member in lines.iter().flat_map(|line| members(line.as_bytes())) {
        value.extend_from_slice(member);
        value.push(b',');
    }
    if matches!(name.as_str(), "accept-language" | "accept-charset") {
        value.retain(|byte| !byte.is_ascii_whitespace());
        value.make_ascii_lowercase();
    }
    Some(value)
}

/// `Accept-Encoding` cut down to the codings that all browsers share. A load sends this in place
/// of the original, so every client with the same result can read the same bytes. `None` if the
/// header is absent, or accepts none of them.
pub(crate) fn shared_codings(request: &HeaderMap) -> Option<&'static str> {
    let mut lines = request.get_all(header::ACCEPT_ENCODING).into_iter();
    // What browsers send needs no parsing.
    if let (b"gzip, deflate, br, zstd" | b"gzip, deflate, br", None) =
        (lines.next()?.as_bytes(), lines.next())
    {
        return Some("br, gzip");
    }
    let (mut br, mut gzip, mut identity, mut any) = (None, None, None, None);
    for member in list(request, header::ACCEPT_ENCODING) {
        let mut parts = member.splitn(2, |&byte| byte == b';').map(<[u8]>::trim_ascii);
        let (coding, weight) = (parts.next()?, parts.next());
        let accepted = weight.is_none_or(|weight| weight.iter().any(|d| (b'1'..=b'9').contains(d)));
        let slot = match coding {
            b"*" => &mut any,
            _ if coding.eq_ignore_ascii_case(b"br") => &mut br,
            _ if coding.eq_ignore_ascii_case(b"gzip") => &mut gzip,
            _ if coding.eq_ignore_ascii_case(b"identity") => &mut identity,
            _ => continue,
        };
        *slot = Some(accepted && slot.unwrap_or(true));
    }
    match (br.or(any), gzip.or(any), identity.or(any)) {
        (_, _, Some(false)) => None,
        (Some(true), Some(true), _) => Some("br, gzip"),
        (Some(true), _, _) => Some("br"),
        (_, Some(true), _) => Some("gzip"),
        _ => Some("identity"),
    }
}
