//! Responses over the entry limit, in slices and without.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use cluster_cache::{
    Builder, Cluster, ClusterCacheLayer,
    http::{Http, Sliced},
};
use futures::{
    FutureExt, StreamExt, TryFutureExt,
    future::{OptionFuture, join_all},
};
use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::{Layer, ServiceExt, util::BoxCloneSyncService};

use crate::support::{file::*, site::*, *};

const SLICE: usize = 64 << 10;
const LENGTH: usize = 20 * SLICE + 1000;

/// Three nodes before a site whose `/film` is the file, and whose other pages are small.
struct Cinema {
    fleet: Fleet,
    caches: Vec<ClusterCacheLayer<Http<Sliced>>>,
    file: File,
    pages: Counter,
}

impl Cinema {
    async fn new(length: usize, memory: usize) -> Self {
        let fleet = Fleet::new(3).await;
        let cache = |node| {
            ClusterCacheLayer::http(node, "films")
                .slices()
                .memory(memory)
                .max_entry_size(SLICE)
                .build()
                .unwrap()
        };
        Self {
            caches: fleet.nodes.iter().map(cache).collect(),
            fleet,
            file: File::new(length),
            pages: Counter::default(),
        }
    }

    async fn usual() -> Self {
        Self::new(LENGTH, 16 << 20).await
    }

    /// A request with the header `answer` gets the status and the header that it names, after 50 ms.
    async fn open(&self, node: usize, line: &str, lines: &str) -> Response<Body> {
        let (file, pages) = (self.file.clone(), self.pages.clone());
        let source = tower::service_fn(move |request: Request<Body>| {
            let time = millis(if request.headers().contains_key("answer") { 50 } else { 0 });
            let response = match request.uri().path() {
                "/film" if let Some(status) = request.headers().get("answer") => {
                    file.state().calls.push("refused".into());
                    let (status, lines) = status.to_str().unwrap().split_at(3);
                    respond(status.parse().unwrap(), lines, "no")
                }
                "/film" => file.serve(request.headers()),
                _ => respond(200, FRESH, pages.next().to_string().repeat(2000)),
            };
            async move {
                OptionFuture::from((!time.is_zero()).then(|| sleep(time))).await;
                Ok::<_, Infallible>(response)
            }
        });
        self.caches[node % 3]
            .layer(source)
            .oneshot(request::<Body>(line, lines))
            .await
            .unwrap()
            .map(Body::new)
    }

    async fn get(&self, node: usize, lines: &str) -> Reply {
        Reply::read(self.open(node, "/film", lines).await).await
    }

    async fn assert_whole(&self, node: usize) {
        let reply = self.get(node, "").await;
        assert!(
            reply.status == 200 && reply.body == Some(self.file.bytes()),
            "{:?}",
            reply.headers
        );
    }

    fn stored(&self) -> u64 {
        self.caches.iter().map(|cache| cache.stats().main.bytes + cache.stats().hot.bytes).sum()
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_is_fetched_once_for_the_fleet_and_spread_over_it() {
    let cinema = Cinema::usual().await;
    join_all((0..6).map(|node| cinema.assert_whole(node))).await;
    cinema.assert_whole(1).await;
    let mut calls = cinema.file.take_calls();
    calls.sort();
    calls.dedup();
    assert_eq!(
        (calls.len(), cinema.caches.iter().map(|cache| cache.stats().loads).sum()),
        (22, 22)
    );
    assert!(cinema.caches.iter().all(|cache| cache.stats().main.bytes < LENGTH as u64));
    assert!(cinema.stored() < LENGTH as u64 * 5 / 4, "no node keeps a copy of a slice");
}

#[tokio::test(start_paused = true)]
async fn a_first_seek_costs_one_slice_and_every_kind_of_range_is_served() {
    let cinema = Cinema::usual().await;
    let bytes = cinema.file.bytes();
    let reply = cinema.get(0, "range: bytes=-100").await;
    assert_eq!(
        (reply.status, reply.header("content-range")),
        (206, format!("bytes {}-{}/{LENGTH}", LENGTH - 100, LENGTH - 1))
    );
    assert_eq!(reply.body, Some(bytes.slice(LENGTH - 100..)));
    assert_eq!(
        cinema.file.take_calls(),
        ["whole".into(), format!("bytes={}-{}", 20 * SLICE, LENGTH - 1)]
    );

    let mut random = fastrand::Rng::with_seed(1);
    for node in 0..40 {
        let first = [random.usize(..LENGTH), random.usize(..20) * SLICE][node % 2];
        let last = first + [0, SLICE - 1, SLICE, random.usize(..LENGTH)][node / 2 % 4];
        let reply =
            cinema.get(node, &format!("range: bytes={first}-{last}\nif-range: \"1\"")).await;
        assert!(reply.body == Some(bytes.slice(first..LENGTH.min(last + 1))), "{first}-{last}");
        assert_eq!(reply.header("content-length"), reply.body.unwrap().len().to_string());
    }
    let reply = cinema.get(1, "range: bytes=0-9,65530-65545").await;
    let boundary = reply.header("content-type").split_once("boundary=").unwrap().1.to_owned();
    let part = |first, last| {
        let head = format!(
            "\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes {first}-{last}/{LENGTH}\r\n\r\n"
        );
        [head.as_bytes(), &bytes[first..=last]].concat()
    };
    assert_eq!(
        reply.body.unwrap(),
        [part(0, 9), part(65530, 65545), format!("\r\n--{boundary}--\r\n").into()].concat()
    );

    for (lines, status, length) in [
        ("range: bytes=9999999-", 416, 0),
        ("if-none-match: \"1\"", 304, 0),
        ("range: bytes=0-9\nif-range: \"0\"", 200, LENGTH),
    ] {
        let reply = cinema.get(2, lines).await;
        assert_eq!((reply.status, reply.body.unwrap().len()), (status, length));
    }
    let head = Reply::read(cinema.open(0, "HEAD /film", "").await).await;
    assert_eq!((head.header("content-length"), head.text()), (LENGTH.to_string(), ""));
    assert_eq!(cinema.file.take_calls().len(), 20);
}

#[tokio::test(start_paused = true)]
async fn one_revalidation_renews_every_slice() {
    let cinema = Cinema::usual().await;
    cinema.assert_whole(0).await;
    cinema.file.take_calls();
    for _ in 0..3 {
        sleep(secs(61)).await;
        join_all((0..3).map(|node| cinema.assert_whole(node))).await;
        assert_eq!(cinema.file.take_calls(), ["304"]);
    }
    cinema.file.state().version = 2;
    sleep(secs(61)).await;
    cinema.assert_whole(1).await;
    assert!(cinema.stored() < LENGTH as u64 * 5 / 4, "the old slices are freed");
}

#[tokio::test(start_paused = true)]
async fn a_change_under_a_download_ends_it_and_the_next_is_whole() {
    let cinema = Cinema::usual().await;
    let (old, mut body, mut read) =
        (cinema.file.bytes(), cinema.open(0, "/film", "").await.into_body(), Vec::new());
    cinema.file.state().version = 2;
    while let Ok(frame) = body.frame().await.expect("it must end in an error") {
        read.extend(frame.into_data().unwrap());
    }
    assert!(old.starts_with(&read));
    join_all((0..3).map(|node| cinema.assert_whole(node))).await;
}

#[tokio::test(start_paused = true)]
async fn a_change_that_is_noticed_before_the_head_is_sent_costs_no_error() {
    let cinema = Cinema::usual().await;
    cinema.open(0, "HEAD /film", "").await;
    cinema.file.state().version = 2;
    cinema.assert_whole(1).await;
}

#[tokio::test(start_paused = true)]
async fn any_removal_takes_every_slice() {
    let cinema = Cinema::usual().await;
    for way in 0..5 {
        cinema.assert_whole(way).await;
        assert_eq!(cinema.file.take_calls().len(), 22, "{way}");
        let cache = &cinema.caches[1];
        match way {
            0 => cache.remove(url("/film")).await,
            1 => cache.remove_tag("films").await,
            2 => cache.remove_prefix(url("/fi")).await,
            3 => cache.remove_path("/film").await,
            _ => cache.clear().await,
        }
        .unwrap();
        assert_eq!(cinema.stored(), 0, "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_goes_on_when_a_member_dies_and_reads_only_a_little_ahead() {
    let cinema = Cinema::usual().await;
    let mut body = cinema.open(0, "/film", "").await.into_body();
    let first = body.frame().await.unwrap().unwrap().into_data().unwrap();
    sleep(secs(10)).await;
    assert!(cinema.file.take_calls().len() <= 5);
    cinema.fleet.crash(1).await;
    assert!([first, body.collect().await.unwrap().to_bytes()].concat() == cinema.file.bytes());
}

#[tokio::test(start_paused = true)]
async fn a_file_larger_than_the_fleet_does_not_push_out_small_entries() {
    let cinema = Cinema::new(100 * SLICE, 1 << 20).await;
    for _ in 0..2 {
        for page in 0..150 {
            cinema.open(page, &format!("/{page}"), "").await;
        }
        join_all((0..3).map(|node| cinema.assert_whole(node))).await;
    }
    assert_eq!(cinema.pages.get(), 150);
}

#[tokio::test(start_paused = true)]
async fn a_private_file_is_not_sliced_and_its_slices_are_not_for_others() {
    let cinema = Cinema::usual().await;
    cinema.file.state().lines = SLICEABLE.replace("max-age=60", "private, max-age=60");
    cinema.assert_whole(0).await;
    assert_eq!((cinema.file.take_calls(), cinema.stored()), (vec!["whole".into()], 0));

    // It turns private between its head and its slices.
    let cinema = Cinema::usual().await;
    cinema.open(0, "HEAD /film", "").await;
    cinema.file.state().lines += "\nset-cookie: a=1";
    cinema.assert_whole(0).await;
    assert!(cinema.stored() < SLICE as u64);

    // One client's slices vary, though the head did not.
    let cinema = Cinema::usual().await;
    cinema.open(0, "HEAD /film", "").await;
    cinema.file.state().lines += "\nvary: cookie";
    assert!(cinema.get(0, "cookie: a=1").await.body == Some(cinema.file.bytes()));
    assert!(cinema.stored() < SLICE as u64);
}

#[tokio::test(start_paused = true)]
async fn a_client_whose_slices_are_private_gets_them_after_those_that_are_stored() {
    let cinema = Cinema::usual().await;
    cinema.get(0, "range: bytes=0-9").await;
    cinema.file.state().lines += "\nset-cookie: a=1";
    cinema.assert_whole(1).await;
    assert!(cinema.stored() < 2 * SLICE as u64);
}

#[tokio::test(start_paused = true)]
async fn slices_need_not_repeat_their_heads_vary() {
    let cinema = Cinema::usual().await;
    cinema.file.state().lines += "\nvary: accept-encoding";
    cinema.open(0, "HEAD /film", "").await;
    cinema.file.state().lines = SLICEABLE.into();
    for node in 0..3 {
        cinema.assert_whole(node).await;
    }
    assert_eq!(cinema.file.take_calls().len(), 22);
}

#[tokio::test(start_paused = true)]
async fn a_soft_removal_costs_one_revalidation() {
    let cinema = Cinema::usual().await;
    cinema.assert_whole(0).await;
    cinema.file.take_calls();
    cinema.caches[0].softly().remove_tag("films").await.unwrap();
    cinema.assert_whole(1).await;
    assert_eq!(cinema.file.take_calls(), ["304"]);
}

#[tokio::test(start_paused = true)]
async fn a_file_that_cannot_be_sliced_streams_through_and_its_ranges_go_to_the_source() {
    for (old, new, honours_ranges) in
        [("etag: ", "etag: W/", true), ("accept-ranges", "x", true), ("", "", false)]
    {
        let cinema = Cinema::usual().await;
        cinema.file.state().lines = SLICEABLE.replace(old, new);
        cinema.file.state().honours_ranges = honours_ranges;
        for node in 0..3 {
            let reply = cinema.get(node, "range: bytes=-100").await;
            let expected = if honours_ranges { (206, 100) } else { (200, LENGTH) };
            assert_eq!((reply.status, reply.body.as_ref().unwrap().len()), expected, "{new}");
            assert!(cinema.file.bytes().ends_with(&reply.body.unwrap()));
            cinema.assert_whole(node).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_reader_is_cut_off_or_held_up_by_another() {
    for states_length in [true, false] {
        let cinema = Cinema::new(100 * SLICE, 16 << 20).await;
        cinema.file.state().lines = FRESH.into();
        cinema.file.state().states_length = states_length;
        let read = async |node, pause| {
            let (start, mut read) = (tokio::time::Instant::now(), Vec::new());
            let mut body = cinema.open(node, "/film", "").await.into_body();
            while let Some(frame) = body.frame().await {
                read.extend(frame.unwrap().into_data().unwrap());
                sleep(millis(pause)).await;
            }
            assert!(read == cinema.file.bytes());
            start.elapsed()
        };
        let times =
            join_all([(0, 1), (0, 500), (1, 1), (2, 500)].map(|(node, pause)| read(node, pause)))
                .await;
        assert!(times[0].max(times[2]) < secs(10), "{times:?}");
    }
}

#[tokio::test]
async fn a_clients_cache_has_slices_too() {
    let (file, socket) = (File::new(LENGTH), listener().await);
    let (served, address) = (file.clone(), socket.local_addr().unwrap());
    let app =
        axum::Router::new().fallback(async move |headers: http::HeaderMap| served.serve(&headers));
    let _server = background(async { axum::serve(socket, app).await });
    let cluster = cluster_cache::Cluster::builder("n").build().unwrap();
    let cache = ClusterCacheLayer::http_client(&cluster, "films")
        .slices()
        .max_entry_size(SLICE)
        .build()
        .unwrap();
    let client = hyper_util::client::legacy::Client::builder(hyper_util::rt::TokioExecutor::new());
    let client = cache.layer(client.build_http::<Body>());
    for _ in 0..2 {
        let response =
            client.serve(request::<Body>(&format!("http://{address}/film?v=1"), "")).await;
        assert!(Reply::read(response.unwrap()).await.body == Some(file.bytes()));
    }
    assert_eq!(file.take_calls().len(), 22);
}

#[tokio::test(start_paused = true)]
async fn a_failing_slice_does_not_send_its_waiters_to_the_source() {
    for (range, answer) in [("range: bytes=0-9", "503"), ("", "503 retry-after: 30")] {
        let cinema = Cinema::usual().await;
        cinema.get(0, "range: bytes=-100").await;
        cinema.file.take_calls();
        let lines = format!("{range}\nanswer: {answer}");
        let replies = join_all((0..90).map(|node| cinema.get(node, &lines))).await;
        assert!(replies.iter().all(|reply| reply.status == 503));
        let calls = cinema.file.take_calls().len();
        assert!(calls <= 7, "{calls} calls for {lines:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_404_for_a_slice_removes_the_file_only_if_it_is_for_everyone() {
    for (lines, stays) in [
        ("answer: 404 cache-control: private", true),
        ("answer: 404\ncookie: user=1", true),
        ("answer: 404", false),
        ("answer: 404 cache-control: max-age=5", false),
    ] {
        let cinema = Cinema::usual().await;
        cinema.get(0, "range: bytes=-100").await;
        assert_eq!(cinema.get(1, &format!("range: bytes=0-9\n{lines}")).await.status, 404);
        cinema.file.take_calls();
        assert_eq!(cinema.get(2, "range: bytes=-100").await.status, 206);
        assert_eq!(cinema.file.take_calls().is_empty(), stays, "{lines}");
    }
}

/// One node, before a source that takes `pause` for each 16 KiB of the file.
fn slow_source(
    configure: impl FnOnce(Builder<Http<Sliced>>) -> Builder<Http<Sliced>>,
    pause: Duration,
) -> (File, BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>) {
    let (file, cluster) = (File::new(LENGTH), Cluster::builder("n").build().unwrap());
    let builder = ClusterCacheLayer::http(&cluster, "g").slices().max_entry_size(SLICE);
    let (cache, served) = (configure(builder).build().unwrap(), file.clone());
    let files = cache.layer(tower::service_fn(move |request: Request<Body>| {
        let slowly = move |chunk| sleep(pause).map(|()| chunk);
        let response = served.serve(request.headers());
        let response = response.map(|body| Body::from_stream(body.into_data_stream().then(slowly)));
        std::future::ready(Ok::<_, Infallible>(response))
    }));
    let files = ServiceExt::<Request<Body>>::map_response(files, |it| it.map(Body::new));
    let files = BoxCloneSyncService::new(files);
    // `/page` reads the file through the same cache.
    let inner = files.clone();
    let pages = cache.layer(tower::service_fn(move |_: Request<Body>| {
        let film = inner.clone().oneshot(request("/film", ""));
        async move {
            let film = Reply::read(film.await?).await;
            Ok::<_, Infallible>(respond(film.status, "", film.body.unwrap()))
        }
    }));
    let site = tower::service_fn(move |request: Request<Body>| match request.uri().path() {
        "/film" => files.clone().oneshot(request).boxed(),
        _ => pages.clone().oneshot(request).map_ok(|it| it.map(Body::new)).boxed(),
    });
    (file, BoxCloneSyncService::new(site))
}

#[tokio::test(start_paused = true)]
async fn a_source_too_slow_to_give_a_slice_in_time_still_answers() {
    let (file, site) = slow_source(|builder| builder.load_timeout(secs(2)), secs(1));
    for (lines, length) in [("range: bytes=0-99", 100), ("", LENGTH)] {
        let reply = Reply::read(site.clone().oneshot(request("/film", lines)).await.unwrap()).await;
        assert!(reply.body == Some(file.bytes().slice(..length)), "{}", reply.status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_lends_its_turn_to_the_slices_that_it_reads() {
    let (file, site) = slow_source(|builder| builder.concurrent_loads(1, secs(5)), millis(1));
    let reply = Reply::read(site.oneshot(request("/page", "")).await.unwrap()).await;
    assert!(reply.body == Some(file.bytes()), "{}", reply.status);
}

#[tokio::test(start_paused = true)]
async fn slices_are_only_stored_if_the_companion_approves_their_head() {
    for (added, entries) in [("set-cookie: user=1", 0), ("", 22)] {
        let (file, cluster) = (File::new(LENGTH), Cluster::builder("n").build().unwrap());
        let cache = ClusterCacheLayer::http(&cluster, "g").slices().max_entry_size(SLICE);
        let (cache, served) = (cache.build().unwrap(), file.clone());
        let site = cache.layer(tower::service_fn(move |request: Request<Body>| {
            std::future::ready(Ok::<_, Infallible>(served.serve(request.headers())))
        }));
        let site = ServiceExt::<Request<Body>>::map_response(site, move |mut response| {
            response.headers_mut().extend(headers(added));
            response
        });
        let site = cluster_cache::CompanionLayer::new().layer(site);
        for _ in 0..2 {
            let response = site.clone().oneshot(request::<Body>("/film", "")).await.unwrap();
            assert!(Reply::read(response).await.body == Some(file.bytes()));
        }
        assert_eq!(cache.stats().main.items, entries, "{added}");
    }
}
