//! `GET /stats` and `GET /metrics`.

use serde_json::{Map, Value, json};

use crate::{
    Cluster, Histogram, Stats, StoreStats, VERSION,
    metrics::{COUNTERS, Family, Kind, STORE, Sample, families},
};

pub(super) fn stats(cluster: &Cluster) -> Value {
    let members = cluster.members().into_iter().map(|m| {
        json!({ "id": m.id, "url": m.url, "local": m.local, "up": m.up, "leaving": m.leaving, "share": m.share, "error": m.error })
    });
    let groups = cluster.stats().into_iter().map(|(name, stats)| (name, group(&stats)));
    json!({
        "version": VERSION,
        "id": cluster.id(),
        "ready": cluster.is_ready(),
        "disk": cluster.disk().map(|d| json!({ "problem": d.problem, "items": d.items, "bytes": d.bytes, "size": d.size })),
        "members": members.collect::<Vec<_>>(),
        "groups": groups.collect::<Map<_, _>>(),
    })
}

fn group(stats: &Stats) -> Value {
    let store =
        |part: &StoreStats| Value::from_iter(STORE.map(|(_, (name, _, of))| (name, of(part))));
    let latency = |h: &Histogram| json!({ "count": h.count, "seconds": h.sum.as_secs_f64() });
    let counters = COUNTERS.iter().map(|(name, _, of)| (*name, of(stats).into()));
    let rest = [
        ("memory", stats.memory.into()),
        ("main", store(&stats.main)),
        ("hot", store(&stats.hot)),
        ("bypasses", stats.bypasses.iter().map(|(why, count)| (why.as_str(), *count)).collect()),
        ("not_stored", stats.not_stored.iter().map(|(why, n)| (why.as_str(), *n)).collect()),
        ("limits", stats.limits.iter().map(|(limit, count)| (limit.as_str(), *count)).collect()),
        ("held_bytes", stats.held_bytes.into()),
        ("load_latency", latency(&stats.load_latency)),
        ("peer_latency", latency(&stats.peer_latency)),
        ("slowest_peer_fetch_seconds", stats.slowest_peer_fetch.as_secs_f64().into()),
    ];
    counters.chain(rest).collect()
}

/// Version 0.0.4 of Prometheus's text format.
pub(super) fn prometheus(cluster: &Cluster) -> String {
    let mut out = String::new();
    for Family { name, kind, help, samples } in families(cluster) {
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        out += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        for Sample { suffix, labels, value } in samples {
            let escape =
                |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            let labels: Vec<_> = labels
                .iter()
                .map(|(label, text)| format!("{label}=\"{}\"", escape(text)))
                .collect();
            out += &format!("{name}{suffix}{{{}}} {value}\n", labels.join(","));
        }
    }
    out
}
