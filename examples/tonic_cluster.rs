//! Three tonic servers that share the replies of one slow method.

mod catalog {
    tonic::include_proto!("shop");
}
mod common;

use std::time::Duration;

use catalog::{
    Lookup, Product,
    catalog_client::CatalogClient,
    catalog_server::{Catalog, CatalogServer},
};
use cluster_cache::{BoxError, ClusterCacheLayer};
use futures::{future::try_join_all, stream::Empty};
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Server, server::TcpIncoming},
};

const GET_PRODUCT: &str = "/shop.Catalog/GetProduct";

struct Shop(common::Calls);

#[tonic::async_trait]
impl Catalog for Shop {
    type WatchStream = Empty<Result<Product, Status>>;
    type ChatStream = Empty<Result<Product, Status>>;

    async fn get_product(&self, request: Request<Lookup>) -> Result<Response<Product>, Status> {
        self.0.add();
        tokio::time::sleep(Duration::from_millis(200)).await;
        Ok(Response::new(Product {
            name: request.into_inner().name,
            edition: self.0.count() as u64,
        }))
    }

    async fn get_stock(&self, _: Request<Lookup>) -> Result<Response<Product>, Status> {
        Err(Status::unimplemented("not in this example"))
    }

    async fn watch(&self, _: Request<Lookup>) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("not in this example"))
    }

    async fn chat(
        &self,
        _: Request<Streaming<Lookup>>,
    ) -> Result<Response<Self::ChatStream>, Status> {
        Err(Status::unimplemented("not in this example"))
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (calls, mut caches, mut clients) = (common::Calls::default(), Vec::new(), Vec::new());
    for (cluster, peer_socket) in common::three_nodes().await? {
        let cache = ClusterCacheLayer::grpc(&cluster, "catalog")
            .method(GET_PRODUCT, Duration::from_secs(60))
            .build()?;
        let service = CatalogServer::new(Shop(calls.clone()));
        tokio::spawn(cluster.peer_service().serve(peer_socket));

        let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
        let url = format!("http://{}", incoming.local_addr()?);
        tokio::spawn(
            Server::builder()
                .layer(cache.clone())
                .add_service(service)
                .serve_with_incoming(incoming),
        );
        clients.push(CatalogClient::connect(url).await?);
        caches.push(cache);
    }

    let boots = Lookup { name: "boots".into() };
    let call = async |client: &CatalogClient<_>| client.clone().get_product(boots.clone()).await;
    let herd = try_join_all(clients.iter().cycle().take(300).map(call)).await?;
    println!("{} calls to 3 nodes, loads: {}", herd.len(), calls.count());

    caches[0].remove(GET_PRODUCT, &boots).await?;
    println!("after a removal on n1, n3 gives {:?}", call(&clients[2]).await?.into_inner());
    Ok(())
}
