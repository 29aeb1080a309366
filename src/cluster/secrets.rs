//! What a node takes as proof that another is a member.

use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;

use crate::{
    peer::{
        challenge::{self, CHALLENGE, Challenges, NONCE, PROOF, Transcript},
        handshake::{Hello, TOKEN, Token},
    },
    time::Tick,
};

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
    /// The first release's token is neither sent nor taken.
    pub(super) requires_challenge: bool,
    pub(super) challenges: Challenges,
}

/// A caller that may open a link.
#[derive(Default)]
pub(super) struct Admitted {
    /// Stands for the secret that it knew.
    pub(super) token: Option<HeaderValue>,
    /// This node's own proof, for the response.
    pub(super) proof: Option<HeaderValue>,
}

impl Secrets {
    pub(super) fn new(
        tokens: Vec<Token>,
        without_secret: WithoutSecret,
        mutual_tls: bool,
        requires_challenge: bool,
    ) -> Self {
        Self {
            tokens: Mutex::new(tokens),
            without_secret,
            mutual_tls,
            requires_challenge,
            challenges: Challenges::new(),
        }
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

    pub(super) fn admit(
        &self,
        me: &Hello,
        request: &HeaderMap,
        certified: bool,
        now: Tick,
    ) -> Option<Admitted> {
        let tokens = self.tokens();
        if tokens.is_empty() {
            return (certified || self.without_secret == WithoutSecret::Open)
                .then(Admitted::default);
        } else if self.mutual_tls && !certified {
            return None;
        } else if let Some(offered) = request.get(TOKEN).filter(|_| !self.requires_challenge) {
            let token = tokens.iter().find(|token| token.matches(offered))?;
            return Some(Admitted { token: Some(token.header()), proof: None });
        }
        let (nonce, challenge) = (request.get(NONCE)?, request.get(CHALLENGE)?);
        let transcript = Transcript { caller: &Hello::claimed_in(request), nonce, challenge };
        let is_proved = |token: &&Token| {
            challenge::is_among(&transcript.callers_proof(token.key()), request.get_all(PROOF))
        };
        let token =
            tokens.iter().find(is_proved).filter(|_| self.challenges.take(challenge, now))?;
        Some(Admitted {
            token: Some(token.header()),
            proof: Some(transcript.members_proof(token.key(), me)),
        })
    }

    pub(super) fn allow_peers(&self) -> bool {
        !self.tokens.lock().is_empty()
            || self.mutual_tls
            || self.without_secret != WithoutSecret::Certificate
    }
}
