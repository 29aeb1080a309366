//! Moves a body from its source to its readers, and into the store if it ends within the limits.

use std::{
    error::Error,
    io::{self, ErrorKind},
    iter::successors,
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures::{
    FutureExt,
    future::{BoxFuture, OptionFuture},
};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    approval::{Approval, Receipt, Ruling},
    plan::Withholding,
    publisher::Publisher,
};
use crate::{
    body::{Budget, Cut, Filler, Payload, SMALL_BODY},
    entry::{Item, Share},
    error::BoxError,
    group::{flight::Shared, outcome::RetryReason, policy::Rules, source::gate::Permit},
    peer::{link::Link, stream::Stream},
    reason::Reason,
    stats::{Limit, LimitCounts},
};

/// How long a body that may be endless goes on after its last caller has left. A HEAD, or a
/// request that gets a 304, leaves at once, and should still fill the cache.
const UNREAD_FOR: Duration = Duration::from_millis(1500);
/// What is read ahead of the only reader of a body that is not kept.
const READ_AHEAD: usize = 64 << 10;
/// How long a body from the owner may pause before any member's loss counts against it. The owner
/// may be getting it from that member, under a lease.
const MAX_PAUSE: Duration = Duration::from_millis(500);

/// How long a reader of a body that is not kept may take nothing while another waits for it.
const MAX_STANDSTILL: Duration = Duration::from_secs(30);

const STALLED: Cut = (ErrorKind::TimedOut, "the body stalled for longer than the load timeout");

/// What the readers are told of the source's error, whose own text may quote a credential.
fn cut_by(error: &BoxError) -> Cut {
    let causes = successors(Some(&**error as &dyn Error), |&error| error.source());
    if causes
        .filter_map(<dyn Error>::downcast_ref)
        .map(io::Error::kind)
        .any(|kind| kind == ErrorKind::TimedOut)
    {
        return (ErrorKind::TimedOut, "the body timed out");
    }
    (ErrorKind::UnexpectedEof, "the body ended early")
}

/// Where a body comes from.
pub(super) enum Supplier {
    /// The permit is held until the service has sent it all. Under a lease, `owner` gets it too.
    Service {
        _permit: Permit,
        owner: Option<Weak<Stream>>,
    },
    Owner(Arc<Link>),
    LeaseHolder(Arc<Stream>),
}

impl Supplier {
    pub(super) fn link(&self) -> Option<&Arc<Link>> {
        match self {
            Self::Service { .. } => None,
            Self::Owner(link) => Some(link),
            Self::LeaseHolder(stream) => Some(stream.link()),
        }
    }
}

/// A result that its own caller has, and that nobody else may have until the companion approves it.
pub(super) struct Unapproved<H> {
    shared: Shared<H>,
    ruling: BoxFuture<'static, (Ruling, Option<Receipt>)>,
}

impl<H> Unapproved<H> {
    pub(super) fn new(shared: Shared<H>, approval: Approval, limit: Duration) -> Self {
        Self { shared, ruling: approval.ruling(limit).boxed() }
    }

    /// Waits for the ruling and acts on it. Returns whether the result is now shared.
    pub(super) async fn settle<P: Rules<Head = H>>(
        mut self,
        publisher: &mut Publisher<P>,
    ) -> (bool, Option<Receipt>) {
        let (ruling, receipt) = (&mut self.ruling).await;
        (self.obey(ruling, publisher), receipt)
    }

    fn obey<P: Rules<Head = H>>(self, ruling: Ruling, publisher: &mut Publisher<P>) -> bool {
        publisher.count_not_stored(ruling.err().or(self.shared.provenance.reason));
        match ruling {
            Ok(()) => {
                let shared = publisher.store_if_whole(self.shared);
                publisher.publish(shared);
            }
            Err(reason) => publisher.withhold(Withholding::refused(reason)),
        }
        ruling.is_ok()
    }
}

/// A flight whose head is known, and whose body is still arriving.
pub(super) struct Fill<P: Rules> {
    publisher: Publisher<P>,
    item: Item<P::Head>,
    share: Share,
    supplier: Option<Supplier>,
}

/// Why a body is no longer buffered.
enum Stop {
    Ended,
    Failed(Cut),
    /// It goes on to the readers that it has, and is not stored.
    NotKept,
}

impl<P: Rules> Fill<P> {
    pub(super) fn new(
        publisher: Publisher<P>,
        item: Item<P::Head>,
        share: Share,
        supplier: Option<Supplier>,
    ) -> Self {
        Self { publisher, item, share, supplier }
    }

    pub(super) async fn run(
        mut self,
        mut source: Payload,
        filler: Filler,
        mut unapproved: Option<Unapproved<P::Head>>,
    ) {
        let stop = self.buffer(&mut source, &filler, &mut unapproved).await;
        self.supplier = None;
        if let Stop::Ended = stop {
            let Some(unapproved) = unapproved else {
                self.store(&filler);
                return filler.finish(Ok(()));
            };
            // A layer on the way out may be waiting for the whole body.
            filler.finish(Ok(()));
            let (is_approved, _receipt) = unapproved.settle(&mut self.publisher).await;
            if is_approved {
                self.store(&filler);
            }
            return;
        } else if unapproved.take().is_some() {
            self.publisher.withhold(Withholding::of(RetryReason::Unbuffered));
        }
        let group = self.publisher.group();
        let (stall, limits) = (group.settings.load_timeout, group.counters.limits.clone());
        // A reader that tries again must not find this flight, and an endless body must not keep
        // the node alive.
        drop(self);
        match stop {
            Stop::Failed(why) => filler.finish(Err(why)),
            _ => pass_through(source, filler, stall, limits).await,
        }
    }

    async fn buffer(
        &mut self,
        source: &mut Payload,
        filler: &Filler,
        unapproved: &mut Option<Unapproved<P::Head>>,
    ) -> Stop {
        let group = self.publisher.group().clone();
        let (stall, mut length) = (group.settings.load_timeout, 0);
        let unwanted_after = group.clock.now().plus(stall);
        let lease = match &self.supplier {
            Some(Supplier::Service { owner, .. }) => (owner.clone(), None),
            Some(Supplier::LeaseHolder(holder)) => (None, Some(holder.clone())),
            Some(Supplier::Owner(_)) | None => (None, None),
        };
        let mut unwanted = pin!(unwanted(filler, &group.budget, source.length(), lease));
        let reason = loop {
            let ruling = OptionFuture::from(unapproved.as_mut().map(|result| &mut result.ruling));
            let next = tokio::select! {
                biased;
                Some((ruling, _receipt)) = ruling => {
                    if unapproved.take().is_some_and(|result| result.obey(ruling, &mut self.publisher)) {
                        continue;
                    }
                    return Stop::NotKept;
                }
                reason = &mut unwanted => break reason,
                next = timeout(stall, self.next_frame(source)) => next,
            };
            let frame = match next {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => return Stop::Ended,
                failed => {
                    self.publisher.count_loss(Reason::Failed);
                    return Stop::Failed(if let Ok(Some(Err(e))) = failed {
                        cut_by(&e)
                    } else {
                        STALLED
                    });
                }
            };
            length += frame.data_ref().map_or(0, Bytes::len);
            let had_room = filler.push(frame);
            if length > group.settings.max_entry {
                group.counters.limits.add(Limit::EntrySize);
                self.publisher.note_private();
                break Reason::TooLarge;
            } else if !had_room {
                break Reason::Memory;
            } else if group.clock.now() > unwanted_after && filler.readers() == 0 {
                break Reason::Abandoned;
            }
        };
        match reason {
            Reason::Memory => self.publisher.give_up_on_memory(self.share),
            reason => self.publisher.count_loss(reason),
        };
        Stop::NotKept
    }

    /// Closes the flight if the member that sends the body seems to be gone. Its readers go on
    /// waiting, since they cannot start again, but a new read can.
    async fn next_frame(&mut self, source: &mut Payload) -> Option<Result<Frame<Bytes>, BoxError>> {
        if let Some(link) = self.supplier.as_ref().and_then(Supplier::link) {
            let owners_source_may_be_lost = async {
                sleep(MAX_PAUSE).await;
                self.publisher.group().node().members.next_loss().await;
            };
            tokio::select! {
                biased;
                frame = source.frame() => return frame,
                () = link.down() => {}
                () = owners_source_may_be_lost, if matches!(self.supplier, Some(Supplier::Owner(_))) => {}
            }
            self.publisher.close();
            self.supplier = None;
        }
        source.frame().await
    }

    fn store(mut self, filler: &Filler) {
        let budget = self.publisher.group().budget.clone();
        self.publisher.store(&self.item, self.share, || {
            let body = budget.follow(filler.content());
            filler.replace_chunks(body.content().data.clone());
            body.into()
        });
    }
}

/// Resolves when a body that nobody reads is to be given up. Under a lease, the holder tells the
/// owner when its callers have left, and the owner, which knows of the others, decides.
async fn unwanted(
    filler: &Filler,
    budget: &Budget,
    length: Option<u64>,
    (mut owner, holder): (Option<Weak<Stream>>, Option<Arc<Stream>>),
) -> Reason {
    loop {
        let is_unread = filler.readers() == 0;
        match filler.unread_from(UNREAD_FOR).filter(|_| length.is_none()) {
            // Small bodies are never refused, so those that nobody reads must give way.
            _ if is_unread && budget.is_spent() => return Reason::Memory,
            Some(from) if from > Instant::now() => {
                let _over = timeout_at(from, filler.departure()).await;
            }
            Some(_) if is_unread => {
                OptionFuture::from(holder.as_deref().map(Stream::unwanted)).await;
                let is_over = filler.unread_from(UNREAD_FOR).is_some_and(|at| at <= Instant::now());
                if is_over && filler.readers() == 0 {
                    return Reason::Abandoned;
                }
            }
            Some(_) => {
                owner
                    .take()
                    .and_then(|owner| owner.upgrade())
                    .inspect(|owner| owner.say_unwanted());
                filler.departure().await;
            }
            None => filler.departure().await,
        }
    }
}

/// For a body that will not be stored: from here on its readers set the pace.
async fn pass_through(
    mut source: Payload,
    filler: Filler,
    stall: Duration,
    limits: Arc<LimitCounts>,
) {
    // Several readers keep the slack that they have had so far. One needs none.
    let slack = filler.held().max(SMALL_BODY);
    let window = || if filler.readers() > 1 { slack } else { READ_AHEAD };
    while let Some(left_behind) = filler.make_room(window(), stall.min(MAX_STANDSTILL)).await {
        (0..left_behind).for_each(|_| limits.add(Limit::SlowReader));
        let next = tokio::select! {
            biased;
            next = timeout(stall, source.frame()) => next,
            () = filler.deserted() => return,
        };
        match next {
            Ok(Some(Ok(frame))) => _ = filler.push(frame),
            Ok(Some(Err(error))) => return filler.finish(Err(cut_by(&error))),
            Ok(None) => return filler.finish(Ok(())),
            Err(_) => return filler.finish(Err(STALLED)),
        }
    }
}
