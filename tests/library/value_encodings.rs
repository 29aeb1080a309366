//! Typed values on the wire.

use std::convert::Infallible;

use bytes::Bytes;
use cluster_cache::{
    BoxError, ClusterCacheLayer, WriteError,
    value::{Encoding, Raw, Text, Values},
};
use tokio::time::sleep;

use crate::support::*;

async fn crosses_the_wire<V: Clone + PartialEq + std::fmt::Debug + Send + Sync + 'static>(
    encoding: impl Encoding<V> + Clone,
    value: V,
) {
    let fleet = Fleet::new(2).await;
    let build = |node| {
        ClusterCacheLayer::<Values<u8, V>>::values(node, "g", encoding.clone()).build().unwrap()
    };
    let caches: Vec<_> = fleet.nodes.iter().map(build).collect();
    let far = &caches[1 - index_of(&caches[0].owner(&1))];
    far.set(&1, value.clone()).await.unwrap();
    assert_eq!(far.peek(&1).await.as_deref(), Some(&value));
}

/// A user's own encoding, which counts its decodes and refuses zero.
#[derive(Clone, Default)]
struct Decimal(Counter);

impl Encoding<u64> for Decimal {
    fn encode(&self, value: &u64, out: &mut Vec<u8>) -> Result<(), BoxError> {
        out.extend(std::num::NonZero::new(*value).ok_or("zero")?.to_string().bytes());
        Ok(())
    }

    fn decode(&self, bytes: Bytes) -> Result<u64, BoxError> {
        self.0.next();
        Ok(str::from_utf8(&bytes)?.parse()?)
    }
}

#[tokio::test(start_paused = true)]
async fn every_encoding_crosses_the_wire() {
    crosses_the_wire(Raw, Bytes::from(vec![0xff; 3 << 20])).await;
    crosses_the_wire(Raw, Vec::new()).await;
    crosses_the_wire(Text, "ключ".to_owned()).await;
    crosses_the_wire(Decimal::default(), 7).await;
    #[cfg(feature = "json")]
    crosses_the_wire(
        cluster_cache::value::Json,
        std::collections::HashMap::from([("a".to_owned(), [Some(1.5), None])]),
    )
    .await;
    #[cfg(feature = "msgpack")]
    crosses_the_wire(cluster_cache::value::MessagePack, (1_u8, "a".to_owned())).await;
    #[cfg(feature = "protobuf")]
    crosses_the_wire(
        cluster_cache::value::Protobuf,
        catalog::Product { name: "a".into(), edition: 1 },
    )
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_value_of_another_type_is_a_counted_miss_and_a_hit_decodes_nothing() {
    let (fleet, decimal) = (Fleet::new(2).await, Decimal::default());
    let old = ClusterCacheLayer::values(&fleet.nodes[0], "g", Text).build().unwrap();
    let old = old.load_with(|n: u64| {
        std::future::ready(Ok::<_, Infallible>(if n < 100 { "words" } else { "5" }.to_owned()))
    });
    let new = ClusterCacheLayer::values(&fleet.nodes[1], "g", decimal.clone()).build().unwrap();
    let new = new.load_with(|_: u64| std::future::ready(Ok::<_, Infallible>(42_u64)));
    // Past the time in which a new node also asks the previous owner.
    sleep(secs(31)).await;
    let [bad, good] = [0, 100].map(|start| (start..).find(|n| old.owner(n) == "n0").unwrap());
    for _ in 0..3 {
        assert_eq!((*new.get(&bad).await.unwrap(), *new.get(&good).await.unwrap()), (42, 5));
    }
    assert_eq!((new.stats().decode_errors, decimal.0.get()), (1, 2));
    assert_eq!(new.set(&1, 0_u64).await, Err(WriteError::Encode("zero".into())));
}
