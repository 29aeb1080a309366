//! Frames: a 32-bit length, a 64-bit stream number and a message.

use std::collections::VecDeque;

use bytes::{BufMut, Bytes, BytesMut};

use super::message::Message;
use crate::{
    codec::{Malformed, Reader},
    limits,
};

/// Up to this size, copying a field is cheaper than sending it as a chunk of its own.
const COPY_UP_TO: usize = 8 << 10;

/// Frames waiting to be written. Those added between two writes leave together.
#[derive(Debug, Default)]
pub(crate) struct Encoder {
    chunks: VecDeque<Bytes>,
    tail: BytesMut,
    len: usize,
}

impl Encoder {
    pub(crate) fn push(&mut self, stream: u64, message: &Message) {
        if self.tail.capacity() - self.tail.len() < 256 {
            self.tail.reserve(COPY_UP_TO);
        }
        let start = self.tail.len();
        self.tail.put_u32(0);
        self.tail.put_u64(stream);
        let large = message.encode(&mut self.tail);
        let size = self.tail.len() - start + large[0].len() + large[1].len();
        let length = u32::try_from(size - 4).unwrap_or(u32::MAX);
        self.tail[start..start + 4].copy_from_slice(&length.to_be_bytes());
        self.len += size;
        for field in large {
            if field.len() <= COPY_UP_TO {
                self.tail.put_slice(&field);
            } else {
                self.chunks.extend((!self.tail.is_empty()).then(|| self.tail.split().freeze()));
                self.chunks.push_back(field);
            }
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Bytes> {
        let tail = || (!self.tail.is_empty()).then(|| self.tail.split().freeze());
        self.chunks.pop_front().or_else(tail).inspect(|chunk| self.len -= chunk.len())
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }
}

/// Finds frames in chunks that were cut anywhere. A frame within one chunk is not copied.
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    partial: BytesMut,
}

impl Decoder {
    /// Takes the next frame from `chunk`. `None` means that `chunk` is used up.
    pub(crate) fn next(&mut self, chunk: &mut Bytes) -> Result<Option<(u64, Message)>, Malformed> {
        let frame = match frame_size(chunk).filter(|_| self.partial.is_empty()).transpose()? {
            Some(size) if size <= chunk.len() => chunk.split_to(size),
            _ => match self.assemble(chunk)? {
                Some(frame) => frame,
                None => return Ok(None),
            },
        };
        let mut input = Reader(frame);
        input.u32()?;
        Ok(Some((input.u64()?, Message::decode(&mut input)?)))
    }

    fn assemble(&mut self, chunk: &mut Bytes) -> Result<Option<Bytes>, Malformed> {
        loop {
            let size = frame_size(&self.partial).transpose()?;
            let missing = size.unwrap_or(4) - self.partial.len();
            if missing == 0 {
                return Ok(Some(std::mem::take(&mut self.partial).freeze()));
            } else if chunk.is_empty() {
                return Ok(None);
            }
            // The length is only a claim until the bytes arrive.
            self.partial.reserve(missing.min(1 << 20));
            self.partial.put_slice(&chunk.split_to(missing.min(chunk.len())));
        }
    }
}

/// The size of the frame that `bytes` begins with, once its length has arrived.
fn frame_size(bytes: &[u8]) -> Option<Result<usize, Malformed>> {
    let length = u32::from_be_bytes(*bytes.first_chunk()?) as usize;
    Some(if length <= limits::FRAME { Ok(4 + length) } else { Err(Malformed("frame size")) })
}
