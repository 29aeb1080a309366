//! `Cache-Control` (RFC 9111, section 5.2) and `CDN-Cache-Control` (RFC 9213).
//!
//! Wherever the text can be read two ways, the less cacheable reading wins.

use http::{HeaderMap, HeaderName, header};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::fields::{is_token, list, members, number};

/// The largest number of seconds that a cache must handle (RFC 9111, section 1.2.2).
const MAX_SECONDS: u32 = 1 << 31;

pub(crate) fn seconds(digits: &[u8]) -> Option<u32> {
    number(digits).map(|n| u32::try_from(n).map_or(MAX_SECONDS, |n| n.min(MAX_SECONDS)))
}

/// A directive's name and its unquoted argument. `None` if it is not well-formed.
fn directive(member: &[u8]) -> Option<(&[u8], Option<&[u8]>)> {
    let (name, rest) = member.split_at(member.iter().take_while(|byte| is_token(byte)).count());
    let argument = match rest {
        [] => None,
        [b'=', b'"', inner @ .., b'"'] if is_quoted_text(inner) => Some(inner),
        [b'=', token @ ..] if token.iter().all(is_token) => Some(token),
        _ => return None,
    };
    (!name.is_empty()).then_some((name, argument))
}

fn is_quoted_text(mut text: &[u8]) -> bool {
    loop {
        text = match text {
            [] => return true,
            [b'\\', _, rest @ ..] => rest,
            [b'"' | b'\\', ..] => return false,
            [_, rest @ ..] => rest,
        };
    }
}

fn lowercase<'a>(name: &[u8], buffer: &'a mut [u8; 24]) -> &'a [u8] {
    let Some(lower) = buffer.get_mut(..name.len()) else { return &[] };
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    lower
}

/// An invalid number counts as zero, and of several the smallest holds.
fn shorten(limit: &mut Option<u32>, argument: Option<&[u8]>) {
    let value = argument.and_then(seconds).unwrap_or(0);
    *limit = Some(limit.map_or(value, |limit| limit.min(value)));
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ResponseDirectives {
    pub(crate) max_age: Option<u32>,
    pub(crate) s_maxage: Option<u32>,
    pub(crate) stale_while_revalidate: Option<u32>,
    pub(crate) stale_if_error: Option<u32>,
    pub(crate) public: bool,
    pub(crate) private: bool,
    pub(crate) no_cache: bool,
    pub(crate) no_store: bool,
    pub(crate) must_understand: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    /// A member could not be read, and may have been one that forbids storing.
    pub(crate) malformed: bool,
    /// The fields that `private` or `no-cache` name, which only the first caller gets.
    pub(crate) own_fields: Vec<HeaderName>,
}

impl ResponseDirectives {
    pub(crate) fn parse(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in list(headers, header::CACHE_CONTROL) {
            match directive(member) {
                Some((name, argument)) => directives.add(name, argument),
                None => directives.malformed = true,
            }
        }
        directives
    }

    /// `None` if the header is absent, empty or not a dictionary, so that `Cache-Control` holds.
    pub(crate) fn parse_targeted(headers: &HeaderMap) -> Option<Self> {
        let lines = headers.get_all(header::CDN_CACHE_CONTROL).iter().map(|line| line.as_bytes());
        let text = lines.collect::<Vec<_>>().join(&b", "[..]);
        let dictionary = Parser::new(&text).parse::<Dictionary>().ok().filter(|d| !d.is_empty())?;
        let mut directives = Self::default();
        for (name, entry) in &dictionary {
            let item = match entry {
                ListEntry::Item(item) => Some(&item.bare_item),
                ListEntry::InnerList(_) => None,
            };
            let argument = match (name.as_str(), item) {
                (_, Some(BareItem::Boolean(true))) => None,
                ("private" | "no-cache", Some(BareItem::String(names))) => {
                    Some(names.as_str().into())
                }
                ("private" | "no-cache" | "no-store", _) => None,
                ("public" | "must-understand", _) => continue,
                (_, Some(BareItem::Integer(number))) => Some(number.to_string()),
                _ => None,
            };
            directives.add(name.as_str().as_bytes(), argument.as_ref().map(String::as_bytes));
        }
        Some(directives)
    }

    fn add(&mut self, name: &[u8], argument: Option<&[u8]>) {
        match lowercase(name, &mut [0; 24]) {
            b"max-age" => shorten(&mut self.max_age, argument),
            b"s-maxage" => shorten(&mut self.s_maxage, argument),
            b"stale-while-revalidate" => shorten(&mut self.stale_while_revalidate, argument),
            b"stale-if-error" => shorten(&mut self.stale_if_error, argument),
            b"public" => self.public |= argument.is_none(),
            b"private" => self.private |= !self.add_own_fields(argument),
            b"no-cache" => self.no_cache |= !self.add_own_fields(argument),
            b"no-store" => self.no_store = true,
            b"must-understand" => self.must_understand |= argument.is_none(),
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            _ => {}
        }
    }

    /// Says whether the argument was a list of field names.
    fn add_own_fields(&mut self, argument: Option<&[u8]>) -> bool {
        let names = argument.into_iter().flat_map(members).map(HeaderName::from_bytes);
        let names: Vec<_> = names.collect::<Result<_, _>>().unwrap_or_default();
        self.own_fields.extend_from_slice(&names);
        !names.is_empty()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RequestDirectives {
    pub(crate) max_age: Option<u32>,
    pub(crate) min_fresh: Option<u32>,
    pub(crate) max_stale: Option<u32>,
    pub(crate) stale_if_error: Option<u32>,
    pub(crate) no_cache: bool,
    pub(crate) no_store: bool,
    pub(crate) only_if_cached: bool,
}

impl RequestDirectives {
    pub(crate) fn parse(headers: &HeaderMap) -> Self {
        let mut parsed = Self::default();
        if !headers.contains_key(header::CACHE_CONTROL) {
            let mut pragmas = list(headers, header::PRAGMA);
            parsed.no_cache = pragmas.any(|pragma| pragma.eq_ignore_ascii_case(b"no-cache"));
        }
        for (name, argument) in list(headers, header::CACHE_CONTROL).filter_map(directive) {
            match lowercase(name, &mut [0; 24]) {
                b"max-age" => shorten(&mut parsed.max_age, argument),
                b"min-fresh" => parsed.min_fresh = parsed.min_fresh.max(argument.and_then(seconds)),
                b"max-stale" => shorten(&mut parsed.max_stale, argument.or(Some(b"2147483648"))),
                b"stale-if-error" => shorten(&mut parsed.stale_if_error, argument),
                b"no-cache" => parsed.no_cache = true,
                b"no-store" => parsed.no_store = true,
                b"only-if-cached" => parsed.only_if_cached = true,
                _ => {}
            }
        }
        parsed
    }
}
