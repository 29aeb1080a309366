//! Counters reach the recorder of the `metrics` crate.

use std::convert::Infallible;

use cluster_cache::{Cluster, ClusterCacheLayer, value::Text};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};

#[tokio::test]
async fn recording_twice_does_not_count_twice() {
    let cluster = Cluster::builder("n").build().unwrap();
    let cache = ClusterCacheLayer::values(&cluster, "names", Text).build().unwrap();
    let cache = cache.load_with(|key: u32| async move { Ok::<_, Infallible>(key.to_string()) });
    for key in [1, 1, 1, 1, 2] {
        cache.get(&key).await.unwrap();
    }
    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || (0..2).for_each(|_| cluster.record_metrics()));

    let recorded = recorder.snapshotter().snapshot().into_vec();
    let value = |name: &str, label: &str| {
        let found = recorded.iter().find(|(key, ..)| {
            key.key().name() == name && key.key().labels().any(|given| given.value() == label)
        });
        &found.unwrap().3
    };
    assert_eq!(value("cluster_cache_loads_total", "names"), &DebugValue::Counter(2));
    assert_eq!(value("cluster_cache_store_hits_total", "main"), &DebugValue::Counter(3));
    assert_eq!(value("cluster_cache_member_up", "n"), &DebugValue::Gauge(1.0.into()));
}
