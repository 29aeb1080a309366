//! The owner's load: sending a peer's request through the user's finished stack.
//!
//! The request carries a private extension. The layer inside the stack finds it, leaves its own
//! call of the inner service there, and answers the outer layers with an empty response. So the
//! handler gets its path parameters and extensions, and nothing from outside the layer is cached.

use std::{
    any::Any,
    fmt,
    sync::{Arc, Once},
};

use bytes::Bytes;
use futures::future::BoxFuture;
use http::{Extensions, Request, Response, StatusCode};
use parking_lot::Mutex;
use tower::{Service, ServiceExt};
use tracing::Instrument;

use super::{RequestBody, ResponseBody};
use crate::group::{Group, Load, Prepared, Rules, Stale};

/// The extension of a request that an owner sends through its
/// [`loader`](crate::PeerService::loader) for another member.
///
/// The layers outside the cache have seen that request once already, on the other member, and what
/// they do to its response is thrown away. A rate limit or an audit log should let it pass, by
/// looking for `request.extensions().get::<Replay>()`. No client can make one.
#[derive(Clone)]
pub struct Replay {
    group: usize,
    handover: Arc<dyn Any + Send + Sync>,
}

impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replay").finish_non_exhaustive()
    }
}

struct Handover<P: Rules> {
    key: Bytes,
    stale: Stale<P>,
    load: Mutex<Option<Prepared<P>>>,
}

impl Replay {
    #[inline]
    pub(crate) fn find(extensions: &Extensions) -> Option<&Self> {
        extensions.get()
    }

    /// If not, the request is passing through another group's layer, which must not forward it.
    pub(crate) fn is_for<P: Rules>(&self, group: &Arc<Group<P>>) -> bool {
        self.group == Arc::as_ptr(group).addr()
    }

    /// Hands `load` to the flight if the request still has its key, and can do without a caller.
    pub(crate) fn offer<P: Rules, L: Load<P>>(&self, key: &[u8], load: L) {
        if let Some(handover) =
            self.handover.downcast_ref::<Handover<P>>().filter(|handover| handover.key == key)
            && !load.needs_caller()
        {
            let run = load.run(handover.stale.clone(), false);
            let run = async { run.await.map_err(|error| L::describe(&error)) };
            *handover.load.lock() = Some(Box::pin(run.in_current_span()));
        }
    }

    /// What the outer layers get.
    pub(crate) fn receipt<B>() -> Response<ResponseBody<B>> {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::NO_CONTENT;
        response
    }
}

/// The user's stack, as a group's loader.
pub(crate) struct Stack<S> {
    group: usize,
    /// Only locked to clone it, so that the stack need not be `Sync`.
    service: Mutex<S>,
    warning: Arc<Once>,
}

impl<S> Stack<S>
where
    S: Service<Request<RequestBody>, Future: Send> + Clone + Send + 'static,
{
    pub(crate) fn new<P: Rules>(group: &Arc<Group<P>>, service: S) -> Self {
        Self {
            group: Arc::as_ptr(group).addr(),
            service: Mutex::new(service),
            warning: Arc::new(Once::new()),
        }
    }

    pub(crate) fn send<P: Rules>(
        &self,
        mut request: Request<RequestBody>,
        key: &Bytes,
        stale: Stale<P>,
    ) -> BoxFuture<'static, Option<Prepared<P>>> {
        let handover = Arc::new(Handover::<P> { key: key.clone(), stale, load: Mutex::new(None) });
        request.extensions_mut().insert(Replay { group: self.group, handover: handover.clone() });
        let (service, warning) = (self.service.lock().clone(), self.warning.clone());
        Box::pin(async move {
            drop(service.oneshot(request).await);
            let load = handover.load.lock().take();
            if load.is_none() {
                warning.call_once(|| tracing::warn!("a forwarded request did not reach the cache layer with its key, so the node that \
                         was asked loads it; if the loader lacks the layer, its handler runs twice"));
            }
            load
        })
    }
}
