//! The journal's copy of the invalidation log, which it keeps within its size as memory does.

use std::{collections::BTreeMap, sync::Arc};

use bytes::{Bytes, BytesMut};
use redb::{ReadableTable, Table};

use crate::{
    BoxError,
    cluster::records::{Losses, Records},
    codec::Reader,
    peer::message::{Gap, Message, Record},
};

type Rows<'a> = Table<'a, u64, &'static [u8]>;

#[derive(Debug, Default)]
pub(super) struct StoredLog {
    max_bytes: u64,
    bytes: u64,
    /// The key of the next row.
    next: u64,
    losses: Losses,
    has_new_losses: bool,
}

fn encode(message: &Message) -> Bytes {
    let mut bytes = BytesMut::new();
    message.encode(&mut bytes);
    bytes.freeze()
}

fn decode(bytes: &[u8]) -> Result<Vec<Arc<Record>>, BoxError> {
    match Message::decode(&mut Reader(Bytes::copy_from_slice(bytes)))? {
        Message::Invalidate(record) => Ok(vec![record]),
        Message::Records(records) => Ok(records),
        _ => Err("its log has something that is not a record".into()),
    }
}

impl StoredLog {
    /// Reads the records into `kept`, and the `losses` if those are known.
    pub(super) fn open(
        rows: &Rows<'_>,
        losses: Option<&[u8]>,
        max_bytes: u64,
        kept: &mut Gap,
    ) -> Result<Self, BoxError> {
        let mut log = Self { max_bytes, has_new_losses: true, ..Self::default() };
        for row in rows.iter()? {
            let (key, value) = row?;
            (log.next, log.bytes) = (key.value() + 1, log.bytes + value.value().len() as u64);
            kept.records.append(&mut decode(value.value())?);
        }
        kept.losses = losses.map(decode).transpose()?;
        log.losses.extend(kept.losses.as_deref().unwrap_or_default());
        Ok(log)
    }

    pub(super) fn append(
        &mut self,
        rows: &mut Rows<'_>,
        record: Arc<Record>,
    ) -> Result<(), BoxError> {
        let bytes = encode(&Message::Invalidate(record));
        rows.insert(self.next, &bytes[..])?;
        (self.next, self.bytes) = (self.next + 1, self.bytes + bytes.len() as u64);
        Ok(())
    }

    pub(super) fn jump(&mut self, rows: &mut Rows<'_>, gap: &Gap) -> Result<(), BoxError> {
        self.losses.extend(gap.losses.as_deref().unwrap_or_default());
        self.losses
            .retain_origins(|origin| gap.positions.known.iter().any(|at| at.origin == origin));
        self.has_new_losses = true;
        gap.records.iter().try_for_each(|record| self.append(rows, record.clone()))
    }

    /// Ends a commit. Returns the losses to store, if they have changed.
    pub(super) fn finish(&mut self, rows: &mut Rows<'_>) -> Result<Option<Bytes>, BoxError> {
        if self.bytes > self.max_bytes {
            self.shrink(rows)?;
        }
        Ok(std::mem::take(&mut self.has_new_losses)
            .then(|| encode(&Message::Records(self.losses.to_records()))))
    }

    /// This reads every row, so it frees a quarter of the size.
    fn shrink(&mut self, rows: &mut Rows<'_>) -> Result<(), BoxError> {
        let (mut records, mut stored) = (Records::new(usize::MAX), Vec::new());
        for row in rows.iter()? {
            let (key, value) = row?;
            for record in decode(value.value())? {
                records.keep(&record);
                stored.push((key.value(), record.at, record.kind));
            }
        }
        let weight =
            records.weight() as u128 * u128::from(self.max_bytes / 4 * 3) / u128::from(self.bytes);
        records.shrink_to(weight as usize);
        self.losses.extend(&records.losses().to_records());
        self.has_new_losses = true;

        let kept: BTreeMap<_, _> =
            records.headers().map(|(at, kind)| ((at.origin, at.number), kind)).collect();
        for (key, at, kind) in stored {
            let merged = kept.get(&(at.origin, at.number)).copied();
            if merged == Some(kind) {
                continue;
            }
            let Some(old) = rows.remove(key)?.map(|old| old.value().to_vec()) else { continue };
            match merged.zip(decode(&old)?.pop()) {
                Some((kind, record)) => {
                    let record = Record { kind, ..Arc::unwrap_or_clone(record) };
                    rows.insert(key, &encode(&Message::Invalidate(record.into()))[..])?;
                }
                None => self.bytes = self.bytes.saturating_sub(old.len() as u64),
            }
        }
        Ok(())
    }
}
