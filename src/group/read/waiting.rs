//! Waiting for a flight, and seeing one through that nobody waits for.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::{BoxFuture, OptionFuture};
use http_body_util::BodyExt;
use tokio::time::timeout;
use tracing::Instrument;

use super::decide::{Offered, judge};
use crate::{
    entry::{Answer, Provenance, Share},
    group::{
        Group,
        flight::{Ending, Interest, Waiter},
        outcome::{Outcome, RetryReason},
        policy::{self, Rules},
        requester::Asker,
    },
    stats::Count,
};

/// Waits for `flight`, unless `fallback` gives a stale answer first, which is returned as the error.
///
/// It holds `interest` meanwhile, unless that turns out to have come late, or the peer that asked
/// says that its callers have left.
pub(crate) async fn wait_for<H, T>(
    flight: impl Future<Output = T>,
    mut interest: Option<Interest<H>>,
    asker: Option<Arc<Asker>>,
    fallback: Option<BoxFuture<'static, Option<Answer<H>>>>,
) -> Result<T, Answer<H>> {
    let fallback = async {
        let Some(Some(stale)) = OptionFuture::from(fallback).await else { return pending().await };
        stale
    };
    let (mut flight, mut fallback) = (pin!(flight), pin!(fallback));
    loop {
        let unwanted = asker.as_ref().filter(|_| interest.is_some()).map(|a| a.stream.unwanted());
        tokio::select! {
            biased;
            ended = &mut flight => return Ok(ended),
            stale = &mut fallback => {
                interest.into_iter().for_each(Interest::leave_served);
                return Err(stale);
            }
            Some(()) = OptionFuture::from(interest.as_ref().map(Interest::came_late)) => {}
            Some(()) = OptionFuture::from(unwanted) => {}
        }
        interest = None;
    }
}

/// What a waiter gets from a flight that has ended.
pub(super) fn take_result<P: Rules, E>(
    group: &Group<P>,
    query: &P::Query,
    waiter: &Waiter<P::Head>,
    ending: &Ending<P::Head>,
) -> Outcome<P, E> {
    let policy = &group.policy;
    let shared = match ending {
        Ending::Shared(shared) => shared,
        Ending::Failed(fault) => {
            group.counters.add(Count::Coalesced);
            return Err(fault.clone().into());
        }
        Ending::Retry(reason) => {
            let leaders = waiter.flight().purpose().credentials;
            return Err(reason.for_waiter(leaders, policy.credentials(query)).into());
        }
    };
    let (item, mut now) = (&shared.item, group.clock.now());
    if waiter.is_early() && shared.provenance.loaded {
        // A load may take longer than its result lives. Those who waited for it still share.
        now = now.min(item.life.expires.minus(Duration::from_nanos(1)));
    }
    let verdict = judge(Offered {
        share: shared.share,
        fit: policy::fit(policy, query, &item.head),
        standing: policy.standing(query, item, now),
        has_expired: item.life.expires <= now,
        is_usable_on_error: policy.is_usable_on_error(query, item, now),
        is_overtaken: waiter.is_overtaken(),
        outage: shared.outage,
    });
    if verdict == Err(RetryReason::Missed) {
        // Or the read would find the same flight again, for as long as its body fills.
        waiter.flight().close();
    }
    verdict?;
    let answer = shared.answer().ok_or(RetryReason::Unbuffered)?;
    group.counters.add(Count::Coalesced);
    Ok(Answer { provenance: Provenance { coalesced: true, ..answer.provenance }, ..answer })
}

/// Runs a read on a task of its own, for the sake of the entry that it leaves.
pub(crate) fn in_background<P: Rules, E: Send>(
    group: Arc<Group<P>>,
    read: impl Future<Output = Outcome<P, E>> + Send + 'static,
) {
    let read = async move {
        let Ok(Answer { share: Share::Store, mut body, .. }) = read.await else { return };
        // A body of no stated length stops if nobody reads it.
        let (mut left, time) = (group.settings.max_entry, group.settings.load_timeout);
        let drain = async {
            while left > 0
                && let Some(Ok(frame)) = body.frame().await
            {
                left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
            }
        };
        let _too_slow = timeout(time, drain).await;
    };
    tokio::spawn(read.in_current_span());
}
