//! The body of an origin's response, which gives its connection back when it ends.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::BoxError;
use http_body::{Body, Frame, SizeHint};

use super::{
    address::Address, connection::Connection, failure::Failure, http1::Framing, login::Login,
    upload::Upload,
};
use crate::stall::Stall;

/// Where a connection goes after its response.
pub(super) enum Afterwards {
    /// To any request, within this time.
    Shared(Arc<Address>, Duration),
    /// To the next step of the same login.
    EncodedEntry(Arc<Address>, Login),
    Closed,
}

/// A request whose response has begun.
pub(super) struct Exchange {
    pub(super) connection: Connection,
    pub(super) upload: Upload,
    pub(super) framing: Framing,
    pub(super) afterwards: Afterwards,
    /// `None` for a body that may rightly be silent for long.
    pub(super) stall: Option<Stall>,
    /// The origin has accepted the request, and may want the rest of its body even so.
    pub(super) is_accepted: bool,
}

impl Exchange {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, BoxError>> {
        let Self { connection, upload, framing, stall, .. } = self;
        let sent = upload.poll_send(&mut connection.socket, cx).map_err(Failure::into_error)?;
        let polled = connection.poll_frame(framing, cx);
        match stall {
            // The origin may be waiting for the rest of the upload, which has timeouts of its own.
            Some(stall) if sent.is_ready() => stall.watch(polled, cx).map(Result::flatten),
            _ => polled,
        }
        .map_err(|cause| {
            tracing::warn!(%cause, "the origin's body ended early");
            cause.into()
        })
    }

    /// For one whose response has been read to its end.
    fn end(self) {
        let Self { mut connection, mut upload, afterwards, is_accepted, .. } = self;
        match afterwards {
            _ if !upload.is_sent() && is_accepted => {
                tokio::spawn(poll_fn(move |cx| upload.poll_send(&mut connection.socket, cx)));
            }
            _ if !upload.is_sent() || !connection.input.is_empty() => {}
            Afterwards::Shared(..) if upload.may_hold_request() => {}
            Afterwards::Shared(address, time) => address.put_idle(connection, time),
            Afterwards::EncodedEntry(address, login) => login.keep(address, connection),
            Afterwards::Closed => {}
        }
    }
}

pub(crate) struct OriginBody(State);

enum State {
    /// Empty once it has been read.
    Whole(Bytes),
    Arriving(Box<Exchange>),
    /// It must not look whole to a reader who comes back after the error.
    Failed,
}

impl From<Bytes> for OriginBody {
    fn from(data: Bytes) -> Self {
        Self(State::Whole(data))
    }
}

impl From<Exchange> for OriginBody {
    fn from(mut exchange: Exchange) -> Self {
        let input = &mut exchange.connection.input;
        match exchange.framing {
            // A short body has usually arrived with its head.
            Framing::Length(length) if length <= input.len() as u64 => {
                let data = input.split_to(length as usize).freeze();
                exchange.end();
                data.into()
            }
            _ => Self(State::Arriving(Box::new(exchange))),
        }
    }
}

impl Body for OriginBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let state = &mut self.get_mut().0;
        let exchange = match state {
            State::Whole(data) if data.is_empty() => return Poll::Ready(None),
            State::Whole(data) => return Poll::Ready(Some(Ok(Frame::data(std::mem::take(data))))),
            State::Failed => return Poll::Ready(Some(Err("the body has failed".into()))),
            State::Arriving(exchange) => exchange,
        };
        let frame = ready!(exchange.poll_frame(cx));
        if frame.is_err() {
            *state = State::Failed;
        } else if exchange.framing == Framing::ENDED
            && let State::Arriving(ended) = std::mem::replace(state, State::Whole(Bytes::new()))
        {
            ended.end();
        }
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.0, State::Whole(data) if data.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            State::Whole(data) => SizeHint::with_exact(data.len() as u64),
            State::Arriving(exchange) if let Framing::Length(left) = exchange.framing => {
                SizeHint::with_exact(left)
            }
            _ => SizeHint::default(),
        }
    }
}
