//! A server's one large file, in versions.

use std::sync::{Arc, Mutex};

use axum::body::Body;
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, Response};

use super::site::respond;

#[derive(Clone)]
pub struct File(Arc<Mutex<State>>);

pub struct State {
    pub length: usize,
    pub version: u8,
    /// Its headers, in which `VERSION` stands for the version.
    pub lines: String,
    pub honours_ranges: bool,
    pub states_length: bool,
    /// The `Range` of each request, or `whole`, or `304`.
    pub calls: Vec<String>,
}

pub const SLICEABLE: &str = "cache-control: max-age=60\netag: \"VERSION\"\naccept-ranges: bytes\ncontent-type: video/mp4\nsurrogate-key: films";

impl File {
    pub fn new(length: usize) -> Self {
        let state = State {
            length,
            version: 1,
            lines: SLICEABLE.into(),
            honours_ranges: true,
            states_length: true,
            calls: Vec::new(),
        };
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.state().calls)
    }

    /// No two places in it are alike, nor two versions in any place.
    pub fn bytes(&self) -> Bytes {
        let (state, mut bytes) = (self.state(), Vec::new());
        bytes.resize(state.length, 0);
        fastrand::Rng::with_seed(state.version.into()).fill(&mut bytes);
        bytes.into()
    }

    pub fn serve(&self, request: &HeaderMap) -> Response<Body> {
        let (bytes, mut state) = (self.bytes(), self.state());
        let mut lines = state.lines.replace("VERSION", &state.version.to_string());
        let header =
            |name| request.get(name).map(|value: &http::HeaderValue| value.to_str().unwrap());
        if header("if-none-match") == Some(&format!("\"{}\"", state.version)) {
            state.calls.push("304".into());
            return respond(304, &lines, ());
        }
        state.calls.push(header("range").unwrap_or("whole").into());
        let range = header("range").filter(|_| state.honours_ranges).map(|range| {
            match range[6..].split_once('-').unwrap() {
                ("", suffix) => bytes.len() - suffix.parse::<usize>().unwrap()..bytes.len(),
                (first, last) => {
                    first.parse().unwrap()
                        ..last.parse().map_or(bytes.len(), |last: usize| bytes.len().min(last + 1))
                }
            }
        });
        if let Some(range) = &range {
            lines += &format!(
                "\ncontent-range: bytes {}-{}/{}",
                range.start,
                range.end - 1,
                bytes.len()
            );
        }
        let (status, body) = range.map_or((200, bytes.clone()), |range| (206, bytes.slice(range)));
        if state.states_length {
            lines += &format!("\ncontent-length: {}", body.len());
        }
        let chunks = stream::iter((0..body.len()).step_by(16 << 10)).map(move |at| {
            Ok::<_, std::convert::Infallible>(body.slice(at..body.len().min(at + (16 << 10))))
        });
        respond(status, &lines, Body::from_stream(chunks))
    }
}
