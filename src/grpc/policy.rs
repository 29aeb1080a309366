//! The gRPC policy, as the engine sees it.

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use bytes::{BufMut, Bytes};
use futures::future::BoxFuture;
use http::{Extensions, HeaderMap, HeaderName, Method, Request, StatusCode, Uri, Version};
use sha2::{Digest, Sha256};
use tonic::Code;
use tower_service::Service;

use super::protocol::{Ending, only_message, status};
use crate::{
    body::Content,
    codec::{Put, Reader, detach_headers, headers_weight},
    entry::{Outage, Pause, Target},
    error::BoxError,
    exchange::{CredentialRules, Predicates, RequestBody, Stack},
    group::{Batchable, Group, OwnerLoad, Prepared, Rules, Stale, VariantNames},
    layer::LoadThrough,
    time::Tick,
};

/// Opens every encoded head and query: the policy, and its format's version.
const FORMAT: [u8; 2] = [b'G', 1];

/// The policy for unary gRPC calls. See the [module's guide](super).
#[derive(Debug)]
pub struct Grpc {
    pub(super) methods: HashMap<String, Duration>,
    pub(super) metadata: Vec<HeaderName>,
    pub(super) credentials: CredentialRules,
    pub(super) predicates: Predicates,
    pub(super) max_request: usize,
}

#[derive(Clone)]
pub struct Head {
    pub(super) status: StatusCode,
    pub(super) metadata: Arc<HeaderMap>,
    /// A status other than OK that came in the trailers.
    pub(super) late: Option<Ending>,
    /// Only for the caller whose request ran.
    pub(super) extensions: Option<Arc<Extensions>>,
}

/// A call, without its deadline.
pub struct Query {
    pub(super) uri: Uri,
    pub(super) metadata: HeaderMap,
    pub(super) body: Bytes,
}

/// The tag of a call's entries, whatever their metadata. A compressed message cannot be told
/// from another, so those of one method share the tag made with `None`.
pub(super) fn call_tag(method: &str, message: Option<&[u8]>) -> Bytes {
    let hash = Sha256::new().chain_update(method).chain_update([b'\n', message.is_some().into()]);
    [b"\n", &hash.chain_update(message.unwrap_or_default()).finalize()[..15]].concat().into()
}

pub(super) fn method_target(method: &str) -> Target {
    Target::Prefix(format!("{method}\n").into())
}

impl Batchable for Query {}

impl VariantNames<Query> for Head {}

impl Rules for Grpc {
    type Head = Head;
    type Query = Query;
    type Variant = ();

    fn client(&self, query: &Query) -> u64 {
        self.credentials.client_of(&query.metadata)
    }

    /// The status is a gRPC code.
    fn outage(&self, query: &Query, head: &Head) -> Option<Outage> {
        let unreached = Ending { code: Code::Unavailable, pushback: 0 };
        let ending = Ending::of(&head.metadata).or(head.late);
        let Ending { code, pushback } = ending
            .or(head.status.is_server_error().then_some(unreached))
            .filter(|it| it.is_outage())?;
        // Credentials are in the key, so all who call for it have the same.
        let asks_for_pause = matches!(code, Code::ResourceExhausted | Code::Unavailable);
        let pause = if asks_for_pause { Pause::Anonymous } else { Pause::Nobody };
        Some(Outage {
            retry_after: pushback,
            pause,
            ..Outage::new(code as u16, self.client(query), true)
        })
    }

    fn tags_of_request(&self, _: &[u8], query: &Query) -> Vec<Bytes> {
        let message = only_message(&query.body).filter(|(_, is_compressed)| !is_compressed);
        vec![call_tag(query.uri.path(), message.map(|(message, _)| message))]
    }

    fn for_others(&self, head: &Head) -> Head {
        Head { extensions: None, ..head.clone() }
    }

    fn for_store(&self, head: &Head, body: &Content) -> Option<(Head, usize)> {
        let ending = body.trailers.as_deref().unwrap_or(&head.metadata);
        let unary = body.data.is_empty() || only_message(&body.data).is_some();
        if status(ending) != Some(Code::Ok)
            || !unary
            || ending.contains_key(http::header::SET_COOKIE)
        {
            return None;
        }
        let metadata = detach_headers(&head.metadata);
        let weight = size_of::<HeaderMap>() + headers_weight(&metadata);
        Some((
            Head { status: head.status, metadata: metadata.into(), late: None, extensions: None },
            weight,
        ))
    }

    fn encode_query(&self, query: &Query) -> Bytes {
        let mut out = FORMAT.to_vec();
        out.put_blob(query.uri.to_string().as_bytes());
        out.put_headers(&query.metadata);
        out.put_blob(&query.body);
        out.into()
    }

    fn decode_query(&self, bytes: Bytes) -> Result<Query, BoxError> {
        let mut input = Reader(bytes);
        input.expect(&FORMAT)?;
        let uri = Uri::from_maybe_shared(input.blob()?)?;
        if !self.methods.contains_key(uri.path()) {
            return Err("the method is not one that this group caches".into());
        }
        Ok(Query { uri, metadata: input.headers()?, body: input.blob()? })
    }

    fn encode_head(&self, head: &Head, _: Tick) -> Result<Bytes, BoxError> {
        let mut out = FORMAT.to_vec();
        out.put_u16(head.status.as_u16());
        out.put_headers(&head.metadata);
        if let Some(Ending { code, pushback }) = head.late {
            out.put_u8(code as u8);
            out.put_u32(pushback);
        }
        Ok(out.into())
    }

    fn decode_head(&self, bytes: Bytes, _: Tick) -> Result<Head, BoxError> {
        let mut input = Reader(bytes);
        input.expect(&FORMAT)?;
        let status = StatusCode::from_u16(input.u16()?)?;
        let (metadata, late) = (input.headers()?.into(), input.u8().ok().zip(input.u32().ok()));
        let late = late.map(|(code, pushback)| Ending { code: i32::from(code).into(), pushback });
        Ok(Head { status, metadata, late, extensions: None })
    }
}

impl<S> LoadThrough<S> for Grpc
where
    S: Service<Request<RequestBody>, Future: Send> + Clone + Send + 'static,
{
    fn owner_load(group: &Arc<Group<Self>>, stack: S) -> Arc<dyn OwnerLoad<Self>> {
        Arc::new(Stack::new(group, stack))
    }
}

impl<S> OwnerLoad<Grpc> for Stack<S>
where
    S: Service<Request<RequestBody>, Future: Send> + Clone + Send + 'static,
{
    fn prepare<'a>(
        &'a self,
        key: &'a Bytes,
        query: &'a Query,
        stale: Stale<Grpc>,
    ) -> BoxFuture<'a, Option<Prepared<Grpc>>> {
        let mut request = Request::new(query.body.clone().into());
        (*request.method_mut(), *request.version_mut()) = (Method::POST, Version::HTTP_2);
        (*request.uri_mut(), *request.headers_mut()) = (query.uri.clone(), query.metadata.clone());
        self.send::<Grpc>(request, key, stale)
    }
}

impl fmt::Debug for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Head").field("status", &self.status).finish_non_exhaustive()
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("method", &self.uri.path()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{headers, unhex};

    /// Stored in Redis and sent to peers, so these bytes must stay readable for good.
    #[test]
    fn version_1_is_byte_exact() {
        let methods = HashMap::from([("/a/b".into(), Duration::MAX)]);
        let policy = Grpc {
            methods,
            metadata: Vec::new(),
            credentials: Default::default(),
            predicates: Default::default(),
            max_request: 0,
        };
        let metadata = "00000001 00000001 61 00 00000001 31";

        let bytes = unhex(&format!("4701 00c8 {metadata}"));
        let head = policy.decode_head(bytes.clone().into(), Tick::ZERO).unwrap();
        assert_eq!((head.status, &*head.metadata), (StatusCode::OK, &headers("a: 1")));
        assert_eq!(policy.encode_head(&head, Tick::ZERO).unwrap(), bytes);

        let bytes = unhex(&format!("4701 00c8 {metadata} 0e 00000005"));
        let head = policy.decode_head(bytes.clone().into(), Tick::ZERO).unwrap();
        assert_eq!(head.late, Some(Ending { code: Code::Unavailable, pushback: 5 }));
        assert_eq!(policy.encode_head(&head, Tick::ZERO).unwrap(), bytes);

        let bytes = unhex(&format!("4701 00000004 2f612f62 {metadata} 00000001 78"));
        let query = policy.decode_query(bytes.clone().into()).unwrap();
        assert_eq!((query.uri.path(), &query.body[..]), ("/a/b", &b"x"[..]));
        assert_eq!(policy.encode_query(&query), bytes);

        // printf '/a/b\n\1x' | sha256sum
        assert_eq!(call_tag("/a/b", Some(b"x")), unhex("0a d0f0a8e4a3b91fa7a5d60f8c907fec"));
    }
}
