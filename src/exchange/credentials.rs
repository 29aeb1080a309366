//! Which request headers say who is asking.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use sha2::{Digest, Sha256};

/// A name with one of these anywhere in it is a credential's.
const PARTS: [&str; 17] = [
    "token",
    "secret",
    "session",
    "jwt",
    "signature",
    "assertion",
    "password",
    "passwd",
    "credential",
    "principal",
    "identity",
    "oidc",
    "saml",
    "clientcert",
    "username",
    "userid",
    "userinfo",
];
/// These count only as whole words, since they are also parts of harmless ones.
const WORDS: [&str; 16] = [
    "user",
    "uid",
    "login",
    "email",
    "groups",
    "roles",
    "claim",
    "claims",
    "consumer",
    "cert",
    "sid",
    "sig",
    "hmac",
    "dpop",
    "bearer",
    "remoteuser",
];
/// Names with one of these look like credentials, but everyday clients send them to anyone.
const HARMLESS: [&str; 6] =
    ["user-agent", "idempoten", "playback-session", "cmcd-session", "posthog-session", "cache-key"];

/// The headers of most requests, which need no closer look. Browsers alone may set `Sec-` ones.
#[inline]
pub(super) fn is_everyday(name: &str) -> bool {
    matches!(
        name,
        "host"
            | "accept"
            | "accept-encoding"
            | "accept-language"
            | "user-agent"
            | "referer"
            | "origin"
            | "connection"
            | "priority"
            | "te"
            | "dnt"
            | "content-length"
            | "via"
            | "content-type"
            | "cache-control"
            | "if-none-match"
            | "if-modified-since"
            | "upgrade-insecure-requests"
            | "x-forwarded-for"
            | "x-forwarded-proto"
            | "x-forwarded-host"
            | "x-request-id"
            | "traceparent"
            | "tracestate"
            | "grpc-timeout"
            | "grpc-encoding"
            | "grpc-accept-encoding"
    ) || name.starts_with("sec-")
}

/// By its mark or its name. `Cookie` is not judged here, because each cookie counts by itself.
#[inline]
pub(crate) fn looks_like_credential(name: &str, value: &HeaderValue) -> bool {
    value.is_sensitive() || !is_everyday(name) && has_credentials_name(name)
}

fn has_credentials_name(name: &str) -> bool {
    let is_telling = |word: &str| {
        let is_about_authors = word.ends_with("author") || word.ends_with("authority");
        word.ends_with("key")
            || word.contains("auth") && !is_about_authors
            || WORDS.contains(&word)
            || PARTS.iter().any(|part| word.contains(part))
    };
    (name.split(['-', '_', '.']).any(is_telling) || name.ends_with("remote-name"))
        && !HARMLESS.iter().any(|part| name.contains(part))
}

/// What the user has added to, and taken from, the headers that look like credentials.
#[derive(Clone, Debug, Default)]
pub(crate) struct CredentialRules {
    pub(crate) named: Vec<HeaderName>,
    pub(crate) cleared: Vec<HeaderName>,
}

impl CredentialRules {
    pub(crate) fn counts(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        self.named.contains(name)
            || (name == header::COOKIE || looks_like_credential(name.as_str(), value))
                && !self.cleared.contains(name)
    }

    /// Tells one client's requests from another's: by their credentials, or else by their headers.
    pub(crate) fn client_of(&self, headers: &HeaderMap) -> u64 {
        let is_anonymous = !headers.iter().any(|(name, value)| self.counts(name, value));
        digest(headers.iter().filter(|(name, value)| {
            self.counts(name, value) || is_anonymous && !names_one_request(name.as_str())
        }))
    }
}

/// A sum, so that the order of the lines does not count. With none, it is zero.
pub(crate) fn digest<'a>(lines: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> u64 {
    lines.fold(0, |sum: u64, (name, value)| {
        let digest =
            Sha256::new().chain_update(name).chain_update(":").chain_update(value).finalize();
        sum.wrapping_add(digest.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes)))
    })
}

/// The ids and times that tracers and load balancers make anew for each request.
fn names_one_request(name: &str) -> bool {
    ["request-", "trace", "span", "correlation", "baggage", "b3", "cf-ray", "cf-id", "timeout"]
        .iter()
        .any(|part| name.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(name: &str) -> bool {
        CredentialRules::default().counts(&name.parse().unwrap(), &HeaderValue::from_static("x"))
    }

    #[test]
    fn what_identity_aware_proxies_and_gateways_send_counts() {
        for (sender, names) in [
            (
                "HTTP",
                "authorization proxy-authorization cookie signature signature-input dpop client-cert",
            ),
            (
                "applications",
                "x-api-key apikey api_key x-access-token x-accesstoken x-auth x-session-id x-user-id x-user private-token x-csrf-token x-client-secret x-hub-signature-256 auth-token-bin",
            ),
            (
                "Google",
                "x-goog-iap-jwt-assertion x-goog-authenticated-user-email x-goog-authenticated-user-id x-goog-api-key x-endpoint-api-userinfo x-apigateway-api-userinfo x-forwarded-authorization",
            ),
            (
                "AWS",
                "x-amzn-oidc-accesstoken x-amzn-oidc-identity x-amzn-oidc-data x-amz-security-token x-amzn-ava-user-context x-amzn-mtls-clientcert-subject x-amzn-lattice-identity",
            ),
            (
                "Azure",
                "x-ms-client-principal x-ms-client-principal-name x-ms-token-aad-id-token ocp-apim-subscription-key x-functions-key x-zumo-auth x-arr-clientcert",
            ),
            (
                "Cloudflare",
                "cf-access-jwt-assertion cf-access-authenticated-user-email cf-access-client-secret",
            ),
            (
                "oauth2-proxy",
                "x-forwarded-user x-forwarded-email x-forwarded-groups x-forwarded-preferred-username x-forwarded-access-token x-auth-request-user gap-auth",
            ),
            ("Authelia", "remote-user remote-groups remote-name remote-email"),
            ("authentik", "x-authentik-username x-authentik-uid x-authentik-name"),
            ("Pomerium", "x-pomerium-jwt-assertion x-pomerium-claim-sub"),
            ("Tailscale and Teleport", "tailscale-user-login teleport-jwt-assertion"),
            (
                "Kong",
                "x-consumer-id x-consumer-username x-credential-identifier x-authenticated-userid x-userinfo",
            ),
            ("Envoy", "x-forwarded-client-cert x-jwt-payload"),
            (
                "others",
                "x-remote-user x-webauth-user x-vouch-user sm_user oam_remote_user x-hasura-user-id",
            ),
        ] {
            names.split(' ').for_each(|name| assert!(counts(name), "{sender}: {name}"));
        }
    }

    #[test]
    fn everyday_headers_do_not() {
        for (sender, names) in [
            (
                "browsers",
                "accept user-agent keep-alive sec-fetch-user sec-ch-ua sec-websocket-key sec-gpc purpose save-data x-requested-with x-playback-session-id access-control-request-headers last-event-id",
            ),
            (
                "tracers",
                "traceparent tracestate baggage b3 x-b3-traceid x-b3-parentspanid sentry-trace uber-trace-id x-amzn-trace-id x-cloud-trace-context x-datadog-trace-id newrelic request-id x-correlation-id grpc-trace-bin x-posthog-session-id",
            ),
            (
                "retries",
                "idempotency-key x-idempotency-key x-idempotency-token amz-sdk-invocation-id grpc-previous-rpc-attempts",
            ),
            (
                "proxies",
                "forwarded x-forwarded-port x-real-ip remote-addr x-remote-ip cf-ray cf-connecting-ip cdn-loop x-envoy-attempt-count surrogate-capability x-authority",
            ),
            (
                "libraries",
                "x-user-agent x-amz-user-agent x-goog-api-client x-grpc-web hx-request cmcd-session x-author",
            ),
        ] {
            names.split(' ').for_each(|name| assert!(!counts(name), "{sender}: {name}"));
        }
    }

    #[test]
    fn a_mark_or_the_user_has_the_last_word() {
        let [badge, secret] = ["x-badge", "x-cdn-secret"].map(HeaderName::from_static);
        let rules = CredentialRules { named: vec![badge.clone()], cleared: vec![secret.clone()] };
        let mut value = HeaderValue::from_static("x");
        assert!(rules.counts(&badge, &value) && !rules.counts(&secret, &value));
        value.set_sensitive(true);
        assert!(rules.counts(&header::ACCEPT, &value));
    }
}
