//! Members, as users name them and as they see them.

use std::{fmt, str::FromStr};

use http::Uri;

use crate::{error::ConfigError, peer::handshake};

/// A member of the cluster: its id, and the URL of its peer service.
///
/// `("n1", "http://10.0.0.1:7000")` converts to one, and `"n1=http://10.0.0.1:7000"` parses as one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Member {
    pub(super) id: Option<String>,
    pub(super) url: String,
}

impl Member {
    /// A member with a known id. The id decides which keys it owns, whatever its address.
    pub fn new(id: impl Into<String>, url: impl Into<String>) -> Self {
        Self { id: Some(id.into()), url: url.into() }
    }

    /// A member that tells its id when it is reached. It may turn out to be this node.
    pub fn at(url: impl Into<String>) -> Self {
        Self { id: None, url: url.into() }
    }

    /// The id, if one was given.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// The URL. Its scheme picks the transport, and its path is where the service is mounted.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Where links to this member are opened.
    pub(super) fn link_uri(&self) -> Result<Uri, ConfigError> {
        self.id().map_or(Ok(()), |id| handshake::check_name("member id", id))?;
        if self.url.contains('@') {
            return Err(ConfigError::new("a peer URL must not hold a user name or password"));
        }
        let uri = format!("{}{}", self.url.trim_end_matches('/'), handshake::PATH).parse::<Uri>();
        let usable = |uri: &Uri| {
            let bad_port = |a: &http::uri::Authority| a.as_str() != a.host() && a.port().is_none();
            uri.scheme().is_some()
                && uri.host().is_some_and(|host| !host.is_empty())
                && !uri.authority().is_some_and(bad_port)
                && !self.url.contains(['?', '#'])
        };
        uri.ok().filter(usable).ok_or_else(|| {
            ConfigError::new(format!("the peer URL {:?} is not like http://host:port", self.url))
        })
    }
}

impl<I: Into<String>, U: Into<String>> From<(I, U)> for Member {
    fn from((id, url): (I, U)) -> Self {
        Self::new(id, url)
    }
}

impl FromStr for Member {
    type Err = ConfigError;

    /// Reads `ID=URL`, or a bare URL.
    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let member = match text.split_once('=') {
            Some((id, url)) => Self::new(id.trim(), url.trim()),
            None => Self::at(text.trim()),
        };
        member.link_uri().map(|_| member)
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.id {
            Some(id) => write!(f, "{id}={}", self.url),
            None => f.write_str(&self.url),
        }
    }
}

/// What this node knows of a member.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its id, or its URL while the id is unknown.
    pub id: String,
    /// Its URL. A node that was not told its own has none.
    pub url: Option<String>,
    /// Whether it is this node.
    pub local: bool,
    /// Whether it answers pings.
    pub up: bool,
    /// Whether it is shutting down, and so owns nothing.
    pub leaving: bool,
    /// Its fraction of the ring when every member is up.
    pub share: f64,
    /// Why it is down.
    pub error: Option<String>,
}
