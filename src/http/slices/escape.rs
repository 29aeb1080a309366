//! Leaving a shared body whose slowest reader holds up the rest.
//!
//! A body of no stated length that outgrows the entry limit goes on in bounded memory, at its slowest
//! reader's pace. A faster one asks the source again. It has no validator to go by, so it only
//! changes over if the new body starts with the very bytes that it has sent.

use std::future::poll_fn;

use bytes::Bytes;
use futures::stream::try_unfold;
use http::{HeaderMap, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::time::timeout;

use super::Resender;
use crate::{BoxError, body::Payload, exchange::HttpService, group::Read, http::policy::Methods};

struct Reading<M: Send + Sync + 'static, S> {
    body: Payload,
    /// Until it has been tried.
    resender: Option<(Resender<M, S>, HeaderMap)>,
    sent: (u64, crc32fast::Hasher),
}

/// `body`, which has these `headers`, with a way out.
pub(super) fn escapable<M, S, B>(
    body: Payload,
    resender: Resender<M, S>,
    headers: &HeaderMap,
) -> Payload
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Send + 'static,
{
    let reading =
        Reading { body, resender: Some((resender, identity(headers))), sent: Default::default() };
    let frames = try_unfold(reading, async |mut reading| {
        let frame = reading.next_frame::<B>().await.transpose()?;
        Ok::<_, BoxError>(frame.map(|frame| (frame, reading)))
    });
    Payload::stream(StreamBody::new(frames), None)
}

/// The headers that say what the bytes are.
fn identity(headers: &HeaderMap) -> HeaderMap {
    let names = [header::ETAG, header::CONTENT_TYPE, header::CONTENT_ENCODING];
    names
        .into_iter()
        .filter_map(|name| headers.get(&name).cloned().map(|value| (name, value)))
        .collect()
}

impl<M: Send + Sync + 'static, S> Reading<M, S> {
    async fn next_frame<B: Send + 'static>(&mut self) -> Option<Result<Frame<Bytes>, BoxError>>
    where
        M: Methods<B>,
        S: HttpService<B>,
    {
        if self.resender.is_some()
            && poll_fn(|cx| self.body.poll_held_up(cx)).await
            && let Some((resender, headers)) = self.resender.take()
        {
            let (limit, sent) = (
                resender.group.settings.load_timeout,
                (self.sent.0, self.sent.1.clone().finalize()),
            );
            if let Ok(Some((rest, body))) =
                timeout(limit, Box::pin(again(resender, headers, sent))).await
            {
                self.body = body;
                return Some(Ok(Frame::data(rest)));
            }
        }
        let next = self.body.frame().await;
        if let Some(data) =
            next.iter().flatten().find_map(Frame::data_ref).filter(|_| self.resender.is_some())
        {
            self.sent.0 += data.len() as u64;
            self.sent.1.update(data);
        }
        next
    }
}

/// A new body, read as far as `length`, and what was read beyond that.
async fn again<M, S, B: Send + 'static>(
    resender: Resender<M, S>,
    headers: HeaderMap,
    (mut length, checksum): (u64, u32),
) -> Option<(Bytes, Payload)>
where
    M: Methods<B>,
    S: HttpService<B>,
{
    let request = resender.as_for_a_load()?;
    let (head, mut body) = resender.send(request, Read::uncached()).await.ok()?.into_parts();
    if head.status != StatusCode::OK || identity(&head.headers) != headers {
        return None;
    }
    let (mut seen, mut rest) = (crc32fast::Hasher::new(), Bytes::new());
    while length > 0 {
        rest = body.frame().await?.ok()?.into_data().ok()?;
        let skipped = rest.split_to(rest.len().min(usize::try_from(length).unwrap_or(usize::MAX)));
        seen.update(&skipped);
        length -= skipped.len() as u64;
    }
    (seen.finalize() == checksum).then_some((rest, body))
}
