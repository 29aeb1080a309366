//! The caller's side of the handshake that opens a link.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use tokio::time::timeout;
use tower::ServiceExt;

use super::{address::Address, node::Node};
use crate::{
    error::chain,
    peer::{
        LinkBody,
        challenge::{self, CHALLENGE, NONCE, PROOF, Transcript},
        handshake::{Hello, TOKEN, Token, WRONG_SECRET},
        link::Link,
    },
};

/// For each request of the handshake.
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Opened {
    pub(super) link: Arc<Link>,
    /// Stands for the secret that both sides know.
    pub(super) token: Option<HeaderValue>,
    pub(super) response: Response<LinkBody>,
}

struct Refusal {
    status: StatusCode,
    text: String,
    challenge: Option<HeaderValue>,
}

impl From<Refusal> for String {
    fn from(Refusal { status, text, .. }: Refusal) -> Self {
        format!("it refused with {status}: {text}")
    }
}

pub(super) async fn introduce(node: &Node, address: &Address) -> Result<Opened, String> {
    let (tokens, nonce) = (node.secrets.tokens(), challenge::nonce());
    let first = ask(node, address, HeaderMap::from_iter([(NONCE, nonce.clone())])).await?;
    match first {
        _ if tokens.is_empty() => Ok(first?),
        Err(Refusal { challenge: Some(challenge), .. }) => {
            let transcript =
                Transcript { caller: node.members.me(), nonce: &nonce, challenge: &challenge };
            prove(node, address, &tokens, &transcript).await
        }
        // It has no secret of its own yet.
        Ok(opened) => {
            may_do_without_challenge(node, address).inspect_err(|_| opened.link.close())?;
            Ok(Opened { token: tokens.first().map(Token::header), ..opened })
        }
        Err(refusal)
            if refusal.status == StatusCode::UNAUTHORIZED && refusal.text == WRONG_SECRET =>
        {
            may_do_without_challenge(node, address)?;
            show_tokens(node, address, &tokens, refusal).await
        }
        Err(refusal) => Err(refusal.into()),
    }
}

/// It offers a proof for each secret, since the member may be at another step of a rotation.
async fn prove(
    node: &Node,
    address: &Address,
    tokens: &[Token],
    transcript: &Transcript<'_>,
) -> Result<Opened, String> {
    let proofs = tokens.iter().map(|token| (PROOF, transcript.callers_proof(token.key())));
    let about = [(NONCE, transcript.nonce.clone()), (CHALLENGE, transcript.challenge.clone())];
    let opened = ask(node, address, proofs.chain(about).collect()).await??;
    let headers = opened.response.headers();
    let member = Hello::claimed_in(headers);
    let is_proved = |token: &&Token| {
        challenge::is_among(&transcript.members_proof(token.key(), &member), headers.get_all(PROOF))
    };
    let Some(token) = tokens.iter().find(is_proved) else {
        opened.link.close();
        return Err("it did not prove that it knows the cluster secret".into());
    };
    address.has_proved.store(true, SeqCst);
    Ok(Opened { token: Some(token.header()), ..opened })
}

/// An address that has answered a challenge must go on doing so, unless its member has since called
/// as one of the first release, as after a rollback.
fn may_do_without_challenge(node: &Node, address: &Address) -> Result<(), String> {
    let is_rolled_back = || match address.member.id() {
        Some(id) => node.members.is_of_first_release(id),
        None => node.members.has_member_of_first_release(),
    };
    if node.secrets.requires_challenge || address.has_proved.load(SeqCst) && !is_rolled_back() {
        return Err("it does not take the handshake with a challenge".into());
    }
    Ok(())
}

/// The first release's handshake, with each secret in turn.
async fn show_tokens(
    node: &Node,
    address: &Address,
    tokens: &[Token],
    mut last: Refusal,
) -> Result<Opened, String> {
    for token in tokens.iter().map(Token::header) {
        match ask(node, address, HeaderMap::from_iter([(TOKEN, token.clone())])).await? {
            Ok(opened) => return Ok(Opened { token: Some(token), ..opened }),
            Err(refusal) if refusal.status == StatusCode::UNAUTHORIZED => last = refusal,
            Err(refusal) => return Err(refusal.into()),
        }
    }
    Err(last.into())
}

async fn ask(
    node: &Node,
    address: &Address,
    more: HeaderMap,
) -> Result<Result<Opened, Refusal>, String> {
    let (link, outgoing) = Link::new(true);
    let mut request = Request::new(LinkBody::new(outgoing));
    *request.method_mut() = Method::POST;
    *request.uri_mut() = address.uri.clone();
    *request.headers_mut() = node.members.me().headers();
    request.headers_mut().extend(more);
    request.extensions_mut().insert(address.member.clone());
    let exchange = async {
        let sent = address.transport.clone().oneshot(request).await;
        let response = sent.map_err(|error| chain(&*error))?;
        if response.status() == StatusCode::OK {
            return Ok(Ok(Opened { link, token: None, response }));
        }
        link.close();
        let (status, challenge) = (response.status(), response.headers().get(CHALLENGE).cloned());
        let body = Limited::new(response.into_body(), 512).collect().await;
        let text = body.map(|body| body.to_bytes()).unwrap_or_default();
        let text = String::from_utf8_lossy(&text).replace(char::is_control, " ").trim().into();
        Ok(Err(Refusal { status, text, challenge }))
    };
    timeout(TIMEOUT, exchange).await.map_err(|_| "it did not answer within a second")?
}
