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
use futures::future::OptionFuture;
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::group::{
    commit::Unfinished,
    commit::sharing::{self, Unapproved},
    flight::Ending,
    local::Part,
    policy::Rules,
    read::decide::RetryReason,
};
use crate::{
    body::{Budget, Cut, Filler, Payload, SMALL_BODY},
    entry::{Item, Share},
    error::BoxError,
    peer::stream::Stream,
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

/// A flight whose head is known, and whose body is still arriving.
pub(crate) struct Filling<P: Rules> {
    pub(crate) flight: Unfinished<P>,
    pub(crate) item: Item<P::Head>,
    pub(crate) share: Share,
    /// The exchange with the owner, if this node runs the load under a lease.
    pub(crate) owner: Option<Weak<Stream>>,
}

/// Why a body is no longer buffered.
enum Stop {
    Ended,
    Failed(Cut),
    /// It goes on to the readers that it has, and is not stored.
    NotKept,
}

impl<P: Rules> Filling<P> {
    pub(crate) async fn run(
        mut self,
        mut source: Payload,
        filler: Filler,
        mut unapproved: Option<Unapproved<P::Head>>,
    ) {
        // A slow body must not keep the entry that it replaces alive.
        self.flight.had_stale |= self.flight.stale.take().is_some();
        let stop = self.buffer(&mut source, &filler, &mut unapproved).await;
        self.flight.turn = None;
        if let Stop::Ended = stop {
            let Some(Unapproved { shared, ruling }) = unapproved else {
                self.store(&filler);
                return filler.finish(Ok(()));
            };
            // A layer on the way out may be waiting for the whole body.
            filler.finish(Ok(()));
            let (ruling, _receipt) = ruling.await;
            if sharing::obey(&mut self.flight, shared, ruling) {
                self.store(&filler);
            }
            return;
        } else if unapproved.take().is_some() {
            self.flight.withhold(Ending::Retry(RetryReason::Unbuffered));
        }
        let group = &self.flight.group;
        let (stall, limits) = (group.settings.load_timeout, group.counters.limits.clone());
        // A reader that tries again must not find this flight, nor an endless body keep the node.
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
        let group = self.flight.group.clone();
        let (stall, mut length) = (group.settings.load_timeout, 0);
        let unwanted_after = group.clock.now().plus(stall);
        let lease = (self.owner.take(), self.flight.leased_to.clone());
        let mut unwanted = pin!(unwanted(filler, &group.local.budget, source.length(), lease));
        let reason = loop {
            let ruling = OptionFuture::from(unapproved.as_mut().map(|result| &mut result.ruling));
            let next = tokio::select! {
                biased;
                Some((ruling, _receipt)) = ruling => {
                    let shared = unapproved.take().map(|result| result.shared);
                    if shared.is_some_and(|shared| sharing::obey(&mut self.flight, shared, ruling)) {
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
                    self.flight.count_loss(self.share, Reason::Failed);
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
                self.flight.remember_private();
                break Reason::TooLarge;
            } else if !had_room {
                break Reason::Memory;
            } else if group.clock.now() > unwanted_after && filler.readers() == 0 {
                break Reason::Abandoned;
            }
        };
        match reason {
            Reason::Memory => self.flight.give_up_on_memory(self.share),
            reason => self.flight.count_loss(self.share, reason),
        };
        Stop::NotKept
    }

    /// Closes the flight if the member that sends the body seems to be gone. Its readers go on
    /// waiting, since they cannot start again, but a new read can.
    async fn next_frame(&mut self, source: &mut Payload) -> Option<Result<Frame<Bytes>, BoxError>> {
        if let Some(link) = &self.flight.sender {
            let source_may_be_lost = async {
                sleep(MAX_PAUSE).await;
                self.flight.group.node().members.next_loss().await;
            };
            tokio::select! {
                biased;
                frame = source.frame() => return frame,
                () = link.down() => {}
                () = source_may_be_lost, if self.flight.part != Some(Part::Owned) => {}
            }
            self.flight.claim.close();
            self.flight.sender = None;
        }
        source.frame().await
    }

    fn store(mut self, filler: &Filler) {
        if self.flight.would_store(self.share) {
            let body = self.flight.group.local.budget.follow(filler.content());
            filler.replace_chunks(body.content().data.clone());
            self.flight.store(self.item, body);
        }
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
