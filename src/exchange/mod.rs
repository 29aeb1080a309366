//! What the HTTP and gRPC policies share, since both wrap services of `http` messages.

mod body;
mod bypass;
mod forward;
mod key;
mod tags;

use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

pub use self::{
    body::{RequestBody, ResponseBody},
    tags::CacheTags,
};
pub(crate) use self::{
    bypass::{Bypassing, add_status, pass},
    forward::{Forwarded, Stack},
    key::{KeyBytes, client_of, is_api_key, is_credential, put_digest, put_header, put_part},
};
use crate::{error::BoxError, layer::ResponseFuture};

/// A service that these policies can wrap.
pub trait HttpService<B>:
    Service<Request<B>, Response = Response<Self::Body>, Error: Send + 'static, Future: Send>
    + Clone
    + Send
    + 'static
{
    type Body: Body<Error: Into<BoxError>> + Send + 'static;
}

impl<S, B, R> HttpService<B> for S
where
    S: Service<Request<B>, Response = Response<R>, Error: Send + 'static, Future: Send>,
    S: Clone + Send + 'static,
    R: Body<Error: Into<BoxError>> + Send + 'static,
{
    type Body = R;
}

pub(crate) type Reply<S, B> =
    Result<Response<ResponseBody<<S as HttpService<B>>::Body>>, <S as Service<Request<B>>>::Error>;
pub(crate) type Replying<S, B> = ResponseFuture<Bypassing<S, Request<B>>>;
