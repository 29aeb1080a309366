//! `purge` and `status`: clients of a node's admin port.

use std::{process::ExitCode, time::Duration};

use bytes::Bytes;

use http::{Request, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use serde_json::{Value, json};

use crate::{
    Result, files, one_line, say,
    settings::commands::{Node, Purge, Status},
};

const TIMEOUT: Duration = Duration::from_secs(30);

impl Node {
    async fn ask(&self, path: &str, body: Option<Value>) -> Result<Value> {
        let address = self
            .admin_listen
            .as_deref()
            .ok_or("give the node's admin port, such as --admin 127.0.0.1:6001")?;
        let address = address.trim().trim_start_matches("http://").trim_end_matches('/');
        // A node that listens everywhere also listens on loopback.
        let address = match address.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => address.to_owned(),
        };
        let mut request = Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(format!("http://{address}{path}"))
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(token) =
            files::admin_token(self.admin_token.as_ref(), self.admin_token_file.as_deref())?
        {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let body = Full::new(Bytes::from(body.map(|body| body.to_string()).unwrap_or_default()));
        let request = request
            .body(body)
            .map_err(|error| format!("cannot use that admin address or token: {error}"))?;
        let exchange = async {
            let response =
                Client::builder(TokioExecutor::new()).build_http().request(request).await.ok()?;
            Some((
                response.status(),
                Limited::new(response.into_body(), 16 << 20).collect().await.ok()?,
            ))
        };
        let answered = tokio::time::timeout(TIMEOUT, exchange).await.ok().flatten();
        let (status, body) = answered.ok_or_else(|| format!("no answer from {address}"))?;
        let answer = serde_json::from_slice::<Value>(&body.to_bytes()).ok();
        match answer.filter(|answer| {
            ["members", "unreached", "error"].iter().any(|key| answer.get(key).is_some())
        }) {
            Some(answer) if status.is_success() => Ok(answer),
            Some(answer) => Err(format!("{address} refused: {}", text(&answer["error"])).into()),
            None => Err(format!("{address} is not an admin port: it answered {status}").into()),
        }
    }
}

fn text(value: &Value) -> String {
    one_line(value.as_str().unwrap_or_default())
}

pub(crate) async fn purge(purge: Purge) -> Result<ExitCode> {
    let Purge { url, path, prefix, tag, key, all, group, soft, node } = purge;
    let named = [("url", url), ("path", path), ("prefix", prefix), ("tag", tag)];
    let named = named.into_iter().filter_map(|(kind, text)| Some(json!({ kind: text? })));
    let key = key.map(|key| {
        let compound = serde_json::from_str(&key).ok().filter(|_| key.starts_with(['[', '{', '"']));
        json!({ "key": compound.unwrap_or(Value::String(key)) })
    });
    let given: Vec<_> = named.chain(key).chain(all.then(|| json!({ "all": true }))).collect();
    let Ok([mut what]) = <[_; 1]>::try_from(given) else {
        return Err("give exactly one of --url, --path, --prefix, --tag, --key and --all".into());
    };
    // A node of the first release refuses a field that it does not know.
    let options =
        [("group", group.map(Value::String)), ("soft", soft.then_some(Value::Bool(true)))];
    for (name, value) in options {
        value.into_iter().for_each(|value| what[name] = value);
    }
    let answer = node.ask("/purge", Some(what)).await?;
    let unreached: Vec<_> =
        answer["unreached"].as_array().into_iter().flatten().map(text).collect();
    if unreached.is_empty() {
        say("purged on every member");
        return Ok(ExitCode::SUCCESS);
    }
    say(&format!("purged, but not yet on {}", unreached.join(", ")));
    Ok(ExitCode::FAILURE)
}

pub(crate) async fn status(Status { json, node }: Status) -> Result<ExitCode> {
    let stats = node.ask("/stats", None).await?;
    let members = || stats["members"].as_array().into_iter().flatten();
    let exit = if members().all(|member| member["up"] == true) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    };
    if json {
        say(&format!("{stats:#}"));
        return Ok(exit);
    }
    let number = |value: &Value| value.as_f64().unwrap_or(0.0);
    let width = |key: &str| members().map(|member| text(&member[key]).len()).max().unwrap_or(0);
    let ready = if stats["ready"] == true { "ready" } else { "not ready" };
    say(&format!("{} is {ready}, version {}", text(&stats["id"]), text(&stats["version"])));
    for member in members() {
        let health = match (member["up"] == true, member["leaving"] == true) {
            (true, false) => "up".into(),
            (true, true) => "leaving".into(),
            (false, _) => format!("down: {}", text(&member["error"])),
        };
        let (id, url, share) =
            (text(&member["id"]), text(&member["url"]), 100.0 * number(&member["share"]));
        say(&format!(
            "  {id:0$}  {url:1$}  {share:5.1}% of the ring  {health}",
            width("id"),
            width("url")
        ));
    }
    if let Some(disk) = Some(&stats["disk"]).filter(|disk| disk.is_object()) {
        let [used, size] = ["bytes", "size"].map(|key| number(&disk[key]) / 1_048_576.0);
        let state =
            if disk["problem"].is_null() { "is in use".into() } else { text(&disk["problem"]) };
        say(&format!("the disk {state}: {} entries in {used:.1} of {size:.0} MiB", disk["items"]));
    }
    for (name, group) in stats["groups"].as_object().into_iter().flatten() {
        let both = |key: &str| number(&group["main"][key]) + number(&group["hot"][key]);
        let (used, limit) = (both("bytes") / 1_048_576.0, number(&group["memory"]) / 1_048_576.0);
        let ratio = 100.0 * number(&group["hits"]) / number(&group["gets"]).max(1.0);
        say(&format!(
            "{}: {} entries in {used:.1} of {limit:.0} MiB",
            one_line(name),
            both("items")
        ));
        say(&format!(
            "  {} gets, {ratio:.1}% local hits, {} from peers, {} coalesced, {} loads, {} load errors",
            group["gets"],
            group["peer_fetches"],
            group["coalesced"],
            group["loads"],
            group["load_errors"],
        ));
    }
    Ok(exit)
}
