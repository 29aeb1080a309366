//! Monotonic time, and the deadlines of an entry.

use std::time::Duration;

use tokio::time::Instant;

/// Reads Tokio's clock, so a test that pauses time controls every expiry.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    epoch: Instant,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self { epoch: Instant::now() }
    }

    #[inline]
    pub(crate) fn now(&self) -> Tick {
        Tick::ZERO.plus(self.epoch.elapsed())
    }
}

/// Nanoseconds on one node's [`Clock`]. It means nothing on another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(i64);

impl Tick {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const NEVER: Self = Self(i64::MAX);

    #[inline]
    pub(crate) fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }

    pub(crate) fn minus(self, duration: Duration) -> Self {
        self.shifted(|tick| tick.saturating_sub(nanos(duration)))
    }

    /// The time from `earlier` to this tick, or zero if `earlier` is later.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }

    /// This tick as a distance from `base`, which is how it crosses the wire.
    pub(crate) fn offset_from(self, base: Self) -> i64 {
        self.shifted(|tick| tick.saturating_sub(base.0)).0
    }

    pub(crate) fn from_offset(offset: i64, base: Self) -> Self {
        Self(offset).shifted(|tick| tick.saturating_add(base.0))
    }

    fn shifted(self, shift: impl FnOnce(i64) -> i64) -> Self {
        if self == Self::NEVER { self } else { Self(shift(self.0)) }
    }
}

#[inline]
fn nanos(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)
}

/// A span beside an expiry, in milliseconds. Four bytes keep entries small, and cap it at 49 days.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Window(pub(crate) u32);

impl From<Duration> for Window {
    fn from(duration: Duration) -> Self {
        Self(u32::try_from(duration.as_millis()).unwrap_or(u32::MAX))
    }
}

impl From<Window> for Duration {
    fn from(window: Window) -> Self {
        Self::from_millis(window.0.into())
    }
}

/// When an entry may be used. Computed once, when it is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lifetime {
    pub(crate) expires: Tick,
    /// Before expiry: a read starts a background refresh.
    pub(crate) refresh_ahead: Window,
    /// After expiry: a read is answered at once and starts a background refresh.
    pub(crate) while_refreshing: Window,
    /// After expiry: the entry is served if a load fails.
    pub(crate) if_error: Window,
    /// After expiry: the entry is kept, for a load to revalidate.
    pub(crate) keep: Window,
}

/// What a read may do with an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Fresh,
    /// Use it, and refresh it in the background.
    Refresh,
    /// Load first. One load serves every waiter.
    Stale,
    /// Load first. The result would be no use to a waiter, so nobody queues.
    SingleUse,
}

impl Lifetime {
    pub(crate) fn until(expires: Tick) -> Self {
        let none = Window::default();
        Self { expires, refresh_ahead: none, while_refreshing: none, if_error: none, keep: none }
    }

    #[inline]
    pub(crate) fn standing(&self, now: Tick) -> Standing {
        if now < self.expires.minus(self.refresh_ahead.into()) {
            Standing::Fresh
        } else if now < self.expires.plus(self.while_refreshing.into()) {
            Standing::Refresh
        } else {
            Standing::Stale
        }
    }

    /// Skips the clock for an entry that never expires: reading it is a third of a typed hit.
    #[inline]
    pub(crate) fn is_fresh(&self, clock: &Clock) -> bool {
        self.expires == Tick::NEVER || clock.now() < self.expires.minus(self.refresh_ahead.into())
    }

    /// The same windows, counted from `now` unless it has expired already.
    pub(crate) fn expired_by(self, now: Tick) -> Self {
        Self { expires: self.expires.min(now), ..self }
    }

    pub(crate) fn refreshes(&self) -> bool {
        self.refresh_ahead.max(self.while_refreshing) > Window::default()
    }

    pub(crate) fn is_usable_on_error(&self, now: Tick) -> bool {
        now < self.expires.plus(self.if_error.into())
    }

    /// From this tick on the entry is of no use to anyone.
    pub(crate) fn end(&self) -> Tick {
        self.expires.plus(self.while_refreshing.max(self.if_error).max(self.keep).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Tick {
        Tick::ZERO.plus(Duration::from_secs(seconds))
    }

    #[test]
    fn standing_follows_the_windows() {
        let life = Lifetime {
            refresh_ahead: Window(2_000),
            while_refreshing: Window(5_000),
            if_error: Window(20_000),
            ..Lifetime::until(at(10))
        };
        let seen = [7, 8, 14, 15].map(|second| life.standing(at(second)));
        assert_eq!(seen, [Standing::Fresh, Standing::Refresh, Standing::Refresh, Standing::Stale]);
        assert!(life.is_usable_on_error(at(29)) && !life.is_usable_on_error(at(30)));
        assert_eq!(life.end(), at(30));
    }

    #[test]
    fn never_survives_the_wire_and_arithmetic() {
        assert_eq!(Tick::from_offset(Tick::NEVER.offset_from(at(5)), at(1)), Tick::NEVER);
        assert_eq!(Tick::NEVER.minus(Duration::from_secs(1)), Tick::NEVER);
        assert_eq!(at(1).plus(Duration::MAX), Tick::NEVER);
        assert_eq!(Tick::from_offset(at(3).offset_from(at(5)), at(100)), at(98));
    }
}
