//! A transport whose far end is in this process. It answers the link as a member would, by
//! asking a Go node, so the read path never knows the difference.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::{sync::Notify, task::JoinSet};

use super::{Dialect, Pool, client::Client};
use crate::{
    BoxError, Failure, Member,
    entry::{Share, Tags, Target},
    peer::{
        LinkBody,
        frames::Decoder,
        handshake::Hello,
        link::{Arrival, Link},
        message::{Call, Message, Record, Want, WireAnswer, WireBody},
        stream::{Lost, Stream},
        transport::Transport,
    },
    time::{Clock, Lifetime, Tick},
    value::{encoded::Problem, policy::FORMAT},
};

const REMOVALS_AT_ONCE: usize = 16;

pub(super) fn transport(pool: Pool) -> Transport {
    Transport::new(tower::service_fn(move |request| open(pool.clone(), request)))
}

async fn open(pool: Pool, request: Request<LinkBody>) -> Result<Response<LinkBody>, BoxError> {
    let member: &Member = request.extensions().get().ok_or("the request names no member")?;
    let id = member.id().ok_or("a Go node cannot tell its id, so the peer list must")?;
    let client = Arc::new(Client::new(&pool, member.url()));
    client.ping().await.map_err(|_| "it did not answer over HTTP")?;
    let hello = Hello {
        cluster: Hello::claimed_in(request.headers()).cluster,
        member: id.into(),
        run: crate::random::id(),
        level: 1,
        log: None,
    };
    let (link, outgoing) = Link::new(false);
    let mut response = Response::new(LinkBody::new(outgoing));
    *response.headers_mut() = hello.headers();
    tokio::spawn(async move {
        let pinged = Notify::new();
        tokio::select! {
            biased;
            () = link.closed() => {}
            _ = translate(&link, request.into_body(), &client, &pinged) => {}
            _ = answer_pings(&link, &client, &pinged) => {}
        }
        link.close();
    });
    Ok(response)
}

async fn answer_pings(link: &Link, client: &Client, pinged: &Notify) -> Result<(), Lost> {
    loop {
        pinged.notified().await;
        client.ping().await?;
        link.send_control(&Message::Pong { leaving: false });
    }
}

async fn translate(
    link: &Arc<Link>,
    mut body: LinkBody,
    client: &Arc<Client>,
    pinged: &Notify,
) -> Result<(), BoxError> {
    let (mut decoder, mut exchanges) = (Decoder::default(), JoinSet::new());
    loop {
        let mut chunk = body.frame().await.ok_or("closed")??.into_data().unwrap_or_default();
        while let Some((id, message)) = decoder.next(&mut chunk)? {
            match link.deliver(id, message) {
                Some(Arrival::Control(Message::Ping { .. })) => pinged.notify_one(),
                Some(Arrival::Opened(stream, message)) => {
                    drop(exchanges.spawn(exchange(client.clone(), stream, message)))
                }
                _ => {}
            }
        }
        while exchanges.try_join_next().is_some() {}
    }
}

/// What a dialect cannot do ends the stream unanswered, so a write names that node as unreached.
async fn exchange(client: Arc<Client>, stream: Stream, message: Message) -> Result<(), Lost> {
    let reply = match message {
        Message::Invalidate(record) => invalidate(&client, &record).await?,
        // Any request would make a Go node load.
        Message::Call { call: Call::Ask(_, ask), .. } if ask.want == Want::Peek => Message::Absent,
        Message::Call { group, call: Call::Ask(key, ask) } => {
            let context =
                ask.query.strip_prefix(&FORMAT).map(|context| ask.query.slice_ref(context));
            read(&client, group, key, context.ok_or(Lost)?).await?
        }
        Message::Call { group, call: Call::Set(key) } => {
            stream.send(&Message::Ready);
            let Message::Answer(WireAnswer { head, life, .. }) = stream.recv().await? else {
                return Err(Lost);
            };
            let left = (life.expires != Tick::NEVER).then(|| life.expires.since(Tick::ZERO));
            let value = head.strip_prefix(&FORMAT).and_then(|rest| rest.strip_prefix(&[1]));
            client.write(group, key, value.map(|value| (head.slice_ref(value), left))).await?;
            Message::Done
        }
        // There is no hand-off: nothing to copy, and no use in offering again.
        Message::Greet | Message::Call { .. } => Message::Done,
        _ => return Err(Lost),
    };
    stream.send_last(&reply);
    Ok(())
}

async fn invalidate(client: &Client, record: &Record) -> Result<Message, Lost> {
    // Its nodes keep no copies, and may pass a DELETE on to the owner of the new value.
    if !(record.kind.set && client.dialect == Dialect::Ubgo) {
        let remove = async |target| match target {
            Target::Key(key) => client.write(record.group.clone(), key, None).await,
            _ => Err(Lost),
        };
        stream::iter(record.targets.clone())
            .map(remove)
            .buffer_unordered(REMOVALS_AT_ONCE)
            .try_collect::<()>()
            .await?;
    }
    Ok(Message::Done)
}

async fn read(client: &Client, group: Bytes, key: Bytes, context: Bytes) -> Result<Message, Lost> {
    let clock = Clock::new();
    let (found, (value, left)) = match client.get(group, key, context).await? {
        Ok(value) => (true, value),
        Err(Problem::NotFound) => (false, (Bytes::new(), Duration::ZERO)),
        Err(Problem::BadRequest(why) | Problem::Failed(why)) => {
            return Ok(Message::Failed(Failure::Load(why.into()).into()));
        }
    };
    Ok(Message::Answer(WireAnswer {
        reason: None,
        life: Lifetime::until(clock.now().plus(left)),
        tags: Tags::default(),
        share: if left.is_zero() { Share::Once } else { Share::Store },
        loaded: false,
        stale: false,
        head: [&FORMAT[..], &[found.into()], &value].concat().into(),
        body: WireBody::Inline(Bytes::new()),
    }))
}
