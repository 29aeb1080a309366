//! A link as one streaming gRPC call:
//!
//! ```proto
//! package cluster_cache;
//! service Peer { rpc Link(stream google.protobuf.BytesValue) returns (stream google.protobuf.BytesValue); }
//! ```

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio_util::task::AbortOnDropHandle;
use tonic::{
    Status,
    codec::{Codec, EncodeBody, Streaming},
};
use tonic_prost::ProstCodec;

use super::{
    listener::Socket,
    tcp,
    transport::{LinkBody, Transport},
};
use crate::error::BoxError;

pub(crate) const SERVICE: &str = "cluster_cache.Peer";
const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");
/// Well under the 4 MiB that gRPC implementations accept by default.
const MAX_MESSAGE: usize = 1 << 20;
/// The link has its own flow control, so HTTP/2's should stay out of its way.
const WINDOW: u32 = 8 << 20;

fn codec() -> ProstCodec<Bytes, Bytes> {
    ProstCodec::default()
}

fn messages(body: LinkBody) -> impl Stream<Item = Result<Bytes, Status>> {
    let pieces = |mut chunk: Bytes| {
        let next =
            move || (!chunk.is_empty()).then(|| Ok(chunk.split_to(chunk.len().min(MAX_MESSAGE))));
        stream::iter(std::iter::from_fn(next))
    };
    body.into_data_stream().map_err(Status::from_error).map_ok(pieces).try_flatten()
}

fn chunks(messages: Streaming<Bytes>) -> LinkBody {
    LinkBody::new(StreamBody::new(messages.map(|message| message.map(Frame::data))))
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(GRPC.as_bytes()))
}

/// Lets `accept` answer a gRPC call as it would a plain request. A refusal stays plain HTTP,
/// which gRPC clients understand too.
pub(crate) fn answer(
    request: Request<LinkBody>,
    accept: impl FnOnce(Request<LinkBody>) -> Response<LinkBody>,
) -> Response<LinkBody> {
    let mut response = accept(
        request.map(|body| chunks(Streaming::new_request(codec().decoder(), body, None, None))),
    );
    if response.status() != StatusCode::OK {
        return response;
    }
    response.headers_mut().insert(header::CONTENT_TYPE, GRPC);
    response.map(|body| {
        LinkBody::new(EncodeBody::new_server(
            codec().encoder(),
            messages(body),
            None,
            Default::default(),
            None,
        ))
    })
}

pub(crate) fn transport() -> Transport {
    Transport::new(tower::service_fn(|request: Request<LinkBody>| async move {
        exchange(tcp::connect(request.uri().clone(), 80).await?, request, "http").await
    }))
}

/// Makes the call on a new connection, which closes when the response body is dropped.
pub(super) async fn exchange(
    socket: impl Socket,
    request: Request<LinkBody>,
    scheme: &str,
) -> Result<Response<LinkBody>, BoxError> {
    let mut request = request.map(|body| {
        LinkBody::new(EncodeBody::new_client(codec().encoder(), messages(body), None, None))
    });
    let authority = request.uri().authority().ok_or("the URL has no host")?;
    *request.uri_mut() = format!("{scheme}://{authority}/{SERVICE}/Link").parse::<Uri>()?;
    *request.version_mut() = Version::HTTP_2;
    request.headers_mut().insert(header::CONTENT_TYPE, GRPC);
    request.headers_mut().insert(header::TE, HeaderValue::from_static("trailers"));

    let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(WINDOW).initial_connection_window_size(WINDOW);
    let (mut sender, connection) = builder.handshake(TokioIo::new(socket)).await?;
    let connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let response = sender.send_request(request).await?;
    if let Some(status) = Status::from_header_map(response.headers()) {
        return Err(format!(
            "it refused with gRPC status {:?} {}",
            status.code(),
            status.message().escape_debug()
        )
        .into());
    }
    let status = response.status();
    Ok(response.map(|body| {
        let body = match status {
            StatusCode::OK => {
                chunks(Streaming::new_response(codec().decoder(), body, status, None, None))
            }
            _ => LinkBody::new(body),
        };
        body.holding((connection, sender))
    }))
}
