//! The body of an origin's response, which gives its connection back when it ends.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use cluster_cache::BoxError;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::{address::Address, connection::Connection, login::Login};
use crate::stall::Stall;

/// Where a connection goes after its response.
pub(super) enum Afterwards {
    /// To any request, within this time.
    Shared(Arc<Address>, Duration),
    /// To the next step of the same login.
    Kept(Arc<Address>, Login),
    Closed,
}

pub(crate) struct OriginBody {
    body: Incoming,
    /// `None` once the connection has nothing more to do for this body.
    connection: Option<Box<(Connection, Afterwards)>>,
    /// `None` for a body that may rightly be silent for long.
    stall: Option<Stall>,
    /// The origin has accepted the request, and may want the rest of its body even so.
    is_accepted: bool,
}

impl OriginBody {
    pub(super) fn new(
        body: Incoming,
        connection: Connection,
        afterwards: Afterwards,
        timeout: Option<Duration>,
        is_accepted: bool,
    ) -> Self {
        let mut this = Self { body, connection: None, stall: timeout.map(Stall::new), is_accepted };
        // A short body has usually arrived with its head.
        if connection.is_ready() || this.body.is_end_stream() {
            this.release(connection, afterwards);
        } else {
            this.connection = Some(Box::new((connection, afterwards)));
        }
        this
    }

    fn release(&self, mut connection: Connection, afterwards: Afterwards) {
        if !connection.check() && connection.is_open() {
            if self.is_accepted {
                tokio::spawn(async move { connection.finish().await });
            }
            return;
        }
        match afterwards {
            Afterwards::Shared(address, time) => address.put_idle(connection, time),
            Afterwards::Kept(address, login) => login.keep(address, connection),
            Afterwards::Closed => {}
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
        let this = self.get_mut();
        this.connection.iter_mut().for_each(|held| held.0.drive(cx));
        let polled = Pin::new(&mut this.body).poll_frame(cx);
        let frame = match &mut this.stall {
            Some(stall) => ready!(stall.watch(polled, cx))?,
            None => ready!(polled),
        };
        let frame = frame.transpose()?;
        let is_over = frame.as_ref().is_none_or(Frame::is_trailers) || this.body.is_end_stream();
        if let Some(held) = this.connection.take_if(|held| is_over || held.0.is_ready()) {
            this.release(held.0, held.1);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
