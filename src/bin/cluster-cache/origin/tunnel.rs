//! A connection that has switched to another protocol, such as WebSocket.

use std::{io, time::Duration};

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, sink, split},
    time::{sleep, timeout},
    try_join,
};
use tokio_util::sync::CancellationToken;

use super::connection::Connection;
use crate::Result;

/// How long one side may go on sending once the other takes no more.
const LINGER: Duration = Duration::from_secs(5);

/// It may be silent for any time while both sides are open, and for `limit` once one has closed.
pub(super) async fn run(client: OnUpgrade, origin: Connection, limit: Duration) -> Result<()> {
    let Connection { socket, input, .. } = origin;
    let ((from_client, to_client), (from_origin, to_origin)) =
        (split(TokioIo::new(client.await?)), split(socket));
    let from_origin = io::Cursor::new(input).chain(from_origin);
    let closed = CancellationToken::new();
    try_join!(
        relay(from_client, to_origin, &closed, limit),
        relay(from_origin, to_client, &closed, limit)
    )?;
    Ok(())
}

async fn relay(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    closed: &CancellationToken,
    limit: Duration,
) -> io::Result<()> {
    let mut buffer = vec![0; 8192];
    loop {
        let abandoned = async {
            closed.cancelled().await;
            sleep(limit).await;
        };
        let length = tokio::select! {
            biased;
            read = from.read(&mut buffer) => read.unwrap_or(0),
            () = abandoned => return Err(io::ErrorKind::TimedOut.into()),
        };
        if length == 0 {
            closed.cancel();
            let _may_be_gone = to.shutdown().await;
            return Ok(());
        }
        let written = async {
            to.write_all(&buffer[..length]).await?;
            to.flush().await
        };
        match written.await {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::TimedOut => return Err(error),
            Err(_) => break,
        }
    }
    // The last words of the side that has closed are still to be relayed, and closing the other with
    // data unread would reset it before it has them.
    closed.cancel();
    let _unread = timeout(LINGER.min(limit), copy(&mut from, &mut sink())).await;
    Ok(())
}
