//! Three nodes over one SQLite database, which read a thousand rows in a few batch queries.
//!
//! Run it with `cargo run -p sqlite-example`.

#[path = "../../common/mod.rs"]
mod common;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use cluster_cache::{
    BoxError, ClusterCacheLayer,
    value::{Cache, Causes, Json},
};
use futures::future::join_all;
use rusqlite::{Connection, params_from_iter};

#[derive(serde::Serialize, serde::Deserialize)]
struct Product {
    id: u32,
    brand: u32,
    cents: u32,
}

/// Stands for a pool: it is cheap to clone, and its queries do not block the runtime.
#[derive(Clone)]
struct Database {
    connection: Arc<Mutex<Connection>>,
    queries: common::Calls,
}

impl Database {
    fn new() -> Result<Self, BoxError> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(
            "CREATE TABLE products (id INTEGER PRIMARY KEY, brand INTEGER, cents INTEGER);
             WITH RECURSIVE ids(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids WHERE id < 999)
             INSERT INTO products SELECT id, id % 10, 100 FROM ids;",
        )?;
        Ok(Self { connection: Arc::new(connection.into()), queries: common::Calls::default() })
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, BoxError> {
        let connection = self.connection.clone();
        let work = move || Ok(work(&*connection.lock().map_err(|_| "a query panicked")?)?);
        tokio::task::spawn_blocking(work).await?
    }

    async fn products(&self, ids: Vec<u32>) -> Result<Vec<Product>, BoxError> {
        self.queries.add();
        let places = vec!["?"; ids.len()].join(",");
        let sql = format!("SELECT id, brand, cents FROM products WHERE id IN ({places})");
        self.run(move |connection| {
            let product = |row: &rusqlite::Row<'_>| {
                Ok(Product { id: row.get(0)?, brand: row.get(1)?, cents: row.get(2)? })
            };
            connection.prepare(&sql)?.query_map(params_from_iter(ids), product)?.collect()
        })
        .await
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (database, mut nodes) = (Database::new()?, Vec::<Cache<u32, Product, BoxError>>::new());
    for (cluster, peer_socket) in common::three_nodes().await? {
        let database = database.clone();
        let products = ClusterCacheLayer::values(&cluster, "products", Json)
            .ttl(Duration::from_secs(600))
            .tags(|product: &Product| [format!("brand {}", product.brand)])
            .error_encoding(Causes)
            .build()?
            .load_batches(500, Duration::from_millis(2), async move |ids| {
                let rows = database.products(ids).await?;
                Ok(rows.into_iter().map(|product| (product.id, Ok(product))))
            });
        nodes.push(products);
        tokio::spawn(cluster.peer_service().serve(peer_socket));
    }

    let pages = (0..10).zip(nodes.iter().cycle());
    let pages = join_all(pages.map(|(page, node)| node.get_many(page * 100..(page + 1) * 100)));
    let products = pages.await.into_iter().flatten().collect::<Result<Vec<_>, _>>()?;
    println!("{} products on 3 nodes, queries: {}", products.len(), database.queries.count());

    database.run(|db| db.execute("UPDATE products SET cents = 80 WHERE brand = 7", [])).await?;
    nodes[0].remove_tag("brand 7").await?;
    println!("after the sale, product 17 costs {}", nodes[1].get(&17).await?.cents);
    Ok(())
}
