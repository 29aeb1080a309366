//! One list of members, placed on the ring.

use std::{collections::BTreeSet, sync::Arc};

use super::address::Address;
use crate::ring::Ring;

pub(super) type Picker = dyn Fn(&[u8], &[&str]) -> Option<usize> + Send + Sync;

#[derive(Debug)]
pub(super) struct View {
    /// Everyone listed but this node.
    pub(super) addresses: Vec<Arc<Address>>,
    pub(super) own_url: Option<String>,
    pub(super) ring: Arc<Ring>,
    /// The ring before the members last changed.
    pub(super) previous: Arc<Ring>,
    /// For each member of `ring`, its addresses. This node has none.
    by_member: Vec<Vec<Arc<Address>>>,
}

impl View {
    pub(super) fn alone(me: &str, ring: &Ring) -> Self {
        let (ring, by_member) = (Arc::new(ring.with_members([me.to_owned()])), vec![vec![]]);
        Self { addresses: vec![], own_url: None, previous: ring.clone(), ring, by_member }
    }

    pub(super) fn with_addresses(
        &self,
        me: &str,
        addresses: Vec<Arc<Address>>,
        own_url: Option<String>,
    ) -> Self {
        let named: Vec<_> = addresses.iter().filter_map(|at| Some((at.id()?, at))).collect();
        let ids: BTreeSet<&str> = named.iter().map(|(id, _)| id.as_str()).chain([me]).collect();
        let (ring, previous) = if self.ring.members().eq(ids.iter().copied()) {
            (self.ring.clone(), self.previous.clone())
        } else {
            (Arc::new(self.ring.with_members(ids.iter().map(|&id| id.into()))), self.ring.clone())
        };
        let addresses_of = |id: &str| {
            let own = named.iter().filter(|(other, _)| other == id && id != me);
            own.map(|(_, address)| Arc::clone(address)).collect()
        };
        let by_member = ring.members().map(addresses_of).collect();
        Self { addresses, own_url, ring, previous, by_member }
    }

    /// Each member's addresses, in the order in which the members answer for `key`.
    pub(super) fn order(
        &self,
        picker: Option<&Picker>,
        key: &[u8],
    ) -> impl Iterator<Item = &[Arc<Address>]> {
        let picked = picker.and_then(|pick| pick(key, &self.ring.members().collect::<Vec<_>>()));
        let picked = picked.filter(|&index| index < self.by_member.len());
        let rest = self.ring.order(key).filter(move |&index| Some(index) != picked);
        picked.into_iter().chain(rest).map(|index| self.by_member[index].as_slice())
    }
}
