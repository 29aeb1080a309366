//! What the HTTP and gRPC policies share, since both wrap services of `http` messages.

mod body;
mod bypass;
mod companion;
mod credentials;
mod extensions;
mod key;
mod options;
mod replay;

use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

pub use self::{
    body::{RequestBody, ResponseBody},
    companion::{Companion, CompanionFuture, CompanionLayer},
    extensions::{CacheTags, DoNotCache, RemoveFromCache},
    options::{CacheOptions, OptionsFuture, WithOptions},
    replay::Replay,
};
pub(crate) use self::{
    bypass::{Bypassing, Predicates, add_status, pass},
    companion::{Arrival, hold},
    credentials::{CredentialRules, digest, looks_like_credential},
    key::{KeyBytes, put_digest, put_header, put_part},
    replay::Stack,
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
