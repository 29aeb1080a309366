//! The database that holds the rows, the tombstones and the invalidation log. `docs/formats.md`
//! describes its tables.

use std::collections::BTreeMap;

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::{
    clock::Reading,
    known_members::KnownMembers,
    log::StoredLog,
    medium::Medium,
    row::{Label, Row, RowId},
    schemes::Schemes,
    tombstones::Tombstone,
};
use crate::{
    BoxError,
    cluster::disk::LogStep,
    codec::{Put, Reader},
    peer::message::{Gap, Position, Record},
    random,
};

type Numbered = TableDefinition<'static, u64, &'static [u8]>;

pub(super) const ROWS: Numbered = TableDefinition::new("rows");
pub(super) const TOMBSTONES: Numbered = TableDefinition::new("tombstones");
pub(super) const LOG: Numbered = TableDefinition::new("log");
/// By origin.
pub(super) const POSITIONS: Numbered = TableDefinition::new("positions");
pub(super) const FACTS: TableDefinition<'static, &str, &[u8]> = TableDefinition::new("facts");

const FORMAT: [u8; 2] = [b'D', 1];
/// The memory that the database may use for its pages.
const CACHE: usize = 8 << 20;

#[derive(Debug)]
pub(super) enum Change {
    Put(RowId, Row),
    Delete(RowId),
    Expire(RowId, u64),
    /// Deletes the rows of a segment.
    Evict(u32),
    AddTombstone(u64, Tombstone),
    /// Deletes the tombstones up to this one.
    DropTombstones(u64),
    Log(LogStep),
    Fact(String, Bytes),
}

impl Change {
    /// About the memory that it takes.
    pub(super) fn weight(&self) -> usize {
        let weight = |record: &Record| -> usize {
            record.targets.iter().map(|t| 48 + t.bytes().len()).sum()
        };
        size_of::<Self>()
            + match self {
                Self::Put(_, row) => row.name.len() + 8 * row.labels.len(),
                Self::AddTombstone(_, it) => {
                    8 * it.labels.len() + it.prefixes.iter().map(Bytes::len).sum::<usize>()
                }
                Self::Log(LogStep::Record(record)) => weight(record),
                Self::Log(LogStep::Jump(gap)) => gap.records.iter().map(|it| weight(it)).sum(),
                Self::Fact(name, value) => name.len() + value.len(),
                _ => 0,
            }
    }
}

/// All but the rows, as the last run left it.
#[derive(Debug, Default)]
pub(super) struct Recovered {
    /// The id of the log.
    pub(super) log: u64,
    /// What the log holds.
    pub(super) kept: Gap,
    pub(super) tombstones: BTreeMap<u64, Tombstone>,
    pub(super) clock: Option<Reading>,
    pub(super) known_members: KnownMembers,
    /// Those of the facts that are places in other logs.
    pub(super) places: BTreeMap<String, (Bytes, u64)>,
    pub(super) schemes: Schemes,
    /// `None` if there is no row.
    pub(super) last_row: Option<RowId>,
    /// Why what was there before is not used.
    pub(super) loss: Option<String>,
}

pub(super) struct Journal {
    pub(super) database: Database,
    log: Mutex<StoredLog>,
}

fn reader(bytes: &[u8]) -> Reader {
    Reader(Bytes::copy_from_slice(bytes))
}

impl Journal {
    pub(super) fn open(
        medium: &dyn Medium,
        cluster: &str,
        max_log: u64,
    ) -> Result<(Self, Recovered), BoxError> {
        let mut settings = redb::Builder::new();
        settings.set_cache_size(CACHE).set_check_integrity_on_open(true);
        let journal = Self { database: medium.open_journal(&settings)?, log: Mutex::default() };
        let transaction = journal.begin()?;
        let recovered = journal.recover(&transaction, cluster, max_log)?;
        transaction.commit()?;
        Ok((journal, recovered))
    }

    fn begin(&self) -> Result<WriteTransaction, BoxError> {
        let mut transaction = self.database.begin_write()?;
        // Otherwise damage to the last commit would look like a crash during it, and the one before,
        // which still has the removed rows, would be taken.
        transaction.set_two_phase_commit(true);
        Ok(transaction)
    }

    fn recover(
        &self,
        transaction: &WriteTransaction,
        cluster: &str,
        max_log: u64,
    ) -> Result<Recovered, BoxError> {
        let (is_new, mut facts) =
            (transaction.list_tables()?.next().is_none(), transaction.open_table(FACTS)?);
        if is_new {
            let mut identity = [&FORMAT[..], &random::id().to_be_bytes()].concat();
            identity.put_blob(cluster.as_bytes());
            facts.insert("identity", &identity[..])?;
        }
        let mut found = Recovered::default();
        let mut identity = reader(facts.get("identity")?.ok_or("it is another program's")?.value());
        identity.expect(&FORMAT)?;
        found.log = identity.u64()?;
        if identity.blob()? != cluster {
            return Err("it is another cluster's".into());
        }
        for fact in facts.iter()? {
            let (name, value) = fact?;
            let input = &mut reader(value.value());
            match name.value() {
                "clock" => found.clock = Some(Reading::decode(input)?),
                "company" => found.known_members = KnownMembers::decode(input)?,
                "floor" => found.kept.positions.floor = input.u64()?,
                name => {
                    if let Some(source) = name.strip_prefix("place ") {
                        let number = input.u64()?;
                        found.places.insert(source.into(), (input.rest(), number));
                    }
                    found.schemes.recover(name, value.value());
                }
            }
        }
        for pair in transaction.open_table(POSITIONS)?.iter()? {
            let (origin, value) = pair?;
            let input = &mut reader(value.value());
            found.kept.positions.known.push(Position {
                origin: origin.value(),
                number: input.u64()?,
                stamp: input.u64()?,
            });
        }
        // A release that does not know of losses drops records without noting them, and leaves this
        // copy of the clock behind.
        let fact = |name: &str| facts.get(name).map(|value| value.map(|it| it.value().to_vec()));
        let is_current = fact("losses as of")? == fact("clock")?;
        let (rows, losses) = (transaction.open_table(LOG)?, fact("losses")?.filter(|_| is_current));
        *self.log.lock() = StoredLog::open(&rows, losses.as_deref(), max_log, &mut found.kept)?;
        for pair in transaction.open_table(TOMBSTONES)?.iter()? {
            let (number, value) = pair?;
            found.tombstones.insert(number.value(), Tombstone::decode(value.value())?);
        }
        found.last_row =
            transaction.open_table(ROWS)?.last()?.map(|(place, _)| RowId(place.value()));
        Ok(found)
    }

    /// Visits every committed row, in order.
    pub(super) fn scan(&self, mut visit: impl FnMut(RowId, Row)) -> Result<(), BoxError> {
        for pair in self.database.begin_read()?.open_table(ROWS)?.iter()? {
            let (place, row) = pair?;
            visit(RowId(place.value()), Row::decode(row.value())?);
        }
        Ok(())
    }

    /// Makes all of `changes` durable, or none. Returns the labels of the rows that are now gone.
    pub(super) fn commit(
        &self,
        changes: Vec<Change>,
        clock: &Reading,
    ) -> Result<Vec<(Label, RowId)>, BoxError> {
        let (transaction, mut gone) = (self.begin()?, Vec::new());
        let mut note_gone = |place, row: &[u8]| {
            Row::decode(row)
                .map(|row| gone.extend(row.labels.into_iter().map(|label| (label, place))))
        };
        {
            let [mut rows, mut tombstones, mut log, mut positions] = [
                transaction.open_table(ROWS)?,
                transaction.open_table(TOMBSTONES)?,
                transaction.open_table(LOG)?,
                transaction.open_table(POSITIONS)?,
            ];
            let (mut facts, mut moved, mut latest) =
                (transaction.open_table(FACTS)?, BTreeMap::new(), BTreeMap::new());
            let mut stored_log = self.log.lock();
            for change in changes {
                match change {
                    Change::Put(place, row) => drop(rows.insert(place.0, &row.encode()[..])?),
                    Change::Delete(place) => rows
                        .remove(place.0)?
                        .iter()
                        .try_for_each(|row| note_gone(place, row.value()))?,
                    Change::Expire(place, at) => {
                        let row =
                            rows.get(place.0)?.map(|row| Row::decode(row.value())).transpose()?;
                        if let Some(mut row) = row {
                            row.summary.expired = at;
                            rows.insert(place.0, &row.encode()[..])?;
                        }
                    }
                    Change::Evict(segment) => {
                        let all = RowId::all_in(segment);
                        for pair in rows.extract_if(all.start().0..=all.end().0, |_, _| true)? {
                            let (place, row) = pair?;
                            note_gone(RowId(place.value()), row.value())?;
                        }
                    }
                    Change::AddTombstone(number, tombstone) => {
                        drop(tombstones.insert(number, &tombstone.encode()[..])?)
                    }
                    Change::DropTombstones(last) => tombstones.retain_in(..=last, |_, _| false)?,
                    Change::Log(LogStep::Record(record)) => {
                        moved.insert(record.at.origin, record.at);
                        stored_log.append(&mut log, record)?;
                    }
                    Change::Log(LogStep::Jump(gap)) => {
                        stored_log.jump(&mut log, &gap)?;
                        let (floor, known) = (gap.positions.floor, gap.positions.known);
                        positions.retain(|_, _| false)?;
                        moved = known.into_iter().map(|at| (at.origin, at)).collect();
                        latest.insert("floor".into(), Bytes::copy_from_slice(&floor.to_be_bytes()));
                    }
                    Change::Fact(name, value) => drop(latest.insert(name, value)),
                }
            }
            for at in moved.into_values() {
                positions.insert(
                    at.origin,
                    &[at.number.to_be_bytes(), at.stamp.to_be_bytes()].concat()[..],
                )?;
            }
            latest.extend(stored_log.finish(&mut log)?.map(|losses| ("losses".into(), losses)));
            latest.extend(["clock", "losses as of"].map(|name| (name.into(), clock.encode())));
            for (name, value) in latest {
                facts.insert(&*name, &value[..])?;
            }
        }
        transaction.commit()?;
        Ok(gone)
    }
}
