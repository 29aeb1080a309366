//! An implementation of the generated gRPC service.

use std::sync::{Arc, Mutex};

use catalog::{
    Lookup, Product,
    catalog_server::{Catalog, CatalogServer},
};
use futures::{StreamExt, stream::BoxStream};
use tokio::sync::Semaphore;
use tonic::{
    Request, Response, Status, Streaming, codec::CompressionEncoding, metadata::MetadataValue,
};

pub const GET_PRODUCT: &str = "/shop.Catalog/GetProduct";

/// Names script it: `missing`, `broken`, and `gated`, which waits for a permit.
#[derive(Clone)]
pub struct Shop {
    pub node: usize,
    /// The node of each call.
    pub ran: Arc<Mutex<Vec<usize>>>,
    pub gate: Arc<Semaphore>,
}

impl Shop {
    pub fn new() -> Self {
        Self { node: 0, ran: Arc::default(), gate: Arc::new(Semaphore::new(0)) }
    }

    pub fn on(&self, node: usize) -> CatalogServer<Self> {
        CatalogServer::new(Self { node, ..self.clone() })
            .accept_compressed(CompressionEncoding::Gzip)
            .send_compressed(CompressionEncoding::Gzip)
    }

    pub fn ran(&self) -> Vec<usize> {
        self.ran.lock().unwrap().clone()
    }

    fn product(&self, name: String) -> Product {
        let mut ran = self.ran.lock().unwrap();
        ran.push(self.node);
        Product { name, edition: ran.len() as u64 }
    }
}

type Products = BoxStream<'static, Result<Product, Status>>;

#[tonic::async_trait]
impl Catalog for Shop {
    type WatchStream = Products;
    type ChatStream = Products;

    async fn get_product(&self, request: Request<Lookup>) -> Result<Response<Product>, Status> {
        let product = self.product(request.into_inner().name);
        if product.name.contains("gated") {
            self.gate.acquire().await.unwrap().forget();
        }
        if product.name.contains("missing") {
            return Err(Status::with_details(
                tonic::Code::NotFound,
                "no such product",
                "details".into(),
            ));
        } else if product.name.contains("broken") {
            return Err(Status::internal("broken"));
        }
        let mut response = Response::new(product);
        response.metadata_mut().insert_bin("stamp-bin", MetadataValue::from_bytes(b"\0\xff"));
        Ok(response)
    }

    async fn get_stock(&self, request: Request<Lookup>) -> Result<Response<Product>, Status> {
        self.get_product(request).await
    }

    async fn watch(&self, request: Request<Lookup>) -> Result<Response<Products>, Status> {
        let product = self.product(request.into_inner().name);
        Ok(Response::new(futures::stream::iter([Ok(product.clone()), Ok(product)]).boxed()))
    }

    async fn chat(
        &self,
        request: Request<Streaming<Lookup>>,
    ) -> Result<Response<Products>, Status> {
        let shop = self.clone();
        Ok(Response::new(
            request.into_inner().map(move |lookup| Ok(shop.product(lookup?.name))).boxed(),
        ))
    }
}

#[cfg(feature = "grpc")]
pub use cached::Shops;

#[cfg(feature = "grpc")]
mod cached {
    use cluster_cache::{Builder, ClusterCacheLayer, grpc::Grpc};
    use tokio_util::task::AbortOnDropHandle;
    use tonic::transport::{Server, server::TcpIncoming};
    use tower::Layer;

    use super::*;
    use crate::support::{Fleet, background, listener, secs, site::Mode};

    /// Three tonic servers with the layer.
    pub struct Shops {
        pub shop: Shop,
        pub caches: Vec<ClusterCacheLayer<Grpc>>,
        pub addresses: Vec<String>,
        _running: (Fleet, Vec<AbortOnDropHandle<()>>),
    }

    impl Shops {
        pub async fn start(mode: Mode, configure: impl Fn(Builder<Grpc>) -> Builder<Grpc>) -> Self {
            let (fleet, shop) = (Fleet::on_sockets(3).await, Shop::new());
            let (mut caches, mut addresses, mut servers) = (vec![], vec![], vec![]);
            for (index, node) in fleet.nodes.iter().enumerate() {
                let cache =
                    configure(ClusterCacheLayer::grpc(node, "shop").method(GET_PRODUCT, secs(60)))
                        .build()
                        .unwrap();
                if mode == Mode::OwnerLoads {
                    fleet.keep(node.peer_service().loader(&cache, cache.layer(shop.on(index))));
                }
                let socket = listener().await;
                addresses.push(socket.local_addr().unwrap().to_string());
                let server = Server::builder().layer(cache.clone()).add_service(shop.on(index));
                let incoming = TcpIncoming::from(socket).with_nodelay(Some(true));
                servers.push(background(async {
                    server.serve_with_incoming(incoming).await.unwrap()
                }));
                caches.push(cache);
            }
            Self { shop, caches, addresses, _running: (fleet, servers) }
        }
    }
}
