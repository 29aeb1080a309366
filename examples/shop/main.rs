//! A whole app: sessions, a login, a cached list, and a write that clears it.
//!
//! `cargo run --example shop --features admin` starts one node on <http://127.0.0.1:3000>. Sign in
//! with any name and the password `demo`. For a cluster, give each process its own `LISTEN`, the
//! same `DATA` folder, and the `CLUSTER_CACHE_*` variables, as `deploy/app.yaml` does.

mod data;

use std::{env, time::Duration};

use axum::{
    Extension, Form, Router,
    extract::{Query, State},
    http::StatusCode,
    response::{Html, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use cluster_cache::{
    BoxError, Cluster, ClusterCacheLayer, CompanionLayer,
    admin::Admin,
    http::{CacheOptions, RemoveFromCache},
};
use serde::Deserialize;
use tokio::net::TcpListener;
use tower_sessions::{Session, SessionManagerLayer};

use self::data::Data;

const PAGE_SIZE: usize = 20;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let data = Data::open(env::var("DATA").map_or(env::temp_dir().join("shop"), Into::into))?;
    let socket = TcpListener::bind(env::var("LISTEN").unwrap_or("127.0.0.1:3000".into())).await?;

    let cluster = Cluster::from_env()?;
    Admin::serve_from_env(&cluster)?;
    let cache = ClusterCacheLayer::http(&cluster, "pages").ttl(Duration::from_secs(60));
    let cache = cache.not_found_ttl(Duration::from_secs(5)).ignore_cookie("_ga*").build()?;

    let for_everyone = CacheOptions::new().ttl(Duration::from_secs(600)).same_for_everyone();
    let app = Router::new()
        .route("/", get(home))
        .route("/login", get(login_form).post(log_in))
        .route("/logout", post(log_out))
        .route("/items", get(list).layer(for_everyone).post(add))
        .layer(cache)
        // Without TLS in front, a browser would not send a secure cookie back.
        .layer(SessionManagerLayer::new(data.clone()).with_secure(env::var("HTTPS").is_ok()))
        .layer(CompanionLayer::new())
        .with_state(data);
    cluster.run_until_signal(|stop| axum::serve(socket, app).with_graceful_shutdown(stop)).await
}

/// Cached for anonymous visitors. The others have a cookie, so the TTL does not apply to them.
async fn home(session: Session) -> Result<Html<String>, Failure> {
    Ok(Html(match session.get::<String>("user").await? {
        None => r#"<a href="/items">Items</a> <a href="/login">Sign in</a>"#.into(),
        Some(user) => {
            let add = form(&session, "/items", r#"<input name="name" required>"#, "Add").await?;
            let leave = form(&session, "/logout", "", "Sign out").await?;
            format!(r#"Hello, {}. <a href="/items">Items</a>{add}{leave}"#, escape(&user))
        }
    }))
}

/// Never cached: the token starts a session, and the companion sees its cookie.
async fn login_form(session: Session) -> Result<Html<String>, Failure> {
    let fields = r#"<input name="name" required> <input name="password" type="password">"#;
    Ok(Html(form(&session, "/login", fields, "Sign in").await?))
}

#[derive(Deserialize)]
struct Fields {
    token: String,
    #[serde(default)]
    name: String,
    #[serde(default)]
    password: String,
}

async fn log_in(session: Session, Form(fields): Form<Fields>) -> Result<Response, Failure> {
    let password = env::var("PASSWORD").unwrap_or("demo".into());
    if !is_ours(&session, &fields).await? || fields.password != password {
        return Ok(StatusCode::FORBIDDEN.into_response());
    }
    session.cycle_id().await?;
    session.insert("user", fields.name).await?;
    Ok(Redirect::to("/").into_response())
}

async fn log_out(session: Session, Form(fields): Form<Fields>) -> Result<Redirect, Failure> {
    if is_ours(&session, &fields).await? {
        session.flush().await?;
    }
    Ok(Redirect::to("/"))
}

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    page: usize,
}

async fn list(State(data): State<Data>, paging: Query<Paging>) -> Result<Html<String>, Failure> {
    let (items, skipped) = (data.items().await?, paging.page.saturating_mul(PAGE_SIZE));
    let rows = items.iter().skip(skipped).take(PAGE_SIZE).map(|i| format!("<li>{}", escape(i)));
    Ok(Html(format!(r#"<a href="/">Home</a><ul>{}</ul>"#, rows.collect::<String>())))
}

async fn add(
    State(data): State<Data>,
    session: Session,
    Form(fields): Form<Fields>,
) -> Result<Response, Failure> {
    if session.get::<String>("user").await?.is_none() || !is_ours(&session, &fields).await? {
        return Ok(StatusCode::FORBIDDEN.into_response());
    }
    data.add_item(&fields.name).await?;
    // Every page of the list, on every node, before the browser follows the redirect.
    Ok((Extension(RemoveFromCache::new().path("/items")), Redirect::to("/items")).into_response())
}

/// A form with the session's token, which a page of another site cannot know.
async fn form(session: &Session, to: &str, fields: &str, button: &str) -> Result<String, Failure> {
    let token = session.get::<String>("token").await?;
    let token = token.unwrap_or_else(|| tower_sessions::session::Id::default().to_string());
    session.insert("token", &token).await?;
    let hidden = format!(r#"<input type="hidden" name="token" value="{token}">"#);
    Ok(format!(
        r#"<form method="post" action="{to}">{hidden}{fields}<button>{button}</button></form>"#
    ))
}

async fn is_ours(session: &Session, fields: &Fields) -> Result<bool, Failure> {
    Ok(session.get::<String>("token").await?.is_some_and(|token| token == fields.token))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

struct Failure(BoxError);

impl<E: Into<BoxError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        tracing::error!(error = %self.0, "a request failed");
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}
