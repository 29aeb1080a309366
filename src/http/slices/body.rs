//! A response's body, put together from slices as it is read.

use std::{collections::VecDeque, io, ops::Range};

use bytes::Bytes;
use futures::stream::try_unfold;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::load::{Object, Unavailable};
use crate::{
    body::{Charge, Payload},
    error::Failure,
    exchange::HttpService,
    group::LoadContext,
    http::{
        policy::Methods,
        respond::{Piece, slice},
    },
};

/// The slices that are fetched beyond the one that is being sent, while there is memory for them.
const READ_AHEAD: usize = 2;
/// The most that a download keeps of a slice once stalled ones have taken much of the memory.
const FRUGAL_PIECE: u64 = 512 << 10;

type Fetched = Result<(Vec<Bytes>, Option<Charge>), Unavailable>;

enum Coming {
    Text(Bytes),
    Slice(AbortOnDropHandle<Fetched>),
}

pub(super) struct Download<M: Send + Sync + 'static, S, B> {
    object: Object<M, S, B>,
    /// What is yet to be fetched, what is being fetched, and what is ready to send.
    pieces: VecDeque<Piece>,
    coming: VecDeque<Coming>,
    chunks: VecDeque<Bytes>,
    /// For those chunks, or for the last of them while the client takes it.
    charge: Option<Charge>,
    /// The response's head has been sent, so a failure would cut it.
    has_begun: bool,
    /// The load that makes this download, if any. It must lend its turn to the slices.
    within: Option<LoadContext>,
}

impl<M: Methods<B>, S: HttpService<B>, B: Send + 'static> Download<M, S, B> {
    /// It gets as far as the first slice, while the response can still be another.
    pub(super) async fn start(
        object: Object<M, S, B>,
        pieces: Vec<Piece>,
    ) -> Result<Payload, Unavailable> {
        let length = pieces.iter().map(Piece::len).sum();
        let mut download = Self {
            object,
            pieces: pieces.into(),
            coming: VecDeque::new(),
            chunks: VecDeque::new(),
            charge: None,
            has_begun: false,
            within: LoadContext::current(),
        };
        while download.fetch_next() && !matches!(download.coming.back(), Some(Coming::Slice(_))) {}
        while download.receive().await? {}
        download.has_begun = true;
        let frames = try_unfold(download, async |mut download| {
            let chunk = download.next_chunk().await.map_err(|why| match why {
                Unavailable::Changed => {
                    io::Error::other("the response changed while it was being sent")
                }
                _ => io::Error::other("a part of the response could not be loaded"),
            })?;
            Ok::<_, io::Error>(chunk.map(|chunk| (Frame::data(chunk), download)))
        });
        Ok(Payload::stream(StreamBody::new(frames), Some(length)))
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Unavailable> {
        while self.chunks.is_empty() {
            self.charge = None;
            let ahead = if self.object.resender.group.budget.has_plenty() { READ_AHEAD } else { 0 };
            while self.coming.len() <= ahead && self.fetch_next() {}
            if !self.receive().await? {
                break;
            }
        }
        Ok(self.chunks.pop_front())
    }

    /// False if nothing is left.
    fn fetch_next(&mut self) -> bool {
        let wanted = match self.pieces.pop_front() {
            Some(Piece::Range(wanted)) => wanted,
            text => {
                return text
                    .map(|text| self.coming.push_back(Coming::Text(text.of(&Bytes::new()))))
                    .is_some();
            }
        };
        let index = wanted.start / u64::from(self.object.slices.size);
        let span = self.object.slices.span(index);
        let (object, budget) = (self.object.clone(), &self.object.resender.group.budget);
        let is_frugal = budget.is_nearly_spent();
        let end = wanted.end.min(span.end).min(if is_frugal {
            wanted.start.saturating_add(FRUGAL_PIECE)
        } else {
            u64::MAX
        });
        if wanted.end > end {
            self.pieces.push_front(Piece::Range(end..wanted.end));
        }
        let within = wanted.start - span.start..end - span.start;
        let charge = (!is_frugal).then(|| budget.charge(self.object.slices.size as usize));
        let has_begun = self.has_begun;
        let fetch = async move {
            let chunks = part_of(object.read(index, has_begun).await?, within);
            Ok((if is_frugal { vec![chunks.concat().into()] } else { chunks }, charge))
        };
        self.coming.push_back(Coming::Slice(AbortOnDropHandle::new(tokio::spawn(
            LoadContext::scope(self.within.clone(), fetch).in_current_span(),
        ))));
        true
    }

    /// False if nothing is coming.
    async fn receive(&mut self) -> Result<bool, Unavailable> {
        match self.coming.pop_front() {
            Some(Coming::Text(text)) => self.chunks.push_back(text),
            Some(Coming::Slice(fetch)) => {
                let chunks;
                (chunks, self.charge) =
                    fetch.await.map_err(|_| Unavailable::Failed(Failure::Panic))??;
                self.chunks.extend(chunks);
            }
            None => return Ok(false),
        }
        Ok(true)
    }
}

fn part_of(mut chunks: Vec<Bytes>, mut wanted: Range<u64>) -> Vec<Bytes> {
    chunks.retain_mut(|chunk| {
        let passed = chunk.len() as u64;
        *chunk = slice(chunk, &wanted);
        wanted = wanted.start.saturating_sub(passed)..wanted.end.saturating_sub(passed);
        !chunk.is_empty()
    });
    chunks
}
