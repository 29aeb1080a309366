//! Keeps a link open to one member, and so knows whether it is up.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::{
    member::Member,
    node::Node,
    session::{Opening, Session},
};
use crate::{
    error::{BackgroundError, ConfigError, chain},
    peer::{
        LinkBody,
        handshake::{self, Token},
        link::Link,
        transport::Transport,
    },
};

const DIAL_TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) member: Member,
    uri: Uri,
    transport: Transport,
    state: Mutex<State>,
    /// Cuts short the wait before the next dial.
    retry: Notify,
    dismissed: CancellationToken,
}

#[derive(Debug, Default)]
struct State {
    id: Option<String>,
    session: Option<Arc<Session>>,
    tried: bool,
    error: Option<String>,
}

impl Peer {
    pub(super) fn new(node: &Node, member: Member) -> Result<Arc<Self>, ConfigError> {
        let uri = member.link_uri()?;
        let scheme = uri.scheme_str().unwrap_or_default().to_ascii_lowercase();
        let transport = node.settings.transports.get(&scheme).cloned().ok_or_else(|| {
            let hint = match scheme.as_str() {
                "https" | "grpcs" => ": it needs a TLS certificate, key and authority",
                "grpc" => ": it needs the feature `grpc`",
                _ => "",
            };
            ConfigError::new(format!("there is no transport for the peer URL {}{hint}", member.url))
        })?;
        let state = Mutex::new(State { id: member.id.clone(), ..State::default() });
        let (retry, dismissed) = Default::default();
        Ok(Arc::new(Self { member, uri, transport, state, retry, dismissed }))
    }

    pub(super) fn id(&self) -> Option<String> {
        self.state.lock().id.clone()
    }

    pub(super) fn name(&self) -> String {
        self.id().unwrap_or_else(|| self.member.url.clone())
    }

    /// The link to this member, if it is up.
    pub(super) fn session(&self) -> Option<Arc<Session>> {
        self.state.lock().session.clone().filter(|session| session.link.is_up())
    }

    pub(super) fn is_tried(&self) -> bool {
        self.state.lock().tried
    }

    pub(super) fn error(&self) -> Option<String> {
        self.state.lock().error.clone()
    }

    /// A node called `id` has just dialled in, so it is worth dialling now.
    pub(super) fn heard_of(&self, id: &str) {
        let state = self.state.lock();
        if state.session.is_none() && state.id.as_ref().is_none_or(|own| own == id) {
            self.retry.notify_one();
        }
    }

    pub(super) fn start(self: &Arc<Self>, node: &Arc<Node>) {
        let (peer, shared) = (self.clone(), node.clone());
        node.spawn(async move {
            peer.dismissed.run_until_cancelled(peer.keep_linked(&shared)).await;
            peer.state.lock().session.take().inspect(|session| session.retire());
        });
    }

    pub(super) fn dismiss(&self) {
        self.dismissed.cancel();
    }

    async fn keep_linked(&self, node: &Arc<Node>) {
        let mut pause = FIRST_RETRY;
        loop {
            let cause = match self.connect(node).await {
                Ok(None) => return self.record(node, Some(node.id()), None, None),
                Ok(Some(session)) => {
                    let (id, since) = (&session.hello.member, node.clock.now());
                    tracing::info!(node = node.id(), member = id, "member is up");
                    self.record(node, Some(id), Some(session.clone()), None);
                    node.note_move();
                    node.rebalance.notify_one();
                    tokio::select! {
                    biased;
                    () = session.link.down() => {}
                    () = session.relink.notified() => continue,
                    }
                    if node.clock.now().since(since) > LAST_RETRY {
                        pause = FIRST_RETRY;
                    }
                    if session.is_leaving() { "it has left" } else { "it stopped answering" }.into()
                }
                Err(cause) => cause,
            };
            if self.error().as_ref() != Some(&cause) {
                node.report(&BackgroundError::Peer { member: self.name(), cause: cause.clone() });
            }
            self.record(node, None, None, Some(cause));
            let _woken = timeout(pause, self.retry.notified()).await;
            pause = (pause * 2).min(LAST_RETRY);
        }
    }

    fn record(
        &self,
        node: &Node,
        id: Option<&str>,
        session: Option<Arc<Session>>,
        error: Option<String>,
    ) {
        let mut state = self.state.lock();
        let renamed = id.is_some() && state.id.as_deref() != id;
        state.id = id.map(Into::into).or(state.id.take());
        state.error = error;
        let replaced = std::mem::replace(&mut state.session, session);
        drop(state);
        replaced.inspect(|session| session.retire());
        if renamed {
            node.reseat();
        }
        self.state.lock().tried = true;
        node.changed.notify_waiters();
    }

    /// `None` means that the address is this node's own.
    async fn connect(&self, node: &Arc<Node>) -> Result<Option<Arc<Session>>, String> {
        let dialled = timeout(DIAL_TIMEOUT, self.dial(node)).await;
        let (link, token, response) =
            dialled.map_err(|_| "it did not answer within a second")??;
        let hello = node.settings.hello.meet(response.headers())?;
        if let Some(listed) = self.member.id().filter(|&listed| listed != hello.member) {
            let found = &hello.member;
            return Err(format!(
                "{} is listed as {listed}, but its id is {found}",
                self.member.url
            ));
        } else if hello.run == node.settings.hello.run {
            return Ok(None);
        }
        let session = Session::start(
            node,
            link,
            hello,
            Opening { dialled: true, token },
            response.into_body(),
        );
        // Until the greeting is done nothing else would end this session.
        let guard = RetireOnDrop(Some(&session));
        session.greet(node).await.map_err(|_| "it stopped answering")?;
        guard.disarm();
        Ok(Some(session))
    }

    /// Tries each secret in turn, since the member may be at another step of a rotation.
    async fn dial(
        &self,
        node: &Node,
    ) -> Result<(Arc<Link>, Option<HeaderValue>, Response<LinkBody>), String> {
        let mut tokens = node.tokens.lock().clone().into_iter();
        loop {
            let (link, outgoing) = Link::new(true);
            let mut request = Request::new(LinkBody::new(outgoing));
            *request.method_mut() = Method::POST;
            *request.uri_mut() = self.uri.clone();
            *request.headers_mut() = node.settings.hello.headers();
            request.extensions_mut().insert(self.member.clone());
            let token = tokens.next().as_ref().map(Token::header);
            request.headers_mut().extend(token.clone().map(|token| (handshake::TOKEN, token)));
            let sent = self.transport.clone().oneshot(request).await;
            let response = sent.map_err(|error| chain(&*error))?;
            match response.status() {
                StatusCode::OK => return Ok((link, token, response)),
                StatusCode::UNAUTHORIZED if tokens.len() > 0 => link.close(),
                status => {
                    link.close();
                    let body = Limited::new(response.into_body(), 512).collect().await;
                    let text = body.map(|body| body.to_bytes()).unwrap_or_default();
                    let text = String::from_utf8_lossy(&text).replace(char::is_control, " ");
                    return Err(format!("it refused with {status}: {}", text.trim()));
                }
            }
        }
    }
}

struct RetireOnDrop<'a>(Option<&'a Session>);

impl RetireOnDrop<'_> {
    fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for RetireOnDrop<'_> {
    fn drop(&mut self) {
        self.0.inspect(|session| session.retire());
    }
}
