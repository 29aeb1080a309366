//! The read that brings a flight's result.

use std::sync::Arc;

use super::{
    Group,
    flight::table::Claim,
    policy::{Fit, Rules},
    source::gate::Applicant,
};
use crate::store::Entry;

/// What fetching a result and committing it both need.
pub(super) struct Leader<P: Rules> {
    pub(super) group: Arc<Group<P>>,
    pub(super) claim: Claim<P::Head>,
    pub(super) query: Arc<P::Query>,
}

impl<P: Rules> Leader<P> {
    pub(super) fn key(&self) -> &bytes::Bytes {
        &self.claim.key().bytes
    }

    pub(super) fn fit(&self, head: &P::Head) -> Fit {
        super::policy::fit(&self.group.policy, &self.query, head)
    }

    pub(super) fn applicant<'a>(&'a self, stale: Option<&'a Entry<P::Head>>) -> Applicant<'a, P> {
        Applicant { group: &self.group, key: self.claim.key(), query: &self.query, stale }
    }

    /// Lets later reads find the flight by its variant, now that `head` shows how the key varies.
    pub(super) fn note_variant(&mut self, head: &P::Head) {
        let variant = self.group.policy.variant_for(&self.query, Some(head));
        self.claim.add_key(self.group.coalescing_key(self.claim.key(), &variant));
    }
}
