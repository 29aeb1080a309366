//! `POST /purge` and `GET /locate`.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use super::Refusal;
use crate::{
    BoxError, Cluster, ClusterCacheLayer, WriteError,
    entry::{Effect, Target},
    http::{Get, GetAndPost, Http, Location, Sliced},
    value::{KeyBuffer, serialized::text_of},
};

const MAX_BODY: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug)]
enum What {
    Url(String),
    Path(String),
    Prefix(String),
    /// The bytes that a typed key may have.
    Key(Vec<Target>),
    Any(Target),
}

struct Order {
    what: What,
    group: Option<String>,
    effect: Effect,
}

fn bad(why: impl Into<String>) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, why.into())
}

impl From<WriteError> for Refusal {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Invalid(why) => bad(why),
            other => Self(StatusCode::SERVICE_UNAVAILABLE, other.to_string()),
        }
    }
}

pub(super) async fn purge(
    cluster: &Cluster,
    headers: &HeaderMap,
    body: impl Body<Error: Into<BoxError>>,
) -> Result<(StatusCode, Value), Refusal> {
    // A form on another site can send any body, but not with this type.
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Err(Refusal(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Content-Type must be application/json".into(),
        ));
    }
    let body = match timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(_)) => {
            return Err(Refusal(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body is cut short or over 64 KiB".into(),
            ));
        }
        Err(_) => {
            return Err(Refusal(StatusCode::REQUEST_TIMEOUT, "the body took too long".into()));
        }
    };
    let Order { what, group: only, effect } = parse(&body)?;
    let (mut outcome, mut groups) = (Ok(()), Vec::new());
    for (name, group) in cluster.node().groups.all() {
        let removed = match &what {
            _ if only.as_ref().is_some_and(|only| *only != name) => None,
            What::Any(target) => Some(group.remove(vec![target.clone()], effect).await),
            What::Key(keys) if group.has_typed_keys() => {
                Some(group.remove(keys.clone(), effect).await)
            }
            // The group is of one of these kinds at most.
            _ => remove_url::<Get>(cluster, &name, &what, effect)
                .await
                .or(remove_url::<GetAndPost>(cluster, &name, &what, effect).await)
                .or(remove_url::<Sliced>(cluster, &name, &what, effect).await),
        };
        if let Some(removed) = removed {
            outcome = WriteError::merge(outcome, removed);
            groups.push(name);
        }
    }
    match outcome {
        _ if groups.is_empty() => {
            Err(Refusal(StatusCode::NOT_FOUND, "no group can purge that".into()))
        }
        Ok(()) => Ok((StatusCode::OK, json!({ "groups": groups, "unreached": [] }))),
        Err(WriteError::Unreached(members)) => {
            Ok((StatusCode::MULTI_STATUS, json!({ "groups": groups, "unreached": members })))
        }
        Err(error) => Err(error.into()),
    }
}

/// `None` unless the group is an HTTP cache of this kind.
async fn remove_url<M: Send + Sync + 'static>(
    cluster: &Cluster,
    group: &str,
    what: &What,
    effect: Effect,
) -> Option<Result<(), WriteError>> {
    let cache = ClusterCacheLayer::<Http<M>>::find(cluster, group)?;
    let cache = if effect == Effect::Expire { cache.softly() } else { cache };
    match what {
        What::Url(url) => Some(cache.remove(url).await),
        What::Path(path) => Some(cache.remove_path(path).await),
        What::Prefix(prefix) => Some(cache.remove_prefix(prefix).await),
        What::Key(_) | What::Any(_) => None,
    }
}

fn parse(body: &[u8]) -> Result<Order, Refusal> {
    let text = crate::text::decode(body).map_err(bad)?;
    let mut fields: Map<String, Value> = serde_json::from_str(&text)
        .map_err(|error| bad(format!("the body is not a JSON object: {error}")))?;
    let group = match fields.remove("group") {
        None => None,
        Some(Value::String(group)) => Some(group),
        Some(_) => return Err(bad("\"group\" must be a string")),
    };
    let effect = match fields.remove("soft") {
        None | Some(Value::Bool(false)) => Effect::Remove,
        Some(Value::Bool(true)) => Effect::Expire,
        Some(_) => return Err(bad("\"soft\" must be true or false")),
    };
    let mut fields = fields.into_iter();
    let only = fields.next().filter(|_| fields.next().is_none());
    let what = match only.as_ref().map(|(name, value)| (name.as_str(), value)) {
        Some(("url", Value::String(url))) => What::Url(url.clone()),
        Some(("path", Value::String(path))) => What::Path(path.clone()),
        Some(("prefix", Value::String(prefix))) => What::Prefix(prefix.clone()),
        Some(("tag", Value::String(tag))) if !tag.is_empty() => {
            What::Any(Target::Tag(Bytes::from(tag.clone())))
        }
        Some(("key", key)) => What::Key(spellings(key)?),
        Some(("all", Value::Bool(true))) => What::Any(Target::All),
        _ => {
            return Err(bad(
                r#"give exactly one of {"url": ".."}, {"path": ".."}, {"prefix": ".."}, {"tag": ".."}, {"key": ..} or {"all": true}"#,
            ));
        }
    };
    Ok(Order { what, group, effect })
}

/// JSON does not say whether a key is a plain one or `Serialized`, so both are removed.
fn spellings(key: &Value) -> Result<Vec<Target>, Refusal> {
    let serialized = text_of(key).map_err(|error| bad(error.to_string()))?.into_bytes();
    let mut spellings = vec![plain_key(key, &serialized), serialized];
    spellings.dedup();
    Ok(spellings.into_iter().map(|key| Target::Key(key.into())).collect())
}

/// A string is its own bytes, and an array is a tuple. A number's text is the same in both forms.
fn plain_key(key: &Value, serialized: &[u8]) -> Vec<u8> {
    match key {
        Value::String(text) => text.clone().into_bytes(),
        Value::Array(parts) => {
            let mut buffer = KeyBuffer::default();
            for part in parts {
                buffer.part(&plain_key(part, text_of(part).unwrap_or_default().as_bytes()));
            }
            buffer.bytes().into()
        }
        _ => serialized.into(),
    }
}

pub(super) async fn locate(cluster: &Cluster, query: Option<&str>) -> Result<Value, Refusal> {
    let mut parameters = form_urlencoded::parse(query.unwrap_or_default().as_bytes());
    let (_, url) = parameters.find(|(name, _)| name == "url").ok_or_else(|| bad("give ?url="))?;
    let mut found = Vec::new();
    for (group, _) in cluster.node().groups.all() {
        let location = locate_in::<Get>(cluster, &group, &url)
            .await
            .or(locate_in::<GetAndPost>(cluster, &group, &url).await)
            .or(locate_in::<Sliced>(cluster, &group, &url).await);
        let Some(Location { owner, cached_here, cached_at_owner }) = location.transpose()? else {
            continue;
        };
        found.push(json!({ "group": group, "owner": owner, "cached_here": cached_here, "cached_at_owner": cached_at_owner }));
    }
    Ok(json!({ "url": url, "groups": found }))
}

async fn locate_in<M: Send + Sync + 'static>(
    cluster: &Cluster,
    group: &str,
    url: &str,
) -> Option<Result<Location, WriteError>> {
    Some(ClusterCacheLayer::<Http<M>>::find(cluster, group)?.locate(url).await)
}
