//! The built-in transport: one HTTP/1.1 connection for each link.

use http::{HeaderValue, Request, Response, Uri, header::HOST};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_util::task::AbortOnDropHandle;

use super::transport::{LinkBody, Transport};
use crate::error::BoxError;

pub(crate) fn transport() -> Transport {
    Transport::new(tower::service_fn(|request: Request<LinkBody>| async move {
        exchange(connect(request.uri().clone(), 80).await?, request).await
    }))
}

/// The host of `uri`, without the brackets of an IPv6 address.
pub(super) fn host(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

pub(super) async fn connect(uri: Uri, default_port: u16) -> std::io::Result<TcpStream> {
    let socket = TcpStream::connect((host(&uri), uri.port_u16().unwrap_or(default_port))).await?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// Sends `request` on a new connection, which closes when the response body is dropped.
pub(super) async fn exchange(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    mut request: Request<LinkBody>,
) -> Result<Response<LinkBody>, BoxError> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    let connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let uri = std::mem::take(request.uri_mut());
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    request.headers_mut().insert(HOST, HeaderValue::from_str(authority)?);
    *request.uri_mut() = uri.path().parse()?;
    Ok(sender.send_request(request).await?.map(|body| LinkBody::new(body).holding(connection)))
}
