//! Cookies that mean nothing to the service.

use http::{HeaderMap, HeaderValue, header};
use smallvec::SmallVec;

use super::rules::request::{crumbs, name_and_value};

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct CookieRules {
    /// These are part of the key, so they always matter.
    pub(super) keyed: Vec<String>,
    pub(super) ignored: Vec<String>,
    pub(super) only: Option<Vec<String>>,
}

/// A request's `Cookie` lines as they came.
pub(super) struct Sent(SmallVec<[HeaderValue; 1]>);

impl CookieRules {
    pub(super) fn is_keyed(&self, name: &[u8]) -> bool {
        self.keyed.iter().any(|keyed| keyed.as_bytes() == name)
    }

    pub(super) fn matters(&self, name: &[u8]) -> bool {
        let any = |patterns: &[String]| patterns.iter().any(|p| fits(p.as_bytes(), name));
        self.is_keyed(name) || !any(&self.ignored) && self.only.as_deref().is_none_or(any)
    }

    /// Takes out the cookies that do not matter, if there are any.
    #[inline]
    pub(super) fn strip(&self, headers: &mut HeaderMap) -> Option<Sent> {
        if self.ignored.is_empty() && self.only.is_none() {
            return None;
        }
        let matters = |crumb: &&[u8]| self.matters(name_and_value(crumb).0);
        let lines = || headers.get_all(header::COOKIE).into_iter();
        let all = || lines().flat_map(crumbs);
        all().find(|crumb| !matters(crumb))?;
        let kept = all().filter(matters).collect::<SmallVec<[_; 4]>>().join(&b"; "[..]);
        let sent = Sent(lines().cloned().collect());
        match HeaderValue::try_from(kept).ok().filter(|kept| !kept.is_empty()) {
            Some(mut kept) => {
                kept.set_sensitive(sent.0.iter().any(HeaderValue::is_sensitive));
                headers.insert(header::COOKIE, kept)
            }
            None => headers.remove(header::COOKIE),
        };
        Some(sent)
    }
}

impl Sent {
    pub(super) fn restore(self, headers: &mut HeaderMap) {
        headers.remove(header::COOKIE);
        self.0.into_iter().for_each(|line| _ = headers.try_append(header::COOKIE, line));
    }
}

/// A `*` in `pattern` stands for any run of bytes.
pub(super) fn fits(pattern: &[u8], name: &[u8]) -> bool {
    let mut pieces = pattern.split(|&byte| byte == b'*');
    let Some(rest) = name.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    let skip = |rest: &'_ [u8], piece: &[u8]| {
        rest.windows(piece.len()).position(|window| window == piece).map(|at| at + piece.len())
    };
    let mut middle = pieces.filter(|piece| !piece.is_empty());
    let rest = middle.try_fold(rest, |rest, piece| rest.get(skip(rest, piece)?..));
    rest.is_some_and(|rest| rest.ends_with(last))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{headers, seeded};

    fn by_definition(pattern: &[u8], name: &[u8]) -> bool {
        match pattern.split_first() {
            None => name.is_empty(),
            Some((b'*', rest)) => (0..=name.len()).any(|at| by_definition(rest, &name[at..])),
            Some((first, rest)) => name.first() == Some(first) && by_definition(rest, &name[1..]),
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_star_stands_for_anything(pattern in "[ab*]{0,5}", name in "[ab]{0,6}") {
            let (pattern, name) = (pattern.as_bytes(), name.as_bytes());
            prop_assert_eq!(fits(pattern, name), by_definition(pattern, name));
        }

        #[test]
        fn only_ignored_cookies_go_and_all_come_back(first in "[ab=; ]{0,12}", second in "[ab=; ]{0,6}") {
            let rules = CookieRules { ignored: vec!["a*".into()], ..CookieRules::default() };
            let sent = headers(&format!("cookie: {first}\ncookie: {second}"));
            let all = |headers: &HeaderMap| -> Vec<Vec<u8>> {
                headers.get_all("cookie").iter().flat_map(crumbs).map(Vec::from).collect()
            };
            let (mut stripped, mut expected) = (sent.clone(), all(&sent));
            let taken = rules.strip(&mut stripped);
            expected.retain(|crumb| !(crumb.starts_with(b"a") && crumb.contains(&b'=')));
            prop_assert_eq!(all(&stripped), expected);
            taken.into_iter().for_each(|taken| taken.restore(&mut stripped));
            prop_assert_eq!(stripped, sent);
        }
    }
}
