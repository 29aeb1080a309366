//! What happens to a request before the cache sees it.
//!
//! Whatever changes what the origin will be asked must happen here. Done after the cache, it
//! would let a client store one URL's or one variant's response under another's key.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
    time::Instant,
};

use cluster_cache::{
    ClusterCache,
    http::{Http, ResponseBody, Sliced},
};
use futures::{
    FutureExt,
    future::{BoxFuture, Either},
};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri, Version,
    header, uri::Authority,
};
use hyper::body::{Body, Incoming};

use crate::{
    client_body::ClientBody,
    origin::{FORWARDED_FOR, FORWARDED_PROTO, Login, Origin, OriginBody},
    refusal::{Refusal, plain},
    routes::{Destination, Routes},
    settings::Settings,
};

type Cached = ClusterCache<Http<Sliced>, Origin>;
type Reply = Result<Response<ResponseBody<OriginBody>>, Infallible>;

#[derive(Clone)]
pub(crate) struct Front {
    routes: Routes,
    tls: bool,
    access_log: bool,
    client: IpAddr,
    forwarded_for: HeaderValue,
    login: OnceLock<Login>,
}

impl Front {
    pub(crate) fn new(routes: Routes, settings: &Settings) -> Self {
        let (client, forwarded_for) = (settings.listen.ip(), HeaderValue::from_static("unknown"));
        Self {
            routes,
            tls: false,
            access_log: settings.access_log,
            client,
            forwarded_for,
            login: OnceLock::new(),
        }
    }

    pub(crate) fn for_client(&self, address: SocketAddr, tls: bool) -> Self {
        let client = address.ip().to_canonical();
        let forwarded_for =
            client.to_string().try_into().unwrap_or_else(|_| self.forwarded_for.clone());
        Self { client, forwarded_for, tls, login: OnceLock::new(), ..self.clone() }
    }

    fn prepare(&self, request: &mut Request<Incoming>) -> Result<(), Refusal> {
        if request.method() == Method::CONNECT {
            return Err((StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy"));
        }
        let (mut hosts, mut cookies, mut is_odd, mut to_strip) = (0, 0, false, false);
        let mut is_login = false;
        for (name, value) in request.headers() {
            match name.as_str() {
                "host" => {
                    hosts += if is_host(value.as_bytes()) { 1 } else { 2 };
                    is_odd |= value.as_bytes().iter().any(u8::is_ascii_uppercase)
                        || value.as_bytes().ends_with(b":");
                }
                "transfer-encoding" if !value.as_bytes().eq_ignore_ascii_case(b"chunked") => {
                    return Err((
                        StatusCode::NOT_IMPLEMENTED,
                        "the only transfer coding is chunked",
                    ));
                }
                "cookie" => cookies += 1,
                "authorization" => is_login |= Login::is_in(value),
                "connection" => to_strip |= value != "keep-alive",
                "upgrade" | "forwarded" | "x-forwarded-host" => to_strip = true,
                _ => {}
            }
        }
        if hosts > 1 || hosts == 0 && request.version() == Version::HTTP_11 {
            return Err((StatusCode::BAD_REQUEST, "the request needs one valid Host"));
        }
        if let Some(authority) = request.uri().authority() {
            let host = authority
                .as_str()
                .trim_end_matches(':')
                .to_ascii_lowercase()
                .parse()
                .ok()
                .filter(|host: &HeaderValue| is_host(host.as_bytes()));
            let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
            let target = if target.starts_with('?') {
                format!("/{target}").parse()
            } else {
                target.parse::<Uri>()
            };
            let (host, target) =
                host.zip(target.ok()).ok_or((StatusCode::BAD_REQUEST, "the URL is not valid"))?;
            request.headers_mut().insert(header::HOST, host);
            *request.uri_mut() = target;
        }
        if is_login {
            // The streams of one HTTP/2 connection may be those of many users.
            let own = (request.version() < Version::HTTP_2)
                .then(|| self.login.get_or_init(Login::default));
            request.extensions_mut().insert(own.cloned().unwrap_or_default());
        }
        let headers = request.headers_mut();
        if to_strip {
            strip(headers);
        }
        if cookies > 1 {
            // HTTP/2 may split them, and HTTP/1.1 may not (RFC 9113, section 8.2.3).
            let crumbs: Vec<_> =
                headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
            if let Ok(line) = HeaderValue::try_from(crumbs.join(&b"; "[..])) {
                headers.insert(header::COOKIE, line);
            }
        }
        if is_odd && let Some(host) = headers.get_mut(header::HOST) {
            // The key is in lower case, so an origin that minds the case must not see any other.
            let plain = host.as_bytes().strip_suffix(b":").unwrap_or(host.as_bytes());
            *host = plain.to_ascii_lowercase().try_into().unwrap_or_else(|_| host.clone());
        }
        if self.tls {
            headers.insert(FORWARDED_PROTO, HeaderValue::from_static("https"));
        }
        headers.append(FORWARDED_FOR, self.forwarded_for.clone());
        Ok(())
    }

    fn logged(&self, request: Request<Incoming>) -> BoxFuture<'static, Reply> {
        let (client, start, method, uri) =
            (self.client, Instant::now(), request.method().clone(), request.uri().clone());
        let host = request
            .headers()
            .get(header::HOST)
            .map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned());
        let host = uri.authority().map(Authority::host).map(Into::into).or(host);
        let log = move |reply: &Reply| {
            let Ok(response) = reply.as_ref().map_err(|never| *never);
            let cache = response.headers().get_all(header::CACHE_STATUS).iter().next_back();
            tracing::info!(
                target: "access",
                %client,
                method = method.as_str(),
                host,
                path = uri.path(),
                status = response.status().as_u16(),
                cache = cache.and_then(|status| status.to_str().ok()),
                seconds = start.elapsed().as_secs_f64(),
            );
        };
        self.answer(request).inspect(log).boxed()
    }

    fn answer(
        &self,
        mut request: Request<Incoming>,
    ) -> <Self as hyper::service::Service<Request<Incoming>>>::Future {
        let has_body = !request.body().is_end_stream();
        let refuse =
            |refusal| Either::Right(std::future::ready(Ok(plain(refusal, has_body))).boxed());
        if let Err(refusal) = self.prepare(&mut request) {
            return refuse(refusal);
        }
        let table = self.routes.table.load();
        let host = || request.headers().get(header::HOST).map_or(&[][..], HeaderValue::as_bytes);
        let found = table.find(host, request.uri().path());
        let Some((_, Destination { route, origin: Some(origin), host })) = found else {
            return refuse((StatusCode::NOT_FOUND, "no route matches the URL"));
        };
        // A write also removes the client's URL from the routes whose keys have the host.
        if let Some(host) = host.as_ref().filter(|_| request.method().is_safe()) {
            request.headers_mut().insert(header::HOST, host.clone());
        }
        Either::Left(route.serve(&self.routes.cache, origin, request.map(ClientBody::from)))
    }
}

impl hyper::service::Service<Request<Incoming>> for Front {
    type Response = Response<ResponseBody<OriginBody>>;
    type Error = Infallible;
    type Future =
        Either<<Cached as tower::Service<Request<ClientBody>>>::Future, BoxFuture<'static, Reply>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        if self.access_log { Either::Right(self.logged(request)) } else { self.answer(request) }
    }
}

fn is_host(text: &[u8]) -> bool {
    !text.is_empty()
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%:[]".contains(byte))
}

/// Removes what was meant for this hop, and claims about the host that the key would not show.
fn strip(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::CONNECTION).into_iter();
    let options: Vec<_> = lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok())
        .collect();
    // Such a tunnel would carry requests that this proxy never sees.
    let carries_http = |protocols: &HeaderValue| {
        let protocols = protocols.as_bytes().to_ascii_lowercase();
        protocols.split(|&byte| byte == b',').any(|p| {
            [&b"h2"[..], b"tls", b"http/"].iter().any(|known| p.trim_ascii().starts_with(known))
        })
    };
    let upgrade = headers
        .remove(header::UPGRADE)
        .filter(|to| options.contains(&header::UPGRADE) && !carries_http(to));
    // A client must not be able to take these away: they decide the key and the framing.
    let kept = [
        header::HOST,
        header::CONTENT_LENGTH,
        header::TRANSFER_ENCODING,
        FORWARDED_FOR,
        FORWARDED_PROTO,
    ];
    let claims =
        [header::CONNECTION, header::FORWARDED, HeaderName::from_static("x-forwarded-host")];
    for name in options.iter().filter(|name| !kept.contains(name)).chain(&claims) {
        headers.remove(name);
    }
    headers.extend(upgrade.map(|to| (header::UPGRADE, to)));
}
