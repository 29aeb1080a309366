use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, Method, Request, Version};
use http_body::Frame;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use proptest::{
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

fn headers(lines: &str) -> HeaderMap {
    let lines = lines.lines().map(|line| line.split_once(": ").unwrap());
    lines.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

/// With `|` for each line end.
fn written(lines: &str, length: Option<u64>, frames: Vec<Frame<Bytes>>) -> Result<String, String> {
    let (mut head, mut out) = (Request::put("/a?b").body(()).unwrap().into_parts().0, Vec::new());
    (head.headers, head.version) = (headers(lines), Version::HTTP_2);
    let (host, is_upgrade) = (HeaderValue::from_static("h"), lines.contains("websocket"));
    let (mut encoder, mut frames) =
        (Encoder::start(&mut out, &head, &host, length, is_upgrade), frames.into_iter());
    while !encoder.is_done() {
        encoder.put(&mut out, frames.next()).map_err(|error| error.to_string())?;
    }
    let text = String::from_utf8(out).unwrap().replace("\r\n", "|");
    Ok(text.strip_prefix("PUT /a?b HTTP/1.1|host: h|").unwrap().into())
}

fn data(text: &'static str) -> Frame<Bytes> {
    Frame::data(text.into())
}

const OURS: &str = "via: 2 cluster-cache|te: trailers|connection: te|";

#[test]
fn a_request_loses_what_was_for_the_last_hop() {
    let lines = "host: other\nx-forwarded-for: a\nconnection: X-Hop, host\nx-hop: 1\nte: gzip\n\
                 upgrade: h2c\nproxy-authorization: p\nvia: 1.1 cdn\nx-forwarded-for: b";
    let expected = format!("x-forwarded-for: a, b|via: 1.1 cdn|{OURS}content-length: 0||");
    assert_eq!(written(lines, Some(0), vec![]), Ok(expected));
    assert_eq!(
        written("connection: upgrade\nupgrade: websocket", Some(0), vec![]).unwrap(),
        "upgrade: websocket|via: 2 cluster-cache|connection: upgrade|content-length: 0||"
    );
}

#[test]
fn a_request_states_the_length_that_it_sends() {
    let ends =
        |lines, length, frames| written(lines, length, frames).map(|it| it.replace(OURS, ""));
    assert_eq!(ends("content-length: 9", Some(0), vec![]).unwrap(), "content-length: 0||");
    assert_eq!(ends("", Some(2), vec![data("a"), data("b")]).unwrap(), "content-length: 2||ab");
    assert_eq!(ends("content-length: 1", None, vec![data("a")]).unwrap(), "content-length: 1||a");
    assert_eq!(ends("", Some(1), vec![data("ab")]).unwrap_err(), "the body is too long");
    assert_eq!(ends("", Some(2), vec![data("a")]).unwrap_err(), "the body is too short");
    let trailers = Frame::trailers(headers("sum: 1\nhost: h\nunannounced: 2"));
    let lines = "content-length: 1\ntransfer-encoding: chunked\ntrailer: Sum, host";
    assert_eq!(
        ends(lines, None, vec![data(""), data("0123456789"), trailers]).unwrap(),
        "trailer: Sum, host|transfer-encoding: chunked||a|0123456789|0|sum: 1||"
    );
}

fn head(text: &str) -> io::Result<Head> {
    let text = format!("HTTP/{}\r\n\r\n", text.replace('|', "\r\n"));
    Head::parse(text.as_bytes(), &Method::GET).map(Option::unwrap)
}

#[test]
fn a_response_loses_what_was_for_this_hop() {
    let text = "1.0 200 OK|Connection: X-Hop|X-Hop: 1|Keep-Alive: max=1|Content-Length: 2, 2|A : b";
    let expected = headers("content-length: 2\na: b\nvia: 1.0 cluster-cache");
    assert_eq!(head(text).unwrap().response.headers(), &expected);
    let both = head("1.1 200 OK|Content-Length: 2|Transfer-Encoding: chunked").unwrap();
    assert_eq!(both.response.headers(), &headers("via: 1.1 cluster-cache"));
}

#[test]
fn a_connection_is_only_kept_when_its_response_has_a_certain_end() {
    let forever = Some(Duration::MAX);
    for (text, expected) in [
        ("1.1 200 OK|Content-Length: 0", forever),
        ("1.1 304 ", forever),
        ("1.0 204 |Connection: Keep-Alive", forever),
        ("1.1 204 |Keep-Alive: max=9, Timeout = 5", Some(Duration::from_secs(4))),
        ("1.1 204 |Keep-Alive: timeout=1", Some(Duration::from_millis(500))),
        ("1.1 204 |Keep-Alive: timeout=-1", forever),
        ("1.1 200 OK", None),
        ("1.1 304 |Content-Length: 7", None),
        ("1.1 200 OK|Transfer-Encoding: chunked|Transfer-Encoding: chunked", None),
        ("1.0 204 ", None),
        ("1.1 204 |Connection: keep-alive|Connection: a, Close", None),
        ("1.1 200 OK|Transfer-Encoding: other", None),
        ("1.1 200 OK|Transfer-Encoding: chunked|Content-Length: 0", None),
        ("1.1 101 |Upgrade: websocket", None),
    ] {
        assert_eq!(head(text).unwrap().idle_time, expected, "{text}");
    }
    for (lines, expected) in
        [("Content-Length: 0\r\n", forever), ("Content-Length: 7\r\n", None), ("", None)]
    {
        let text = format!("HTTP/1.1 200 OK\r\n{lines}\r\n");
        let head = Head::parse(text.as_bytes(), &Method::HEAD).unwrap().unwrap();
        assert_eq!((head.framing, head.idle_time), (Framing::ENDED, expected), "{lines}");
    }
}

#[test]
fn a_response_whose_body_is_in_doubt_is_refused() {
    for lines in [
        "Content-Length: +1",
        "Content-Length: ",
        "Content-Length: 1|Content-Length: 2|Content-Length: 2",
        "Content-Length: 18446744073709551615",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked|Transfer-Encoding: other",
        "Transfer-Encoding: chunked;a",
        &["A: b"; 1025].join("|"),
    ] {
        assert!(head(&format!("1.1 200 OK|{lines}")).is_err(), "{lines}");
    }
    let long = "a".repeat(16 << 10);
    for body in
        ["\r\n\r\n", "1\nx", "1\r\nxy", "-1\r\n", &format!("1;{long}"), &format!("0\r\n{long}")]
    {
        let (mut framing, mut input) = (Framing::ChunkSize, BytesMut::from(body));
        assert!((0..2).any(|_| framing.decode(&mut input).is_err()), "{body}");
    }
}

/// A whole response's status, data and trailers.
type Read = Option<(u16, Vec<u8>, HeaderMap)>;

/// As it arrives `step` bytes at a time, and then the connection closes. With the bytes left over.
fn ours(text: &[u8], step: usize) -> (Read, usize) {
    let (mut pieces, mut input) = (text.chunks(step), BytesMut::new());
    let mut read = || {
        let Head { response, mut framing, .. } = loop {
            match Head::parse(&input, &Method::GET).ok()? {
                Some(head) => {
                    input.advance(head.length);
                    if !head.is_interim() {
                        break head;
                    }
                }
                None => input.extend(pieces.next()?),
            }
        };
        let (mut data, mut trailers) = (Vec::new(), HeaderMap::new());
        loop {
            match framing.decode(&mut input).ok()? {
                Decoded::Frame(frame) if frame.is_data() => data.extend(frame.into_data().ok()?),
                Decoded::Frame(frame) => trailers = frame.into_trailers().ok()?,
                Decoded::NeedsMore if let Some(piece) = pieces.next() => input.extend(piece),
                Decoded::NeedsMore if framing != Framing::UntilClose => return None,
                _ => return Some((response.status().as_u16(), data, trailers)),
            }
        }
    };
    (read(), input.len() + pieces.flatten().count())
}

async fn hypers(text: Vec<u8>) -> Read {
    let (near, mut far) = tokio::io::duplex(1 << 16);
    let (mut sender, driver) =
        hyper::client::conn::http1::handshake(TokioIo::new(near)).await.ok()?;
    tokio::spawn(driver);
    tokio::spawn(async move {
        far.read_u8().await?;
        far.write_all(&text).await
    });
    let response = sender.send_request(Request::new(Empty::<Bytes>::new())).await.ok()?;
    let (status, body) = (response.status().as_u16(), response.collect().await.ok()?);
    let trailers = body.trailers().cloned().unwrap_or_default();
    Some((status, body.to_bytes().into(), trailers))
}

/// A valid response that ends by itself, and its data.
fn responses() -> impl Strategy<Value = (Vec<u8>, Vec<u8>)> {
    let chunks = prop::collection::vec(("[0a\r\n]{1,20}", select(vec!["", ";a=b", " "])), 0..4);
    let interim =
        select(vec!["", "HTTP/1.1 100 Continue\r\n\r\n", "HTTP/1.1 103 \r\nA: b\r\n\r\n"]);
    let trailers = prop::option::of(select(vec!["", "Sum: 1\r\n", "A: 1\r\nB: 2\r\n"]));
    (interim, chunks, trailers).prop_map(|(interim, chunks, trailers)| {
        let data: String = chunks.iter().map(|chunk| &*chunk.0).collect();
        let chunk = |(data, more): &(String, &str)| {
            format!("{0:01$X}{more}\r\n{data}\r\n", data.len(), data.len() % 19)
        };
        let rest =
            trailers.map_or(format!("Content-Length: {}\r\n\r\n{data}", data.len()), |end| {
                let chunks: String = chunks.iter().map(chunk).collect();
                format!("Transfer-Encoding: Chunked\r\n\r\n{chunks}0\r\n{end}\r\n")
            });
        (format!("{interim}HTTP/1.1 200 OK\r\n{rest}").into(), data.into())
    })
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_response_ends_at_its_last_byte_however_it_arrives((text, data) in responses(), step in 1..40_usize, cut: prop::sample::Index) {
        let (read, left) = ours(&[&text[..], b"HTTP/1.1 2"].concat(), step);
        prop_assert_eq!((read.map(|read| read.1), left), (Some(data), 10));
        prop_assert_eq!(ours(&text[..cut.index(text.len())], step).0, None);
    }

    #[test]
    fn a_damaged_response_is_never_read_otherwise_than_by_hyper(
        (mut text, _) in responses(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), select(b"01f\r\n ;:-\0\xff".to_vec())), 0..3),
        step in 1..40_usize,
    ) {
        for (at, byte) in &damage {
            *at.get_mut(&mut text) = *byte;
        }
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let (read, by_hyper) = (ours(&text, step).0, runtime.block_on(hypers(text.clone())));
        // Either may refuse a little more than the other.
        prop_assume!(damage.is_empty() || read.is_some() == by_hyper.is_some());
        prop_assert_eq!(read, by_hyper, "{}", text.escape_ascii());
    }
}
