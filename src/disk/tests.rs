use std::{convert::Infallible, path::Path, time::Duration};

use redb::{ReadableDatabase, ReadableTable};

use super::{
    clock::Reading,
    journal::{FACTS, LOG, POSITIONS, ROWS, TOMBSTONES},
    known_members::KnownMembers,
    row::{NEVER, Row, RowId, Summary, key_label, name, tag_label},
    state::{Sizes, State},
    tombstones::{Fate, Tombstone},
};
use crate::{
    Cluster, ClusterCacheLayer,
    codec::Reader,
    testing::unhex,
    value::{Cache, Text},
};

// Users keep these bytes on their disks, so they must stay readable for good. The group is `g`. Its
// keys `k` and `x` have the value `v`, the tag `t` and no expiry, and a tombstone hides `x`.
const IDENTITY: &str = "4401 0000000000000009 00000007 64656661756c74";
const CLOCK: &str = "0000000000000005 0000000000000006 0000000000000007 00000001 62";
const COMPANY: &str = "00000001 00000001 6d 0000000000000002 0000000000000003 \
                       00000001 00000001 6f 0000000000000004";
const ENTRY: &str = "4501 7fffffffffffffff 00000000 00000000 00000000 00000000 00000001 00000001 74 \
                     00 0c 0000000000000000 00000004 56010176 00 d878883a";
const ROWS_1: [(u64, &str); 2] = [
    (
        1 << 32,
        "0000003a d6277eaf 00000000 00000000 0000000000000001 ffffffffffffffff \
         00000002 365086b7d75b7bd8 6b8523d44fafb794 01676b",
    ),
    (
        1 << 32 | 0x3a,
        "0000003a 52993f71 00000000 00000000 0000000000000001 ffffffffffffffff \
         00000002 494118e02d88c53a 6b8523d44fafb794 016778",
    ),
];
const TOMBSTONE: &str = "0000000200000000 0000000000000000 00000000 00000001 00000003 016778";
const RECORD: &str =
    "11 0000000000000008 0000000000000001 0000000000000004 00000001 67 00000000 00";
const POSITION: &str = "0000000000000001 0000000000000004";

fn write_version_1(folder: &Path) {
    std::fs::write(folder.join("00000001.entries"), unhex(ENTRY).repeat(2)).unwrap();
    let database = redb::Database::create(folder.join("journal")).unwrap();
    let transaction = database.begin_write().unwrap();
    for (name, value) in [("identity", IDENTITY), ("clock", CLOCK), ("floor", "0000000000000000")] {
        transaction.open_table(FACTS).unwrap().insert(name, &unhex(value)[..]).unwrap();
    }
    let rows = ROWS_1.map(|(place, row)| (ROWS, place, row));
    for (table, key, value) in
        [(TOMBSTONES, 1, TOMBSTONE), (LOG, 0, RECORD), (POSITIONS, 8, POSITION)]
            .into_iter()
            .chain(rows)
    {
        transaction.open_table(table).unwrap().insert(key, &unhex(value)[..]).unwrap();
    }
    transaction.commit().unwrap();
}

async fn start(folder: &Path, loads: &'static str) -> (Cluster, Cache<String, String>) {
    let cluster = Cluster::builder("n").disk(folder, 16 << 20).build().unwrap();
    let cache =
        ClusterCacheLayer::values(&cluster, "g", Text).tags(|_: &String| ["t"]).build().unwrap();
    for _ in 0..3000 {
        let Some(_) = cluster.disk().unwrap().problem else { break };
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(cluster.disk().unwrap().problem, None);
    (cluster, cache.load_with(async move |_| Ok::<_, Infallible>(loads.to_owned())))
}

#[tokio::test]
async fn a_folder_of_version_1_opens() {
    let folder = tempfile::tempdir().unwrap();
    write_version_1(folder.path());
    let (cluster, cache) = start(folder.path(), "loaded").await;
    assert_eq!(cluster.node().members.me().log, Some(9));
    assert_eq!(
        [&**cache.get("k").await.unwrap(), &**cache.get("x").await.unwrap()],
        ["v", "loaded"]
    );
    cache.remove_tag("t").await.unwrap();
    assert_eq!(*cache.get("k").await.unwrap(), "loaded");
}

#[tokio::test]
async fn version_1_is_written_byte_for_byte() {
    let folder = tempfile::tempdir().unwrap();
    let (cluster, cache) = start(folder.path(), "v").await;
    for key in ["k", "x"] {
        cache.get(key).await.unwrap();
    }
    cluster.shutdown(Duration::from_secs(30)).await;
    let database = redb::Database::open(folder.path().join("journal")).unwrap();
    let rows = database.begin_read().unwrap().open_table(ROWS).unwrap();
    let rows = rows.iter().unwrap().flatten().map(|(place, row)| {
        let mut row = Row::decode(row.value()).unwrap();
        row.summary.written = 1;
        (place.value(), row.encode())
    });
    let rows: Vec<_> = rows.collect();
    assert_eq!(
        std::fs::read(folder.path().join("00000001.entries")).unwrap(),
        unhex(ENTRY).repeat(2)
    );
    assert_eq!(rows, ROWS_1.map(|(place, row)| (place, unhex(row))));

    let reader = |hex| Reader(unhex(hex).into());
    assert_eq!(Reading::decode(&mut reader(CLOCK)).unwrap().encode(), unhex(CLOCK));
    assert_eq!(KnownMembers::decode(&mut reader(COMPANY)).unwrap().encode(), unhex(COMPANY));
    let tombstone = Tombstone {
        before: RowId::new(2, 0),
        fate: Fate::Removed,
        labels: Vec::new(),
        prefixes: vec![name(b"g", b"x")],
    };
    assert_eq!(tombstone.encode(), unhex(TOMBSTONE));
}

#[test]
fn the_facts_about_losses_and_key_schemes_are_byte_exact() {
    use super::{journal::Change, log::StoredLog, schemes::Schemes};
    use crate::{
        key_scheme::{mark_tag, path_tag},
        peer::message::Gap,
    };

    // The log has lost records of the group `g`, up to the first of the origin 8.
    const LOSSES: &str = "27 00000001 0000000000000008 0000000000000001 0000000000000004 \
                          00000001 67 00000001 03 00000000 00";
    let folder = tempfile::tempdir().unwrap();
    let database = redb::Database::create(folder.path().join("journal")).unwrap();
    let (transaction, mut kept) = (database.begin_write().unwrap(), Gap::default());
    let mut rows = transaction.open_table(LOG).unwrap();
    let mut log = StoredLog::open(&rows, Some(&unhex(LOSSES)), 1 << 20, &mut kept).unwrap();
    assert_eq!(kept.losses.unwrap()[0].group, "g");
    assert_eq!(log.finish(&mut rows).unwrap().unwrap(), unhex(LOSSES));

    let tags = [path_tag(&[7; 15]), mark_tag(&[7; 15], [1, 2, 3, 4])].into_iter().collect();
    let Some(Change::Fact(name, value)) = Schemes::default().add(b"g", b"host\n/", &tags) else {
        panic!("the schemes are new");
    };
    assert_eq!((&*name, &value[..]), ("schemes g", &unhex("00000000 01020304")[..]));
}

fn row(key: &str, tags: usize, length: u32) -> Row {
    let summary =
        Summary { length, checksum: 0, variant: 0, varies_on: 0, written: 0, expired: NEVER };
    let tags = (0..tags).map(|tag| tag_label(b"g", &tag.to_be_bytes()));
    Row {
        summary,
        labels: [key_label(b"g", key.as_bytes())].into_iter().chain(tags).collect(),
        name: name(b"g", key.as_bytes()),
    }
}

fn loaded() -> State {
    let mut state = State::new(Sizes::of(16 << 20, 8 << 20), 0, Default::default());
    state.load(Default::default(), Default::default());
    state.problem = None;
    state
}

#[test]
fn entries_that_the_files_have_not_taken_are_bounded() {
    let mut state = State::new(Sizes::of(1 << 30, 8 << 20), 0, Default::default());
    state.problem = None;
    let entry = bytes::Bytes::from(vec![0; 1 << 20]);
    (0..100).for_each(|n| state.add(row(&n.to_string(), 0, 1 << 20), entry.clone()));
    assert_eq!(state.index.rows.len(), 32);
    state.file_work().1.into_iter().for_each(|(place, _)| state.note_written(place));
    state.add(row("more", 0, 1 << 20), entry);
    assert_eq!(state.index.rows.len(), 33);
}

/// A model says what each key may give: its last entry, or nothing.
#[test]
fn no_order_of_writes_tombstones_and_evictions_shows_a_removed_row() {
    for seed in 0..20 {
        let (mut random, mut state) = (fastrand::Rng::with_seed(seed), loaded());
        let (mut model, mut seen) = (std::collections::BTreeMap::new(), 0);
        for _ in 0..2000 {
            let key = format!("{}{}", random.char('a'..='c'), random.u8(..40));
            let label = key_label(b"g", key.as_bytes());
            match random.u8(..20) {
                0 => {
                    state.add_tombstone(
                        Fate::Removed,
                        Vec::new(),
                        vec![name(b"g", &key.as_bytes()[..2])],
                    );
                    model.retain(|other: &String, _| !other.starts_with(&key[..2]));
                }
                1..10 => {
                    let old: Vec<_> = state.index.rows_of(label).collect();
                    old.into_iter().for_each(|(place, _)| state.settle(place, Fate::Removed));
                    let length = random.u32(1..200_000);
                    state.add(
                        row(&key, random.usize(..50), length),
                        vec![0; length as usize].into(),
                    );
                    model.insert(key, length);
                    state
                        .file_work()
                        .1
                        .into_iter()
                        .for_each(|(place, _)| state.note_written(place));
                    state.pending.take();
                }
                _ => {
                    for (_, found) in state.readable(label, || name(b"g", key.as_bytes())) {
                        assert_eq!(Some(&found.length), model.get(&key), "seed {seed}");
                        seen += 1;
                    }
                }
            }
            assert!(state.total.charge <= 16 << 20);
        }
        assert!(seen > 100);
    }
}
