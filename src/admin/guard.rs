//! Who may use the admin routes.

use std::{fmt, net::IpAddr};

use http::{StatusCode, header, request::Parts, uri::Authority};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Refusal;
use crate::ConfigError;

#[derive(Clone)]
pub(super) enum Guard {
    /// The token's digest, whose fixed length keeps the comparison constant-time.
    Token([u8; 32]),
    Loopback,
    Elsewhere,
}

impl Guard {
    pub(super) fn token(token: &str) -> Result<Self, ConfigError> {
        if token.is_empty() || !token.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
            return Err(ConfigError::new("the admin token must be printable ASCII, and not empty"));
        }
        Ok(Self::Token(Sha256::digest(token.trim()).into()))
    }

    pub(super) fn check(&self, request: &Parts) -> Result<(), Refusal> {
        let text =
            |name: &str| request.headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host =
            request.uri.authority().map(Authority::as_str).or(text("host")).unwrap_or_default();
        let forbid = |why: &str| Err(Refusal(StatusCode::FORBIDDEN, why.into()));
        match self {
            // A page from another site cannot know the token, so nothing more is needed.
            Self::Token(digest) => {
                let credentials =
                    text(header::AUTHORIZATION.as_str()).and_then(|text| text.split_once(' '));
                let offered =
                    credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
                if offered
                    .is_some_and(|(_, token)| Sha256::digest(token.trim()).ct_eq(digest).into())
                {
                    return Ok(());
                }
                return Err(Refusal(
                    StatusCode::UNAUTHORIZED,
                    "the admin token is missing or wrong".into(),
                ));
            }
            // Another site can point its own name at 127.0.0.1, but the browser then sends that name.
            Self::Loopback if !is_loopback(host) => {
                return forbid("Host must be localhost or a loopback address");
            }
            Self::Loopback | Self::Elsewhere => {}
        }
        let same_origin = |origin: &str| {
            origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host))
        };
        let same_site = |site: &str| site == "same-origin" || site == "none";
        if text("origin").is_none_or(same_origin) && text("sec-fetch-site").is_none_or(same_site) {
            return Ok(());
        }
        forbid("requests from another site are refused")
    }
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Token(_) => "Token",
            Self::Loopback => "Loopback",
            Self::Elsewhere => "Elsewhere",
        })
    }
}
