//! Moves a body from its source to its readers, and into the store if it ends within the limits.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::time::{sleep, timeout};

use super::{ending::Unfinished, local::Part, policy::Rules};
use crate::{
    body::{Filler, Payload, SMALL_BODY},
    entry::{Item, Share},
    error::BoxError,
    stats::{Limit, LimitCounts},
};

/// What is read ahead of the only reader of a body that is not kept.
const READ_AHEAD: usize = 64 << 10;
/// How long a body from the owner may pause before any member's loss counts against it. The owner
/// may be getting it from that member, under a lease.
const MAX_PAUSE: Duration = Duration::from_millis(500);

const CUT_SHORT: &str = "the body ended early";
const STALLED: &str = "the body stalled for longer than the load timeout";

/// A flight whose head is known, and whose body is still arriving.
pub(super) struct Filling<P: Rules> {
    pub(super) flight: Unfinished<P>,
    pub(super) item: Item<P::Head>,
    pub(super) share: Share,
}

impl<P: Rules> Filling<P> {
    pub(super) async fn run(mut self, mut source: Payload, filler: Filler) {
        let group = self.flight.group.clone();
        let (stall, mut length) = (group.settings.load_timeout, 0);
        let unwanted_after = group.clock.now().plus(stall);
        // A slow body must not keep the entry that it replaces alive.
        self.flight.had_stale |= self.flight.stale.take().is_some();
        loop {
            let too_costly = async {
                filler.deserted().await;
                if !group.local.budget.is_spent() {
                    std::future::pending::<()>().await;
                }
            };
            let next = tokio::select! {
                biased;
                next = timeout(stall, self.next_frame(&mut source)) => next,
                // Small bodies are never refused, so those that nobody reads must give way.
                () = too_costly => break self.flight.give_up_on_memory(self.share),
            };
            let frame = match next {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => {
                    self.store(&filler);
                    return filler.finish(Ok(()));
                }
                failed => {
                    // First, so that a reader that tries again does not find this flight.
                    drop(self);
                    return filler.finish(Err(if failed.is_ok() { CUT_SHORT } else { STALLED }));
                }
            };
            length += frame.data_ref().map_or(0, Bytes::len);
            let had_room = filler.push(frame);
            if length > group.settings.max_entry {
                group.counters.limits.add(Limit::EntrySize);
                self.flight.remember_private();
                break;
            } else if !had_room {
                self.flight.give_up_on_memory(self.share);
                break;
            } else if group.clock.now() > unwanted_after && filler.readers() == 0 {
                break;
            }
        }
        // An endless body must not keep the node alive.
        let limits = group.counters.limits.clone();
        drop((self, group));
        pass_through(source, filler, stall, limits).await;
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
    while let Some(left_behind) = filler.make_room(window()).await {
        (0..left_behind).for_each(|_| limits.add(Limit::SlowReader));
        let next = tokio::select! {
            biased;
            next = timeout(stall, source.frame()) => next,
            () = filler.deserted() => return,
        };
        match next {
            Ok(Some(Ok(frame))) => _ = filler.push(frame),
            Ok(Some(Err(_))) => return filler.finish(Err(CUT_SHORT)),
            Ok(None) => return filler.finish(Ok(())),
            Err(_) => return filler.finish(Err(STALLED)),
        }
    }
}
