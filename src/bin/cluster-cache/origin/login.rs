//! `Negotiate` and NTLM, which log in a connection and not a request.
//!
//! Such a connection is never used for another request, with one exception: the steps of one login
//! must share it.

use std::sync::Arc;

use http::HeaderValue;
use parking_lot::Mutex;

use super::{address::Address, connection::Connection};

/// The extension of a request that has such credentials. One client's connection has one of them.
#[derive(Clone, Default)]
pub(crate) struct Login(Arc<Mutex<Option<Step>>>);

/// The connection of a login that is under way, and where it goes.
type Step = (Arc<Address>, Connection);

impl Login {
    pub(crate) fn is_in(authorization: &HeaderValue) -> bool {
        let scheme =
            authorization.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        [&b"negotiate"[..], b"ntlm", b"kerberos"]
            .iter()
            .any(|known| scheme.eq_ignore_ascii_case(known))
    }

    pub(super) fn keep(&self, address: Arc<Address>, connection: Connection) {
        *self.0.lock() = Some((address, connection));
    }

    /// The connection of the step before, if that went to one of `addresses`.
    pub(super) fn resume<'a>(
        &self,
        addresses: &'a [Arc<Address>],
    ) -> Option<(&'a Arc<Address>, Connection)> {
        let (address, mut connection) = self.0.lock().take()?;
        let address = addresses.iter().find(|known| known.uri == address.uri)?;
        connection.check().then_some((address, connection))
    }
}
