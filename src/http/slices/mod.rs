//! Responses that are too large for one entry, kept as a head and many slices.
//!
//! The head is the URL's entry, with no body and a random *generation*. Each slice is an entry of its
//! own, whose key is the head's with the generation and a number. So slices have owners, flights and
//! a place on disk like any entry, a new head can never reach an old slice, and renewing the head
//! renews them all. They have the head's tags too, so whatever removes it frees them.

mod body;
mod escape;
pub(super) mod layout;
mod load;
mod resender;
mod respond;

pub(super) use self::{resender::Resender, respond::complete};
