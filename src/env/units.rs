//! Sizes, durations and addresses, as people type them.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

/// Takes a number and the letters after it from the front of `text`.
fn quantity(text: &mut &str) -> Option<(f64, String)> {
    let (number, rest) =
        text.split_at(text.find(|c| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
    *text = rest.trim_start();
    Some((number.replace('_', "").parse().ok()?, unit.to_lowercase()))
}

/// `MB` and `MiB` both mean 2^20 bytes, as they do to nginx, Varnish and Docker.
pub fn size(text: &str) -> Result<usize, String> {
    let wrong = || "write a size such as 512mb, 256MiB or 1.5 GiB".to_owned();
    let mut rest = text.trim();
    let (number, unit) = quantity(&mut rest).filter(|_| rest.is_empty()).ok_or_else(wrong)?;
    let power = match unit.as_str() {
        "" | "b" | "byte" | "bytes" if number.fract() == 0.0 => 0,
        "k" | "kb" | "ki" | "kib" => 1,
        "m" | "mb" | "mi" | "mib" => 2,
        "g" | "gb" | "gi" | "gib" => 3,
        "t" | "tb" | "ti" | "tib" => 4,
        _ => return Err(wrong()),
    };
    let bytes = number * 1024_f64.powi(power);
    if bytes < isize::MAX as f64 {
        Ok(bytes as usize)
    } else {
        Err("that size is too large".into())
    }
}

/// One or more parts, as in `90s` or `1h 30m`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let wrong = || "write a duration such as 250ms, 90s, 5m or 1h30m".to_owned();
    let (mut rest, mut seconds, mut first) = (text.trim(), 0.0, true);
    while first || !rest.is_empty() {
        let (number, unit) = quantity(&mut rest).ok_or_else(wrong)?;
        seconds += number
            * match unit.as_str() {
                "" if first && rest.is_empty() => 1.0,
                "ms" | "msec" | "millisecond" | "milliseconds" => 0.001,
                "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
                "d" | "day" | "days" => 86_400.0,
                "w" | "week" | "weeks" => 604_800.0,
                _ => return Err(wrong()),
            };
        first = false;
    }
    let bounded =
        Duration::try_from_secs_f64(seconds).ok().filter(|_| seconds <= f64::from(u32::MAX));
    bounded.ok_or_else(|| "that duration is too long".into())
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    duration(text)
        .and_then(|d| if d.is_zero() { Err("a timeout must be above zero".into()) } else { Ok(d) })
}

/// An IP address or `localhost`, and a port.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let local =
        || text.starts_with("localhost:").then(|| text.to_socket_addrs().ok()?.min()).flatten();
    text.parse()
        .ok()
        .or_else(local)
        .ok_or_else(|| "write an address and a port, such as 127.0.0.1:8080 or [::]:8080".into())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn reads_sizes() {
        let read = ["512mb", "1.5 GiB", " 64K ", "1_024", "2Gi", "10 bytes"]
            .map(|text| size(text).unwrap());
        assert_eq!(read, [512 << 20, 3 << 29, 64 << 10, 1024, 2 << 30, 10]);
        for text in
            ["", "mb", "-1mb", "1,5 GiB", "1.5", "1e3", "5 parsecs", "1mb 2kb", "99999999999tb"]
        {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn reads_durations() {
        let read = ["90s", "5m", "1h30m", "1.5 hours", "250ms", "30", "0"]
            .map(|t| duration(t).unwrap().as_millis());
        assert_eq!(read, [90_000, 300_000, 5_400_000, 5_400_000, 250, 30_000, 0]);
        for text in ["", "s", "-1s", "1h30", "5 fortnights", "1:30", "99999999999999999999d"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn parts_add_up_and_noise_is_refused(h in 0..999_u64, m in 0..999_u64, noise in "[^0-9]*") {
            prop_assert_eq!(duration(&format!("{h}H {m} min")), Ok(Duration::from_secs(h * 3600 + m * 60)));
            prop_assert_eq!(size(&format!("{h} MiB")), Ok((h as usize) << 20));
            prop_assert!(size(&noise).is_err() && duration(&noise).is_err());
        }
    }
}
