//! Why an exchange with the origin ended early.

use std::{
    error::Error,
    io::{self, ErrorKind},
    iter::successors,
};

use cluster_cache::BoxError;
use http::StatusCode;

use crate::refusal::Refusal;

#[derive(Debug)]
pub(super) enum Failure {
    /// The request's body failed.
    Client(BoxError),
    Origin(BoxError),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Origin(error.into())
    }
}

impl Failure {
    fn causes(&self) -> impl Iterator<Item = &(dyn Error + 'static)> {
        let (Self::Client(error) | Self::Origin(error)) = self;
        successors(Some(&**error as &dyn Error), |&error| error.source())
    }

    fn is(&self, kind: ErrorKind) -> bool {
        self.causes().filter_map(|e| e.downcast_ref::<io::Error>()).any(|e| e.kind() == kind)
    }

    /// Whether the origin may only have closed a connection that it took for idle.
    pub(super) fn is_close(&self) -> bool {
        matches!(self, Self::Origin(_))
            && !self.is(ErrorKind::TimedOut)
            && !self.is(ErrorKind::InvalidData)
    }

    /// What the client is told.
    pub(super) fn refusal(&self) -> Refusal {
        let (status, why) = match (self, self.is(ErrorKind::TimedOut)) {
            (Self::Client(_), true) => (StatusCode::REQUEST_TIMEOUT, "the request body stalled"),
            (Self::Client(_), false) => (StatusCode::BAD_REQUEST, "the request body ended early"),
            (Self::Origin(_), true) => (StatusCode::GATEWAY_TIMEOUT, "the origin took too long"),
            (Self::Origin(_), false) if self.is(ErrorKind::InvalidData) => {
                (StatusCode::BAD_GATEWAY, "the origin's answer is not valid")
            }
            (Self::Origin(_), false) => (StatusCode::BAD_GATEWAY, "the origin did not answer"),
        };
        if let Self::Origin(_) = self {
            tracing::warn!(cause = self.causes().last().map(ToString::to_string), "{why}");
        }
        (status, why)
    }

    pub(super) fn into_error(self) -> BoxError {
        let (Self::Client(error) | Self::Origin(error)) = self;
        error
    }
}
