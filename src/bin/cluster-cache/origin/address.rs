//! One of an origin's addresses: its idle connections, and whether it accepts new ones.

use std::{
    io,
    pin::pin,
    sync::{Arc, Once},
    time::Duration,
};

use http::{HeaderValue, Uri};
use hyper_util::client::legacy::connect::HttpConnector;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;
use tower::ServiceExt;

use super::connection::Connection;
use crate::{Result, settings::OriginSettings, tcp::Socket};

const MAX_IDLE: usize = 256;
pub(super) const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// A request that cannot be sent twice only takes a connection that was in use this lately. No
/// server closes one so soon.
const JUST_USED: Duration = Duration::from_secs(1);
/// How long an address that failed is passed over.
const DOWN_FOR: Duration = Duration::from_secs(5);
/// An address is passed over while a connection takes longer than this, since the client may give up
/// before it fails.
const SLOW_CONNECT: Duration = Duration::from_millis(250);

pub(super) struct Address {
    pub(super) uri: Uri,
    pub(super) host: HeaderValue,
    tcp: HttpConnector,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    connect_timeout: Duration,
    origin_timeout: Duration,
    /// The last to be used is at the end.
    idle: Mutex<Vec<Idle>>,
    down_until: Mutex<Option<Instant>>,
    sweeping: Once,
}

struct Idle {
    connection: Connection,
    since: Instant,
    until: Instant,
}

impl Address {
    pub(super) fn new(
        uri: &Uri,
        tls: Option<&TlsConnector>,
        settings: &OriginSettings,
    ) -> Result<Arc<Self>> {
        let OriginSettings { connect_timeout, origin_timeout, .. } = *settings;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(connect_timeout));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let name = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let tls = match tls.filter(|_| uri.scheme_str() == Some("https")) {
            Some(tls) => Some((
                tls.clone(),
                name.try_into().map_err(|error| format!("--origin {uri}: {error}"))?,
            )),
            None => None,
        };
        Ok(Arc::new(Self {
            host: uri.authority().map_or("localhost", |authority| authority.as_str()).parse()?,
            uri: uri.clone(),
            tcp,
            tls,
            connect_timeout,
            origin_timeout,
            idle: Mutex::default(),
            down_until: Mutex::default(),
            sweeping: Once::new(),
        }))
    }

    /// Whether a request should go here. After a failure, one in each [`DOWN_FOR`] does.
    pub(super) fn is_worth_trying(&self) -> bool {
        let Some(until) = &mut *self.down_until.lock() else { return true };
        let is_due = *until <= Instant::now();
        if is_due {
            *until = Instant::now() + DOWN_FOR;
        }
        is_due
    }

    pub(super) async fn connect(&self) -> Result<Connection> {
        let connect = async {
            let socket = self.tcp.clone().oneshot(self.uri.clone()).await?.into_inner();
            let (socket, limit) =
                (Socket::new(socket, self.origin_timeout, None), self.origin_timeout);
            Ok(match &self.tls {
                Some((tls, name)) => {
                    Connection::new(tls.connect(name.clone(), socket).await?, limit)
                }
                None => Connection::new(socket, limit),
            })
        };
        let mut connect = pin!(timeout(self.connect_timeout, connect));
        let connected = match timeout(SLOW_CONNECT, &mut connect).await {
            Ok(connected) => connected,
            Err(_) => {
                *self.down_until.lock() = Some(Instant::now() + DOWN_FOR);
                connect.await
            }
        };
        let connected = connected.unwrap_or_else(|late| Err(io::Error::from(late).into()));
        *self.down_until.lock() = connected.is_err().then(|| Instant::now() + DOWN_FOR);
        if connected.is_err() {
            self.forget_idle();
        }
        connected
    }

    pub(super) fn take_idle(&self, can_repeat: bool) -> Option<Connection> {
        let now = Instant::now();
        loop {
            let mut idle = self.idle.lock().pop()?;
            if !can_repeat && now >= idle.since + JUST_USED {
                // This closes it, since an origin with one thread accepts no other until then.
                return None;
            } else if now < idle.until && idle.connection.check() {
                return Some(idle.connection);
            }
        }
    }

    /// Keeps `connection` for up to `time`.
    pub(super) fn put_idle(self: &Arc<Self>, mut connection: Connection, time: Duration) {
        connection.is_reused = true;
        let (since, mut idle) = (Instant::now(), self.idle.lock());
        let _oldest = (idle.len() >= MAX_IDLE).then(|| idle.remove(0));
        idle.push(Idle { connection, since, until: since + time });
        drop(idle);
        self.sweeping.call_once(|| self.keep_swept());
    }

    fn forget_idle(&self) {
        let _closed_outside_the_lock = std::mem::take(&mut *self.idle.lock());
    }

    fn keep_swept(self: &Arc<Self>) {
        let address = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                sleep(Duration::from_secs(1)).await;
                let (Some(address), now) = (address.upgrade(), Instant::now()) else { return };
                address.idle.lock().retain_mut(|idle| now < idle.until && idle.connection.check());
            }
        });
    }
}
