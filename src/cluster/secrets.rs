//! What a node takes as proof that another is a member.

use http::HeaderValue;
use parking_lot::Mutex;

use crate::peer::handshake::Token;

/// What the peer port asks of a caller while the node has no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WithoutSecret {
    /// A certificate. Without mutual TLS, nobody gets in and the node can have no peers.
    Certificate,
    /// Nothing at all.
    Open,
    /// The same as `Certificate`, but members are reached by a protocol that has no proof to give.
    Foreign,
}

pub(crate) struct Secrets {
    tokens: Mutex<Vec<Token>>,
    without_secret: WithoutSecret,
    mutual_tls: bool,
}

impl Secrets {
    pub(super) fn new(tokens: Vec<Token>, without_secret: WithoutSecret, mutual_tls: bool) -> Self {
        Self { tokens: Mutex::new(tokens), without_secret, mutual_tls }
    }

    pub(super) fn tokens(&self) -> Vec<Token> {
        self.tokens.lock().clone()
    }

    pub(super) fn replace(&self, tokens: Vec<Token>) {
        *self.tokens.lock() = tokens;
    }

    pub(crate) fn knows(&self, offered: Option<&HeaderValue>) -> bool {
        let tokens = self.tokens.lock();
        offered.is_some_and(|offered| tokens.iter().fold(false, |ok, t| ok | t.matches(offered)))
    }

    pub(super) fn admits(&self, token: Option<&HeaderValue>, certified: bool) -> bool {
        if self.tokens.lock().is_empty() {
            certified || self.without_secret == WithoutSecret::Open
        } else {
            self.knows(token) && (certified || !self.mutual_tls)
        }
    }

    pub(super) fn allow_peers(&self) -> bool {
        !self.tokens.lock().is_empty()
            || self.mutual_tls
            || self.without_secret != WithoutSecret::Certificate
    }
}
