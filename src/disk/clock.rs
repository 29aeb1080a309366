//! The disk's own time, in milliseconds. It goes on while the node is down, and never goes back.

use std::time::Duration;

use bytes::{BufMut, Bytes};

use super::medium::Moment;
use crate::{
    codec::{Malformed, Put, Reader},
    time::{Clock, Tick},
};

/// What is taken to have passed when that cannot be known: more than any lifetime that ends.
const AGES: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// The uptime is only read to a hundredth of a second.
const COARSENESS: Duration = Duration::from_millis(10);

pub(super) fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// The disk's time beside the machine's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Reading {
    pub(super) time: u64,
    pub(super) moment: Moment,
}

impl Reading {
    /// The disk's time at `now`. Of the clocks that can tell, the one that says most is believed.
    pub(super) fn time_at(&self, now: &Moment) -> u64 {
        let then = &self.moment;
        let by_wall = now.wall.checked_sub(then.wall);
        let passed = match now.uptime.checked_sub(then.uptime) {
            Some(by_uptime) if !now.boot.is_empty() && now.boot == then.boot => {
                by_uptime.max(by_wall.unwrap_or_default())
            }
            // The machine has started since, so a clock that shows less than its uptime went back.
            _ => by_wall.filter(|by_wall| now.uptime <= *by_wall + COARSENESS).unwrap_or(AGES),
        };
        self.time.saturating_add(millis(passed + COARSENESS))
    }

    pub(super) fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        [self.time, millis(self.moment.wall), millis(self.moment.uptime)]
            .into_iter()
            .for_each(|n| out.put_u64(n));
        out.put_blob(self.moment.boot.as_bytes());
        out.into()
    }

    pub(super) fn decode(input: &mut Reader) -> Result<Self, Malformed> {
        let (time, [wall, uptime]) =
            (input.u64()?, [input.u64()?, input.u64()?].map(Duration::from_millis));
        Ok(Self {
            time,
            moment: Moment { wall, uptime, boot: String::from_utf8_lossy(&input.blob()?).into() },
        })
    }
}

/// Converts between the disk's time and this run's.
#[derive(Clone, Copy, Debug)]
pub(super) struct DiskClock {
    clock: Clock,
    /// One moment, on both.
    start: (u64, Tick),
}

impl DiskClock {
    pub(super) fn new(clock: Clock, time: u64) -> Self {
        Self { clock, start: (time, clock.now()) }
    }

    /// Rounded down, so that what is counted from it ends no later.
    pub(super) fn time_of(&self, tick: Tick) -> u64 {
        self.start.0.saturating_add(millis(tick.since(self.start.1)))
    }

    pub(super) fn now(&self) -> u64 {
        self.time_of(self.clock.now())
    }

    pub(super) fn tick_of(&self, time: u64) -> Tick {
        let distance = Duration::from_millis(time.abs_diff(self.start.0));
        if time < self.start.0 {
            self.start.1.minus(distance.min(AGES))
        } else {
            self.start.1.plus(distance)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_jump_of_the_wall_clock_hides_time_that_is_known_to_have_passed() {
        let moment = |wall, uptime, boot: &str| Moment {
            wall: Duration::from_secs(wall),
            uptime: Duration::from_secs(uptime),
            boot: boot.into(),
        };
        let then = Reading { time: 5000, moment: moment(1000, 100, "a") };
        for (now, seconds) in [
            (moment(1060, 160, "a"), 60),
            (moment(400, 160, "a"), 60),
            (moment(1001, 160, "a"), 60),
            (moment(9000, 160, "a"), 8000),
            (moment(1060, 20, "b"), 60),
            (moment(1060, 90, "b"), AGES.as_secs()),
            (moment(999, 0, ""), AGES.as_secs()),
        ] {
            assert_eq!(then.time_at(&now) / 1000 - 5, seconds, "{now:?}");
        }
    }
}
