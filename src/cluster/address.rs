//! One address in the list of members, and whether it is up.

use std::sync::{Arc, atomic::AtomicBool};

use http::Uri;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::{member::Member, session::Session};
use crate::{
    error::ConfigError,
    peer::transport::{Transport, Transports},
};

#[derive(Debug)]
pub(super) struct Address {
    pub(super) member: Member,
    pub(super) uri: Uri,
    pub(super) transport: Transport,
    state: Mutex<State>,
    /// A member here has answered a challenge.
    pub(super) has_proved: AtomicBool,
    /// Cuts short the wait before the next dial.
    pub(super) retry: Notify,
    /// It is no longer in the list.
    pub(super) dismissed: CancellationToken,
}

#[derive(Debug, Default)]
struct State {
    id: Option<String>,
    session: Option<Arc<Session>>,
    tried: bool,
    error: Option<String>,
}

impl Address {
    pub(super) fn new(member: Member, transports: &Transports) -> Result<Arc<Self>, ConfigError> {
        let uri = member.link_uri()?;
        let scheme = uri.scheme_str().unwrap_or_default().to_ascii_lowercase();
        let transport = transports.get(&scheme).cloned().ok_or_else(|| {
            let hint = match scheme.as_str() {
                "https" | "grpcs" => ": it needs a TLS certificate, key and authority",
                "grpc" => ": it needs the feature `grpc`",
                _ => "",
            };
            ConfigError::new(format!("there is no transport for the peer URL {}{hint}", member.url))
        })?;
        let state = Mutex::new(State { id: member.id.clone(), ..State::default() });
        let (has_proved, retry, dismissed) = Default::default();
        Ok(Arc::new(Self { member, uri, transport, state, has_proved, retry, dismissed }))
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

    /// Notes the id that the member gave, and says whether it is new.
    pub(super) fn rename(&self, id: &str) -> bool {
        self.state.lock().id.replace(id.into()).as_deref() != Some(id)
    }

    pub(super) fn set_link(&self, session: Option<Arc<Session>>, error: Option<String>) {
        let mut state = self.state.lock();
        state.error = error;
        std::mem::replace(&mut state.session, session).inspect(|replaced| replaced.retire());
    }

    pub(super) fn set_tried(&self) {
        self.state.lock().tried = true;
    }
}
