//! The counters as named samples, for Prometheus and for the `metrics` crate.
//!
//! Labels are group names, member ids and fixed words. None comes from a request.

use crate::{Cluster, Histogram, Reason, Stats, StoreStats};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Counter,
    Gauge,
    Histogram,
}

/// The samples that share a name.
#[derive(Debug)]
pub(crate) struct Family {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    pub(crate) help: &'static str,
    pub(crate) samples: Vec<Sample>,
}

#[derive(Debug)]
pub(crate) struct Sample {
    /// Follows the family's name.
    pub(crate) suffix: &'static str,
    pub(crate) labels: Vec<(&'static str, String)>,
    pub(crate) value: f64,
}

type Column<T> = (&'static str, &'static str, fn(&T) -> u64);

pub(crate) const COUNTERS: &[Column<Stats>] = &[
    ("gets", "Reads by this node's own callers.", |s| s.gets),
    ("hits", "Reads answered from this node's memory.", |s| s.hits),
    ("stale_hits", "Hits that also asked for a background refresh.", |s| s.stale_hits),
    ("misses", "Reads that had to wait for a result.", |s| s.misses),
    ("coalesced", "Reads answered by another's flight.", |s| s.coalesced),
    ("flights", "Flights started on this node.", |s| s.flights),
    ("loads", "Calls of the wrapped service.", |s| s.loads),
    ("load_errors", "Loads that failed.", |s| s.load_errors),
    ("refreshes", "Background refreshes.", |s| s.refreshes),
    ("fallbacks", "Failed loads for which a stale entry stood in.", |s| s.fallbacks),
    ("refusals", "Reads refused for too many loads or waiters.", |s| s.refusals),
    ("peer_fetches", "Results fetched from their owners.", |s| s.peer_fetches),
    ("peer_errors", "Requests to owners that got no usable answer.", |s| s.peer_errors),
    ("peer_requests", "Reads served for peers.", |s| s.peer_requests),
    ("peer_requests_not_owned", "Reads for peers of keys owned elsewhere.", |s| {
        s.peer_requests_not_owned
    }),
    ("leases", "Loads leased to the peer that asked.", |s| s.leases),
    ("handed_in", "Entries taken over from a previous owner.", |s| s.handed_in),
    ("disk_hits", "Flights answered by this node's disk.", |s| s.disk_hits),
    ("disk_misses", "Flights for which the disk had nothing usable.", |s| s.disk_misses),
    ("disk_errors", "Entries on disk that were damaged or unreadable.", |s| s.disk_errors),
    ("redis_hits", "Flights answered by Redis.", |s| s.redis_hits),
    ("redis_misses", "Flights for which Redis had nothing usable.", |s| s.redis_misses),
    ("redis_errors", "Flights that went without Redis because it was down.", |s| s.redis_errors),
    ("decode_errors", "Results from elsewhere that did not decode.", |s| s.decode_errors),
    ("invalidations", "Invalidations applied.", |s| s.invalidations),
];

pub(crate) const STORE: [(Kind, Column<StoreStats>); 6] = [
    (Kind::Gauge, ("bytes", "Memory charged to the budget.", |s| s.bytes)),
    (Kind::Gauge, ("items", "Entries held.", |s| s.items)),
    (Kind::Counter, ("gets", "Reads that looked in this part of the store.", |s| s.gets)),
    (Kind::Counter, ("hits", "Reads answered from this part of the store.", |s| s.hits)),
    (Kind::Counter, ("evictions", "Unexpired entries given up for room.", |s| s.evictions)),
    (Kind::Counter, ("expirations", "Expired entries removed.", |s| s.expirations)),
];

fn sample(value: f64, labels: &[(&'static str, &str)]) -> Sample {
    Sample {
        suffix: "",
        labels: labels.iter().map(|&(name, text)| (name, text.into())).collect(),
        value,
    }
}

fn histogram(histogram: &Histogram, group: &str) -> Vec<Sample> {
    let bounds =
        histogram.buckets.iter().map(|(bound, count)| (bound.as_secs_f64().to_string(), *count));
    let buckets = bounds.chain([("+Inf".into(), histogram.count)]).map(|(bound, count)| Sample {
        suffix: "_bucket",
        ..sample(count as f64, &[("group", group), ("le", &bound)])
    });
    let totals = [("_sum", histogram.sum.as_secs_f64()), ("_count", histogram.count as f64)];
    buckets
        .chain(
            totals.map(|(suffix, value)| Sample { suffix, ..sample(value, &[("group", group)]) }),
        )
        .collect()
}

pub(crate) fn families(cluster: &Cluster) -> Vec<Family> {
    let (groups, mut members) = (cluster.stats(), cluster.members());
    // A member with two addresses is up if either is.
    members.sort_by(|a, b| (&a.id, !a.up).cmp(&(&b.id, !b.up)));
    members.dedup_by(|a, b| a.id == b.id);
    let mut families = Vec::new();
    let mut add = |name: &str, kind, help, samples| {
        let total = if kind == Kind::Counter { "_total" } else { "" };
        families.push(Family { name: format!("cluster_cache_{name}{total}"), kind, help, samples });
    };
    let by_group = |of: &dyn Fn(&str, &Stats) -> Vec<Sample>| -> Vec<Sample> {
        groups.iter().flat_map(|(group, stats)| of(group, stats)).collect()
    };
    let plain = |of: &dyn Fn(&Stats) -> u64| {
        by_group(&|group, s| vec![sample(of(s) as f64, &[("group", group)])])
    };

    for (name, help, of) in COUNTERS {
        add(name, Kind::Counter, *help, plain(of));
    }
    add("memory_limit_bytes", Kind::Gauge, "The group's byte budget.", plain(&|s| s.memory));
    let by_reason = |of: fn(&Stats) -> &[(Reason, u64)]| {
        by_group(&|group, stats| {
            let each = of(stats).iter();
            each.map(|(why, n)| sample(*n as f64, &[("group", group), ("reason", why.as_str())]))
                .collect()
        })
    };
    add(
        "bypasses",
        Kind::Counter,
        "Requests that went past the cache.",
        by_reason(|s| &s.bypasses),
    );
    add(
        "not_stored",
        Kind::Counter,
        "Responses that were not stored.",
        by_reason(|s| &s.not_stored),
    );
    let limits = by_group(&|group, stats| {
        let each = stats.limits.iter();
        each.map(|(limit, n)| sample(*n as f64, &[("group", group), ("limit", limit.as_str())]))
            .collect()
    });
    add("limits_reached", Kind::Counter, "Times that the cache gave something up.", limits);
    add("held_bytes", Kind::Gauge, "Memory held outside the store.", plain(&|s| s.held_bytes));
    for (kind, (name, help, of)) in STORE {
        let parts = by_group(&|group, stats| {
            let parts = [("main", &stats.main), ("hot", &stats.hot)];
            parts.map(|(part, s)| sample(of(s) as f64, &[("group", group), ("part", part)])).into()
        });
        add(&format!("store_{name}"), kind, help, parts);
    }
    let loads = by_group(&|group, stats| histogram(&stats.load_latency, group));
    add(
        "load_duration_seconds",
        Kind::Histogram,
        "Time for a load to give a head or value.",
        loads,
    );
    let fetches = by_group(&|group, stats| histogram(&stats.peer_latency, group));
    add("peer_fetch_duration_seconds", Kind::Histogram, "Time for an owner to answer.", fetches);
    if let Some(disk) = cluster.disk() {
        for (name, help, value) in [
            ("disk_up", "Whether the disk is in use.", disk.problem.is_none().into()),
            ("disk_items", "Entries on disk.", disk.items),
            ("disk_bytes", "Bytes charged to the disk's size.", disk.bytes),
            ("disk_limit_bytes", "The disk's size.", disk.size),
        ] {
            add(name, Kind::Gauge, help, vec![sample(value as f64, &[])]);
        }
    }
    let up = members.iter().map(|m| sample(u8::from(m.up).into(), &[("member", &m.id)])).collect();
    add("member_up", Kind::Gauge, "Whether the member answers this node's pings.", up);
    let shares = members.iter().map(|m| sample(m.share, &[("member", &m.id)])).collect();
    add("member_ring_ratio", Kind::Gauge, "The member's fraction of the ring.", shares);
    families
}

#[cfg(feature = "metrics")]
impl Cluster {
    /// Copies every counter to the recorder of the `metrics` crate, under the names that the
    /// admin service gives them. Call it before each scrape, or on a timer. Histograms arrive as
    /// their `_bucket`, `_sum` and `_count` series.
    pub fn record_metrics(&self) {
        for Family { name, kind, help, samples } in families(self) {
            for Sample { suffix, labels, value } in samples {
                let name = format!("{name}{suffix}");
                if kind == Kind::Gauge || suffix == "_sum" {
                    ::metrics::describe_gauge!(name.clone(), help);
                    ::metrics::gauge!(name, &labels).set(value);
                } else {
                    ::metrics::describe_counter!(name.clone(), help);
                    ::metrics::counter!(name, &labels).absolute(value as u64);
                }
            }
        }
    }
}
