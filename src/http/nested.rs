//! A cache inside another: the outer one keeps a response no longer, and for nobody else, than
//! the inner one would.

use std::{sync::Arc, time::Duration};

use http::{Extensions, HeaderName};

use super::{
    head::Head,
    route::Rule,
    rules::freshness::{Terms, Verdict},
};
use crate::{
    entry::{Answer, Share, Tags},
    exchange::DoNotCache,
    reason::Reason,
    time::{Clock, Lifetime, Tick, Window},
};

/// On the request of a load, for any cache further in.
#[derive(Clone, Copy)]
pub(super) struct Enclosed;

/// On the response of such a cache.
#[derive(Clone)]
pub(super) struct InnerEntry {
    clock: Clock,
    life: Lifetime,
    terms: Terms,
    pub(super) tags: Tags,
    keys: Arc<Keyed>,
}

/// What a cache tells requests apart by, beyond their URLs.
struct Keyed {
    headers: Vec<HeaderName>,
    cookies: Vec<String>,
    credentials: Vec<HeaderName>,
    has_function: bool,
}

impl Rule {
    fn keyed(&self) -> Keyed {
        Keyed {
            headers: [&self.keys.headers[..], &self.always_vary].concat(),
            cookies: self.keys.cookies.keyed.clone(),
            credentials: self.keys.credentials.named.clone(),
            has_function: self.keys.function.is_some(),
        }
    }

    /// What an enclosing cache must know of `answer`.
    pub(super) fn for_outer(&self, answer: &Answer<Head>, clock: Clock) -> Extensions {
        let (mut extensions, item) = (Extensions::new(), &answer.item);
        if matches!(answer.share, Share::Store | Share::Fallback) {
            // The tags that start with a line feed are made from this cache's own key.
            let tags = item.tags.iter().filter(|tag| !tag.starts_with(b"\n")).collect();
            let (life, terms, keys) = (item.life, item.head.common.terms, self.keyed().into());
            extensions.insert(InnerEntry { clock, life, terms, tags, keys });
        } else if answer.provenance.reason == Some(Reason::Credentials) {
            extensions.insert(DoNotCache);
        }
        extensions
    }

    /// Narrows this cache's verdict to what the inner entry allows.
    pub(super) fn inherit(&self, inner: &InnerEntry, verdict: &mut Verdict, now: Tick) {
        let (own, theirs) = (self.keyed(), &*inner.keys);
        let tells_as_much_apart = theirs.headers.iter().all(|name| own.headers.contains(name))
            && theirs.cookies.iter().all(|name| own.cookies.contains(name))
            && theirs.credentials.iter().all(|name| own.credentials.contains(name))
            && theirs.has_function <= own.has_function;
        if !tells_as_much_apart {
            verdict.forbid(Reason::Vary);
        }
        let expires = Tick::from_offset(inner.life.expires.offset_from(inner.clock.now()), now);
        let life = &mut verdict.life;
        life.expires = life.expires.min(expires);
        let ends = life.expires;
        let left = |window: Window| Window::from(expires.plus(Duration::from(window)).since(ends));
        life.while_refreshing = life.while_refreshing.min(left(inner.life.while_refreshing));
        life.if_error = life.if_error.min(left(inner.life.if_error));
        verdict.terms.single_use |= inner.terms.single_use;
        verdict.terms.never_stale |= inner.terms.never_stale;
    }
}
