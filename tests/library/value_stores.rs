//! Typed values in the built-in store, and in the user's own.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use cluster_cache::{Builder, Eviction, Store, Stored};
use tokio::time::sleep;

use crate::support::{values::*, *};

#[tokio::test(start_paused = true)]
async fn eviction_is_by_frequency_unless_lru_is_asked_for() {
    for (eviction, kept) in [(None, true), (Some(Eviction::Lru), false)] {
        let shelf = Shelf::with(Fleet::new(1).await, |b| {
            eviction.into_iter().fold(b.memory(20_000), Builder::eviction)
        });
        shelf.everywhere("popular").await;
        shelf.everywhere("popular").await;
        shelf.caches[0].get_many((0..1000).map(|n| format!("scan {n}"))).await;
        assert_eq!(shelf.caches[0].has("popular").await, kept);
    }
}

#[derive(Clone, Default)]
struct OwnStore(Arc<Mutex<HashMap<Vec<u8>, Stored>>>, Counter);

impl Store for OwnStore {
    fn get(&self, key: &[u8]) -> Option<Stored> {
        self.0.lock().unwrap().get(key).cloned()
    }

    fn insert(&self, key: &[u8], stored: Stored) {
        self.0.lock().unwrap().insert(key.into(), stored);
    }

    fn remove(&self, key: &[u8]) {
        self.0.lock().unwrap().remove(key);
    }

    fn entries(&self) -> Vec<Stored> {
        self.1.next();
        self.0.lock().unwrap().values().cloned().collect()
    }
}

#[tokio::test(start_paused = true)]
async fn the_users_own_store_holds_the_entries() {
    let store = OwnStore::default();
    let shelf = Shelf::with(Fleet::new(1).await, |b| b.store(store.clone()));
    let cache = &shelf.caches[0];
    cache.get_many(["a", "b tag=x", "c ttl=1", "d"].map(String::from)).await;
    assert_eq!(
        cache.stats().main.bytes,
        store.entries().iter().map(|stored| stored.weight() as u64).sum::<u64>()
    );
    let searches = store.1.get();
    cache.remove_tag("that no entry has").await.unwrap();
    assert_eq!(store.1.get(), searches);
    cache.remove_tag("x").await.unwrap();
    cache.remove("d").await.unwrap();
    sleep(secs(11)).await;
    assert_eq!(store.0.lock().unwrap().keys().collect::<Vec<_>>(), [b"a"]);
    assert_eq!(shelf.get(0, "a").await, shelf.get(0, "a").await);
    store.remove(b"a");
    assert_eq!(shelf.get(0, "a").await, "a#5");
}
