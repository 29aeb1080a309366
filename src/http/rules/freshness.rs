//! Whether a response may be stored, for how long, and for whom (RFC 9111, sections 3 and 4.2).

use std::time::Duration;

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::{
    conditional::has_validator,
    date,
    directives::{RequestDirectives, ResponseDirectives, seconds},
    fields::{list, single},
    request::Credentials,
};
use crate::{
    entry::Share,
    exchange::CacheOptions,
    reason::Reason,
    time::{Lifetime, Standing, Tick, Window},
};

/// How long a stale response with a validator is kept, so that a 304 can renew it.
const KEEP_TO_VALIDATE: Duration = Duration::from_secs(3600);
/// How long any other is kept, for requests with `max-stale`.
const KEEP: Duration = Duration::from_secs(60);

/// What to do with a response that sets a cookie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SetCookie {
    /// Do not store it or share it.
    #[default]
    Bypass,
    /// Store it without the cookie, which only the caller whose request ran gets.
    Strip,
    /// Store it with the cookie, which every client then gets.
    Share,
}

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) default_ttl: Option<Duration>,
    pub(crate) forced_ttl: Option<Duration>,
    pub(crate) not_found_ttl: Option<Duration>,
    pub(crate) heuristic_limit: Duration,
    pub(crate) stale_while_revalidate: Duration,
    pub(crate) stale_if_error: Duration,
    pub(crate) stale_with_s_maxage: bool,
    pub(crate) cdn_cache_control: bool,
    pub(crate) obey_clients: bool,
    pub(crate) set_cookie: SetCookie,
    /// The whole cluster is one user of the service that it calls.
    pub(crate) one_user: bool,
    /// The route has said that the response does not depend on who asks.
    pub(crate) is_for_everyone: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            default_ttl: None,
            forced_ttl: None,
            not_found_ttl: None,
            heuristic_limit: Duration::from_secs(24 * 3600),
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            stale_with_s_maxage: false,
            cdn_cache_control: false,
            obey_clients: false,
            set_cookie: SetCookie::default(),
            one_user: false,
            is_for_everyone: false,
        }
    }
}

/// When a load began and ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) sent: Tick,
    pub(crate) received: Tick,
    /// `received`, in seconds since 1970.
    pub(crate) unix: i64,
}

/// The conditions on reusing a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    /// When its age was zero.
    pub(crate) born: Tick,
    /// Requests with a cookie may have it.
    pub(crate) for_cookies: bool,
    /// Requests with `Authorization` may have it.
    pub(crate) for_authorized: bool,
    /// It was never fresh here, so each use must be validated.
    pub(crate) single_use: bool,
    /// Not even a client may ask for it stale.
    pub(crate) never_stale: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub(crate) share: Share,
    /// Why it is not stored.
    pub(crate) reason: Option<Reason>,
    pub(crate) life: Lifetime,
    pub(crate) terms: Terms,
    /// Headers that only the caller whose request ran may see.
    pub(crate) own_fields: Vec<HeaderName>,
}

impl Verdict {
    /// Keeps the response for the request that it answers.
    pub(crate) fn forbid(&mut self, reason: Reason) {
        match self.share {
            Share::Caller | Share::Uncacheable => return,
            // A failure says nothing about the key's next response.
            Share::Error => self.share = Share::Caller,
            _ => self.share = Share::Uncacheable,
        }
        self.reason = Some(reason);
    }
}

fn is_not_found(status: StatusCode) -> bool {
    matches!(status.as_u16(), 404 | 410)
}

fn secs(seconds: impl Into<i64>) -> Duration {
    Duration::from_secs(seconds.into().max(0).unsigned_abs())
}

/// The seconds of a `Retry-After`, which may also be a date (RFC 9110, section 10.2.3).
pub(crate) fn retry_after(headers: &HeaderMap, now: i64) -> Option<u32> {
    let text = single(headers, header::RETRY_AFTER)?.as_bytes();
    seconds(text).or_else(|| {
        let sent = date::header(headers, header::DATE, now).unwrap_or(now);
        u32::try_from(date::parse(text, now)? - sent).ok()
    })
}

/// The statuses that may be given a lifetime which they did not state (RFC 9110, section 15.1).
fn is_heuristic(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

/// The statuses of RFC 9110 whose caching rules are implemented here.
fn is_understood(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200..=205 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 500..=505)
}

impl Options {
    /// Like [`Self::judge`], with a route's options in place of these.
    pub(crate) fn judge_route(
        &self,
        route: &CacheOptions,
        credentials: Credentials,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Verdict {
        let for_not_found = route.not_found_ttl.filter(|_| is_not_found(status));
        let ttl = for_not_found.or(route.ttl);
        let options = Self {
            forced_ttl: ttl.or(self.forced_ttl),
            not_found_ttl: for_not_found.or(self.not_found_ttl),
            stale_while_revalidate: route
                .stale_while_revalidate
                .unwrap_or(self.stale_while_revalidate),
            stale_if_error: route.stale_if_error.unwrap_or(self.stale_if_error),
            is_for_everyone: route.is_for_everyone,
            ..self.clone()
        };
        let mut verdict = options.judge(credentials, status, headers, timing);
        match ttl {
            Some(Duration::ZERO) if verdict.share == Share::Store => {
                verdict.forbid(Reason::NoLifetime)
            }
            // Where the TTL does not apply, the response's own lifetime must not outlast it.
            Some(ttl) => verdict.life.expires = verdict.life.expires.min(timing.received.plus(ttl)),
            None => {}
        }
        verdict
    }

    pub(crate) fn judge(
        &self,
        credentials: Credentials,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Verdict {
        let targeted =
            self.cdn_cache_control.then(|| ResponseDirectives::parse_targeted(headers)).flatten();
        let use_expires = targeted.is_none();
        let mut cc = targeted.unwrap_or_else(|| ResponseDirectives::parse(headers));
        if self.set_cookie == SetCookie::Strip {
            cc.own_fields.push(header::SET_COOKIE);
        }

        let date = date::header(headers, header::DATE, timing.unix).unwrap_or(timing.unix);
        let expires = (use_expires && headers.contains_key(header::EXPIRES)).then(|| {
            date::header(headers, header::EXPIRES, timing.unix)
                .map_or(Duration::ZERO, |at| secs(at - date))
        });
        let stated = cc.s_maxage.or(cc.max_age).map(secs).or(expires);
        // A 405 or 501 is about one method, and HEAD shares its entries with GET.
        let configurable = is_heuristic(status) && !matches!(status.as_u16(), 405 | 414 | 501);
        let for_not_found = self.not_found_ttl.filter(|_| is_not_found(status));
        let default_ttl = for_not_found.or(self.default_ttl);
        let forced = self.forced_ttl.map(|ttl| ttl.min(for_not_found.unwrap_or(ttl)));
        let is_anonymous = !credentials.any() || self.is_for_everyone;
        let forced = forced.filter(|ttl| configurable && is_anonymous && !ttl.is_zero());
        let guessed = || {
            let modified = date::header(headers, header::LAST_MODIFIED, timing.unix);
            let heuristic = modified.filter(|_| is_heuristic(status) || cc.public);
            let heuristic = heuristic.map(|at| (secs(date - at) / 10).min(self.heuristic_limit));
            default_ttl.filter(|_| configurable).or(heuristic)
        };
        let lifetime =
            forced.or_else(|| stated.or_else(guessed).filter(|_| !cc.no_cache)).unwrap_or_default();

        // Section 4.2.3. An invalid Age is ignored (section 5.1).
        let delay = timing.received.since(timing.sent);
        let age = list(headers, header::AGE).next().and_then(seconds).map_or(Duration::ZERO, secs);
        let apparent_age = secs(timing.unix - date);
        let born = timing.received.minus(apparent_age.max(age + delay));
        let age_when_sent = age.max(apparent_age.saturating_sub(delay + Duration::from_secs(1)));

        let must_revalidate =
            forced.is_none() && (cc.must_revalidate || cc.proxy_revalidate || cc.no_cache);
        let never_stale = must_revalidate
            || forced.is_none() && cc.s_maxage.is_some() && !self.stale_with_s_maxage;
        let single_use = forced.is_none() && lifetime <= age_when_sent;
        let window = |stated: Option<u32>, default: Duration| -> Window {
            let default = if single_use { Duration::ZERO } else { default };
            if never_stale { Duration::ZERO } else { stated.map_or(default, secs) }.into()
        };
        let life = Lifetime {
            while_refreshing: window(cc.stale_while_revalidate, self.stale_while_revalidate),
            if_error: window(cc.stale_if_error, self.stale_if_error),
            keep: if has_validator(headers) { KEEP_TO_VALIDATE } else { KEEP }.into(),
            ..Lifetime::until(if forced.is_some() { timing.received } else { born }.plus(lifetime))
        };
        let meant_for_reuse = !single_use || cc.public || life.refreshes();
        // A lifetime from the settings was chosen with no thought for this response.
        let its_own = forced.is_none() && (stated.is_some() || cc.public && default_ttl.is_none());
        let for_cookies = its_own && meant_for_reuse || self.is_for_everyone;
        let permits = cc.public || cc.must_revalidate || cc.s_maxage.is_some();
        let for_authorized = permits && (its_own || single_use) || self.is_for_everyone;
        let terms = Terms { born, for_cookies, for_authorized, single_use, never_stale };

        let forbidden = if cc.must_understand { !is_understood(status) } else { cc.no_store };
        let sets_cookie = headers.contains_key(header::SET_COOKIE)
            && self.set_cookie == SetCookie::Bypass
            && !cc.own_fields.contains(&header::SET_COOKIE);
        let event_stream = single(headers, header::CONTENT_TYPE)
            .and_then(|kind| kind.as_bytes().get(..17))
            .is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"));
        let bans = [
            (forbidden, Reason::NoStore),
            (cc.private && !self.one_user, Reason::Private),
            (sets_cookie, Reason::SetCookie),
            (cc.malformed, Reason::Malformed),
            (event_stream, Reason::Stream),
        ];
        let ban = bans.into_iter().find_map(|(holds, reason)| holds.then_some(reason));
        let private = ban.is_some();
        let storable = stated.is_some() || cc.public || is_heuristic(status);
        let useful = !single_use
            || has_validator(headers) && status.is_success()
            || timing.received < life.expires.plus(life.while_refreshing.max(life.if_error).into());

        let stored = storable && useful && !private && terms.admits(credentials);

        let share = match status.as_u16() {
            // These answer what one request asked, not what the URL holds.
            ..200 | 206 | 304 | 412 | 416 => Share::Caller,
            // RFC 6585 forbids storing these.
            428 | 429 | 431 | 511 => Share::Caller,
            // One client's mistake says nothing about the URL, so it leaves no mark.
            400..=403 | 406..=409 | 411..500 if !stored => Share::Caller,
            500..600 if private || !terms.admits(credentials) => Share::Caller,
            _ if private || !terms.admits(credentials) => Share::Uncacheable,
            _ if stored => Share::Store,
            500..600 => Share::Error,
            404 | 410 if stated.is_none() && !cc.no_cache => Share::Once,
            _ => Share::Uncacheable,
        };
        let reason = (share != Share::Store).then_some(match ban {
            Some(ban) => ban,
            None if !storable || stored => Reason::Status,
            None if !useful => Reason::NoLifetime,
            None => Reason::Credentials,
        });
        Verdict { share, reason, life, terms, own_fields: cc.own_fields }
    }

    /// What a request may do with a stored response (RFC 9111, sections 4 and 5.2.1).
    #[inline]
    pub(crate) fn standing(
        &self,
        asked: &RequestDirectives,
        terms: &Terms,
        life: &Lifetime,
        now: Tick,
    ) -> Standing {
        let too_old = || {
            asked.no_cache
                || asked.max_age.is_some_and(|max| now.since(terms.born) >= secs(max))
                || asked.min_fresh.is_some_and(|min| life.expires.since(now) < secs(min))
        };
        let unusable = if terms.single_use { Standing::SingleUse } else { Standing::Stale };
        if now < life.expires && !terms.single_use {
            return if self.obey_clients && too_old() { Standing::Stale } else { Standing::Fresh };
        }
        let tolerated = asked.max_stale.is_some_and(|max| now.since(life.expires) <= secs(max));
        let while_refreshing = life.refreshes() && life.standing(now) != Standing::Stale;
        if too_old() || terms.never_stale || !(tolerated || while_refreshing) {
            return unusable;
        }
        Standing::Refresh
    }
}

impl Timing {
    /// For a response that has just arrived.
    pub(crate) fn new(sent: Tick, received: Tick) -> Self {
        Self { sent, received, unix: date::unix(std::time::SystemTime::now()) }
    }
}

impl Terms {
    /// For a result that is never judged by its headers.
    pub(crate) fn for_anyone(born: Tick) -> Self {
        Self { born, for_cookies: true, for_authorized: true, single_use: false, never_stale: true }
    }

    #[inline]
    pub(crate) fn admits(&self, credentials: Credentials) -> bool {
        (self.for_authorized || !credentials.authorization)
            && (self.for_cookies || !credentials.other)
    }

    /// RFC 5861, section 4: the response or the request may allow it.
    pub(crate) fn is_usable_on_error(
        &self,
        asked: &RequestDirectives,
        life: &Lifetime,
        now: Tick,
    ) -> bool {
        let tolerated =
            asked.stale_if_error.is_some_and(|max| now.since(life.expires) <= secs(max));
        let stated = life.if_error > Window::default() && life.is_usable_on_error(now);
        stated || tolerated && !self.never_stale
    }
}
