//! Keeps a link open to one member, and so knows whether it is up.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{
    address::Address,
    introduction::{Opened, introduce},
    link_task,
    node::Node,
    session::{Opening, Session},
};
use crate::{
    error::BackgroundError,
    peer::{message::Message, stream::Lost},
};

const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(400);
/// How long a new link lets another catch up first, in the hope that nothing is then left to fetch.
const GREETING_TURN: Duration = Duration::from_millis(250);

pub(super) fn start(node: &Arc<Node>, address: Arc<Address>) {
    let shared = node.clone();
    node.tasks.spawn(async move {
        address.dismissed.run_until_cancelled(keep_linked(&shared, &address)).await;
        address.set_link(None, None);
    });
}

async fn keep_linked(node: &Arc<Node>, address: &Address) {
    let mut pause = FIRST_RETRY;
    loop {
        let cause = match connect(node, address).await {
            Ok(None) => return node.members.dialled(address, Ok(None)),
            Ok(Some(session)) => {
                let since = node.clock.now();
                tracing::info!(node = node.id(), member = session.hello.member, "member is up");
                node.members.dialled(address, Ok(Some(session.clone())));
                tokio::select! {
                    biased;
                    () = session.link.down() => {}
                    () = session.relink.notified() => continue,
                }
                if node.clock.now().since(since) > LAST_RETRY {
                    pause = FIRST_RETRY;
                }
                if session.is_leaving() { "it has left" } else { "it stopped answering" }.into()
            }
            Err(cause) => cause,
        };
        // After a goodbye, only the first report is news.
        let is_news = |last: String| last != cause && !node.members.has_gone(&address.name());
        if address.error().is_none_or(is_news) {
            node.tasks
                .report(&BackgroundError::Peer { member: address.name(), cause: cause.clone() });
        }
        node.members.dialled(address, Err(cause));
        let _woken = timeout(pause, address.retry.notified()).await;
        pause = (pause * 2).min(LAST_RETRY);
    }
}

/// `None` means that the address is this node's own.
async fn connect(node: &Arc<Node>, address: &Address) -> Result<Option<Arc<Session>>, String> {
    let Opened { link, token, response } = introduce(node, address).await?;
    let (hello, member) = (node.members.me().meet(response.headers())?, &address.member);
    if let Some(listed) = member.id().filter(|&listed| listed != hello.member) {
        return Err(format!(
            "{} is listed as {listed}, but its id is {}",
            member.url, hello.member
        ));
    } else if hello.run == node.members.me().run {
        return Ok(None);
    }
    let session = Session::new(link, hello, Opening { dialled: true, token });
    link_task::start(node, &session, response.into_body());
    // Until the greeting is done nothing else would end this session.
    let guard = RetireOnDrop(Some(&session));
    let greeted = node.tasks.run_to_the_end(greet(node.clone(), session.clone())).await;
    greeted.and_then(Result::ok).ok_or("it stopped answering")?;
    guard.disarm();
    Ok(Some(session))
}

/// Exchanges positions with the other side, and catches up with its log.
async fn greet(node: Arc<Node>, session: Arc<Session>) -> Result<(), Lost> {
    link_task::ping(&node, &session);
    session.link.open(&Message::Greet).recv_last().await?;
    let _turn = timeout(GREETING_TURN, node.greeting.lock()).await;
    node.invalidations.catch_up_with_ring(&session).await
}

struct RetireOnDrop<'a>(Option<&'a Session>);

impl RetireOnDrop<'_> {
    fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for RetireOnDrop<'_> {
    fn drop(&mut self) {
        self.0.inspect(|session| session.retire());
    }
}
