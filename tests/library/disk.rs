//! Entries on disk: across evictions and restarts, and with folders that are not as they were left.

use std::{convert::Infallible, fs, os::unix::fs::PermissionsExt, path::Path};

use axum::body::Body;
use cluster_cache::{Cluster, ClusterCacheLayer, Limit, value::Cache};
use futures::future::join_all;
use http_body_util::BodyExt;
use tempfile::{TempDir, tempdir};
use tokio::time::sleep;

use crate::support::{site::*, values::*, *};

const SIZE: u64 = 16 << 20;

async fn in_use(cluster: &Cluster) {
    eventually("the disk was in use", async || cluster.disk().unwrap().problem.is_none()).await;
}

/// One node, which is started again and again on one folder.
struct Machine {
    folder: TempDir,
    ran: Ran,
}

impl Machine {
    fn new() -> Self {
        Self { folder: tempdir().unwrap(), ran: Ran::default() }
    }

    fn cluster(&self) -> Cluster {
        Cluster::builder("n0").disk(self.folder.path().join("cache"), SIZE).build().unwrap()
    }

    /// Runs `work` on a new node, and stops that.
    async fn run<T>(&self, work: impl AsyncFnOnce(&Cache<String, String, String>) -> T) -> T {
        let cluster = self.cluster();
        let cache =
            scripted(&cluster, &self.ran, |builder| builder.stale_while_revalidate(secs(60)));
        in_use(&cluster).await;
        let result = work(&cache).await;
        cluster.shutdown(secs(30)).await;
        result
    }

    /// The number of the load that each key's value came from, in a new run.
    async fn read<const N: usize>(&self, keys: [&str; N]) -> [usize; N] {
        self.run(async |cache| {
            let mut loads = Vec::new();
            for key in keys {
                loads.push(
                    cache.get(key).await.unwrap().rsplit('#').next().unwrap().parse().unwrap(),
                );
            }
            loads.try_into().unwrap()
        })
        .await
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join("cache").join(name)
    }
}

fn bytes_in(folder: &Path) -> u64 {
    fs::read_dir(folder)
        .unwrap()
        .flatten()
        .filter_map(|file| file.metadata().ok())
        .map(|file| file.len())
        .sum()
}

#[tokio::test]
async fn entries_outlive_a_restart_and_so_does_every_kind_of_removal() {
    let machine = Machine::new();
    let keys = ["quick kept", "quick key", "quick tag=t", "prefix quick", "quick set"];
    assert_eq!(machine.read(keys).await, [1, 2, 3, 4, 5]);
    // None of them is in this run's memory.
    machine
        .run(async |cache| {
            cache.remove(keys[1]).await.unwrap();
            cache.remove_tag("t").await.unwrap();
            cache.remove_prefix("pre").await.unwrap();
            cache.set(keys[4], "#99".to_owned()).await.unwrap();
        })
        .await;
    assert_eq!(machine.read(keys).await, [1, 6, 7, 8, 99]);
    machine.run(async |cache| cache.clear().await.unwrap()).await;
    assert_eq!(machine.read(keys).await, [9, 10, 11, 12, 13]);
}

#[tokio::test]
async fn a_removal_while_the_index_is_being_read_is_final_too() {
    let machine = Machine::new();
    let keys = ["quick kept", "quick key", "quick tag=t"];
    machine.read(keys).await;
    let cluster = machine.cluster();
    let cache = scripted(&cluster, &machine.ran, |builder| builder);
    tokio::try_join!(cache.remove(keys[1]), cache.remove_tag("t")).unwrap();
    cluster.shutdown(secs(30)).await;
    assert_eq!(machine.read(keys).await, [1, 4, 5]);
}

#[tokio::test]
async fn lifetimes_and_soft_removals_go_on_while_the_node_is_down() {
    let machine = Machine::new();
    let keys = ["quick ttl=1", "quick ttl=600", "quick soft"];
    machine.read(keys).await;
    machine.run(async |cache| cache.softly().remove(keys[2]).await.unwrap()).await;
    // The disk goes by the machine's clocks, which cannot be paused.
    sleep(millis(1100)).await;
    machine
        .run(async |cache| {
            for (index, key) in keys.into_iter().enumerate() {
                assert_eq!(*cache.get(key).await.unwrap(), format!("{key}#{}", index + 1));
            }
            eventually("the stale two were refreshed", async || cache.stats().loads == 2).await;
            assert_eq!(cache.stats().refreshes, 2);
        })
        .await;
}

#[tokio::test]
async fn a_damaged_cut_or_foreign_file_is_a_counted_miss() {
    let damages: [fn(&mut Vec<u8>); 4] =
        [|bytes| bytes[40] ^= 1, |bytes| bytes.truncate(20), Vec::clear, |bytes| bytes.fill(b'x')];
    for damage in damages {
        let machine = Machine::new();
        machine.read(["quick"]).await;
        let mut bytes = fs::read(machine.path("00000001.entries")).unwrap();
        damage(&mut bytes);
        fs::write(machine.path("00000001.entries"), bytes).unwrap();
        machine
            .run(async |cache| {
                assert_eq!(*cache.get("quick").await.unwrap(), "quick#2");
                assert_eq!((cache.stats().disk_errors, cache.stats().disk_hits), (1, 0));
            })
            .await;
        assert_eq!(machine.read(["quick"]).await, [2]);
    }
}

#[tokio::test]
async fn another_keys_entry_in_its_place_is_not_served() {
    let machine = Machine::new();
    machine.read(["quick a", "quick b"]).await;
    let mut bytes = fs::read(machine.path("00000001.entries")).unwrap();
    let half = bytes.len() / 2;
    bytes.rotate_left(half);
    fs::write(machine.path("00000001.entries"), bytes).unwrap();
    assert_eq!(machine.read(["quick a", "quick b"]).await, [3, 4]);
}

#[tokio::test]
async fn no_damage_to_the_journal_brings_a_removed_entry_back() {
    let machine = Machine::new();
    machine.read(["quick kept", "quick gone"]).await;
    machine.run(async |cache| cache.remove("quick gone").await.unwrap()).await;
    let [journal, entries] =
        ["journal", "00000001.entries"].map(|name| fs::read(machine.path(name)).unwrap());
    let used: Vec<_> = (0..journal.len()).filter(|&at| journal[at] != 0).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..24 {
        let mut damaged = journal.clone();
        match round {
            0 => damaged = b"not a database".into(),
            1 => damaged.truncate(journal.len() / 2),
            2 => damaged[9] ^= 1,
            3..12 => damaged[random.usize(..320)] ^= 1 << random.u8(..8),
            _ => damaged[used[random.usize(..used.len())]] ^= 0xff,
        }
        fs::write(machine.path("journal"), damaged).unwrap();
        fs::write(machine.path("00000001.entries"), &entries).unwrap();
        assert_ne!(machine.read(["quick gone"]).await, [2], "round {round}");
    }
}

#[tokio::test]
async fn the_folder_is_one_nodes_and_private_and_other_files_in_it_stay() {
    let machine = Machine::new();
    machine
        .run(async |cache| {
            cache.get("quick").await.unwrap();
            let second = Cluster::builder("n1").disk(machine.path(""), SIZE).build();
            assert!(second.unwrap_err().to_string().contains("in use by another node"));
        })
        .await;
    let mode = |name| fs::metadata(machine.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(["", "journal", "00000001.entries"].map(mode), [0o700, 0o600, 0o600]);
    fs::write(machine.path("notes.txt"), "mine").unwrap();
    machine.run(async |cache| cache.clear().await.unwrap()).await;
    assert_eq!(fs::read_to_string(machine.path("notes.txt")).unwrap(), "mine");
    let small = Cluster::builder("n1").disk(machine.path(""), 1 << 20).build();
    assert!(small.unwrap_err().to_string().contains("at least 16 MiB"));
}

#[tokio::test]
async fn memory_carries_on_without_a_folder_that_cannot_be_made_or_has_vanished() {
    let (machine, errors) = (Machine::new(), Counter::default());
    let start = |path| {
        let errors = errors.clone();
        let cluster = Cluster::builder("n0")
            .disk(path, SIZE)
            .on_error(move |_| _ = errors.next())
            .build()
            .unwrap();
        (scripted(&cluster, &machine.ran, |builder| builder), cluster)
    };
    fs::write(machine.folder.path().join("file"), "").unwrap();
    for (round, path) in
        [machine.folder.path().join("file/cache"), machine.path("")].into_iter().enumerate()
    {
        let (cache, cluster) = start(path.clone());
        if round == 1 {
            in_use(&cluster).await;
            fs::remove_dir_all(path).unwrap();
        }
        assert_eq!(cache.get("quick").await.unwrap(), cache.get("quick").await.unwrap());
        eventually("it was reported", async || errors.get() > round).await;
        cache.remove("quick").await.unwrap();
        assert_eq!(*cache.get("quick").await.unwrap(), format!("quick#{}", 2 * round + 2));
    }
}

#[tokio::test]
async fn a_group_that_stays_off_the_disk_leaves_nothing_there() {
    let machine = Machine::new();
    machine.read(["quick"]).await;
    let cluster = machine.cluster();
    let cache = scripted(&cluster, &machine.ran, |builder| builder.without_disk());
    in_use(&cluster).await;
    assert_eq!(*cache.get("quick").await.unwrap(), "quick#2");
    cluster.shutdown(secs(30)).await;
    assert_eq!(machine.read(["quick"]).await, [3]);
}

#[tokio::test]
async fn it_holds_more_than_memory_and_stays_within_its_size() {
    let machine = Machine::new();
    let cluster = machine.cluster();
    let layer = ClusterCacheLayer::values(&cluster, "blobs", cluster_cache::value::Text)
        .memory(1 << 20)
        .build()
        .unwrap();
    let cache: Cache<u32, String> =
        layer.load_with(async |key: u32| Ok(format!("{key:05}").repeat(10_000)));
    in_use(&cluster).await;
    for _ in 0..2 {
        for key in 0..100 {
            assert!(cache.get(&key).await.unwrap().ends_with(&format!("{key:05}")));
        }
    }
    assert!(cache.stats().loads == 100 && cache.stats().disk_hits >= 80, "{:?}", cache.stats());
    for key in 100..1100 {
        cache.get(&key).await.unwrap();
        tokio::task::yield_now().await;
    }
    cluster.shutdown(secs(30)).await;
    assert!(
        (SIZE / 2..=SIZE).contains(&bytes_in(&machine.path(""))),
        "{}",
        bytes_in(&machine.path(""))
    );
}

#[tokio::test]
async fn variants_and_credentials_are_told_apart_on_disk() {
    let folders = [tempdir().unwrap(), tempdir().unwrap()];
    for round in 0..2 {
        let fleet =
            Fleet::with(&["memory"; 2], |n, builder| builder.disk(folders[n].path(), SIZE)).await;
        join_all(fleet.nodes.iter().map(in_use)).await;
        let site = Site::on(
            fleet,
            Mode::Lease,
            |builder| builder.ttl(secs(600)),
            async |call| {
                respond(200, "vary: language", call.header("language") + &call.header("cookie"))
            },
        );
        for (node, language) in ["en", "fr", "de", "en"].into_iter().enumerate() {
            assert_eq!(
                site.send(node, "/a", &format!("language: {language}")).await.text(),
                language
            );
        }
        assert_eq!(site.loads(), [3, 0][round]);
        assert_eq!(site.send(0, "/a", "language: en\ncookie: a=1").await.text(), "ena=1");
        join_all(site.fleet.nodes.iter().map(|node| node.shutdown(millis(0)))).await;
    }
}

async fn node_with_large_disk(folder: &TempDir) -> Fleet {
    let fleet = Fleet::with(&["memory"], |_, builder| builder.disk(folder.path(), 1 << 30)).await;
    in_use(&fleet.nodes[0]).await;
    fleet
}

/// A node with 32 MiB of memory, whose disk has three times that in bodies of `size`.
async fn site_beyond_its_memory(folder: &TempDir, size: usize) -> (Site, Vec<String>) {
    let site = Site::on(
        node_with_large_disk(folder).await,
        Mode::Lease,
        |builder| builder.memory(32 << 20),
        move |_| async move {
            let pieces = (0..size >> 16).map(|_| Ok::<_, Infallible>(&[b'x'; 1 << 16][..]));
            let lines = format!("cache-control: max-age=600\ncontent-length: {size}");
            respond(200, &lines, Body::from_stream(futures::stream::iter(pieces)))
        },
    );
    let targets: Vec<_> = (0..(96 << 20) / size).map(|n| format!("/{n}")).collect();
    // A write is skipped if the disk is behind.
    eventually("every body was on disk", async || {
        for target in &targets {
            assert_eq!(site.get(0, target).await.text().len(), size);
        }
        site.fleet.nodes[0].disk().unwrap().items == targets.len() as u64
    })
    .await;
    (site, targets)
}

#[tokio::test]
async fn an_entry_that_is_read_back_into_memory_is_not_also_held() {
    let folder = tempdir().unwrap();
    let (site, targets) = site_beyond_its_memory(&folder, 1 << 20).await;
    let loads = site.loads();
    for target in targets.iter().chain(&targets) {
        site.get(0, target).await;
    }
    assert!(site.caches[0].stats().disk_hits >= targets.len() as u64);
    eventually("nothing was held", async || site.caches[0].stats().held_bytes == 0).await;
    site.get(0, "/new").await;
    site.get(0, "/new").await;
    assert_eq!(site.loads(), loads + 1);
}

#[tokio::test]
async fn stalled_readers_of_entries_on_disk_stay_within_the_budget_and_cost_no_entry() {
    let folder = tempdir().unwrap();
    let (site, targets) = site_beyond_its_memory(&folder, 2 << 20).await;
    let stalled = join_all(targets.iter().map(|target| site.open(0, target, ""))).await;
    let stats = site.caches[0].stats();
    assert!(stats.held_bytes + stats.main.bytes <= 64 << 20, "{stats:?}");
    assert!(site.limits_reached(Limit::HeldMemory) > 0);
    for response in stalled {
        assert_eq!(Reply::read(response).await.text().len(), 2 << 20);
    }
    let loads = site.loads();
    for target in &targets {
        site.get(0, target).await;
    }
    assert_eq!(site.loads(), loads);
}

#[tokio::test]
async fn a_renewed_entry_keeps_its_body_in_place_and_is_charged_once() {
    let folder = tempdir().unwrap();
    let site = Site::on(
        node_with_large_disk(&folder).await,
        Mode::Lease,
        |builder| builder.memory(8 << 20),
        async |call| {
            let lines = "cache-control: max-age=600\netag: \"1\"";
            match &*call.header("if-none-match") {
                "" => respond(200, lines, vec![b'x'; 900 << 10]),
                _ => respond(304, lines, ""),
            }
        },
    );
    let read = async |target: &str| {
        let mut body = site.open(0, target, "").await.into_body();
        body.frame().await.unwrap().unwrap().into_data().unwrap()
    };
    site.get(0, "/a").await;
    let before = read("/a").await;
    // Stalled readers leave no room for a second copy.
    let mut stalled = Vec::new();
    for n in 0..6 {
        stalled.push(read(&format!("/{n}")).await);
        site.caches[0].remove_prefix(url(&format!("/{n}"))).await.unwrap();
    }
    site.caches[0].softly().remove_prefix(url("/a")).await.unwrap();
    assert_eq!(read("/a").await.as_ptr(), before.as_ptr());
    assert_eq!(site.get(0, "/a").await.cache(), "hit");
    assert_eq!(site.loads(), 8);
    drop((before, stalled));
    eventually("nothing was held", async || site.caches[0].stats().held_bytes == 0).await;
}

/// One node on the machine's folder, before a site.
async fn site_on<F: Future<Output = http::Response<Body>> + Send + 'static>(
    machine: &Machine,
    settings: &str,
    handler: impl Fn(Call) -> F + Send + Sync + 'static,
) -> Site {
    let with_disk =
        |_, builder: cluster_cache::ClusterBuilder| builder.disk(machine.path(""), SIZE);
    let fleet = Fleet::with(&["memory"], with_disk).await;
    let site = Site::on(fleet, Mode::Lease, |it| key_settings::configure(it, settings), handler);
    in_use(&site.fleet.nodes[0]).await;
    site
}

#[tokio::test]
async fn a_purge_reaches_what_an_earlier_run_stored_under_other_key_settings() {
    use key_settings::{TARGET, cases, purge};
    for (stored, purged, named) in cases().into_iter().step_by(5) {
        let (machine, mut seen) = (Machine::new(), Vec::new());
        for (settings, edition) in [(stored, "old"), (purged, ""), (stored, "new")] {
            let site = site_on(&machine, settings, move |_| {
                std::future::ready(respond(200, FRESH, edition))
            })
            .await;
            if edition.is_empty() {
                purge(&site.caches[0], &named).await;
            } else {
                seen = [site.everywhere(TARGET).await, site.everywhere("/other").await].concat();
            }
            site.fleet.nodes[0].shutdown(secs(30)).await;
        }
        // A prefix with no host cannot be looked up among keys that have one.
        let other = if named == "/it*" && !stored.contains("hostless") { "new" } else { "old" };
        assert_eq!(seen, ["new", other], "{stored:?} {purged:?} {named}");
    }
}

#[tokio::test]
async fn a_stale_entry_that_is_only_on_disk_shields_a_failing_source() {
    let machine = Machine::new();
    let lines = "cache-control: max-age=60, stale-if-error=3600";
    let site = site_on(&machine, "", move |_| std::future::ready(respond(200, lines, "old"))).await;
    site.get(0, "/").await;
    site.caches[0].softly().clear().await.unwrap();
    site.fleet.nodes[0].shutdown(secs(30)).await;

    let site = site_on(&machine, "", async |_| respond(503, "retry-after: 30", "busy")).await;
    for _ in 0..100 {
        assert_eq!(site.get(0, "/").await.text(), "old");
    }
    assert_eq!(site.loads(), 1);
}

#[tokio::test]
async fn a_load_that_fails_late_does_not_put_the_disks_stale_entry_over_a_newer_one() {
    let machine = Machine::new();
    let lines = "cache-control: max-age=60, stale-if-error=3600";
    let site = site_on(&machine, "", move |_| std::future::ready(respond(200, lines, "old"))).await;
    site.get(0, "/").await;
    site.caches[0].softly().clear().await.unwrap();
    site.fleet.nodes[0].shutdown(secs(30)).await;

    let [fail, has_failed] = [(); 2].map(|()| tokio_util::sync::CancellationToken::new());
    let tokens = (fail.clone(), has_failed.clone());
    let site = site_on(&machine, "", move |call| {
        let (fail, has_failed) = tokens.clone();
        async move {
            if call.number > 1 {
                return respond(200, lines, "new");
            }
            fail.cancelled().await;
            has_failed.cancel();
            respond(503, "", "")
        }
    })
    .await;
    let first = background(site.send(0, "/", ""));
    eventually("the first load began", async || site.loads() == 1).await;
    drop(first);
    eventually("a load began beside the one that hung", async || {
        tokio::time::timeout(millis(20), site.get(0, "/")).await.is_ok() || {
            sleep(secs(3)).await;
            false
        }
    })
    .await;
    fail.cancel();
    tokio::time::timeout(secs(30), has_failed.cancelled()).await.unwrap();
    assert_eq!(site.get(0, "/").await.text(), "new");
}
