//! The rules of RFC 9110 and RFC 9111. Nothing here does I/O or reads a clock.

pub(super) mod conditional;
pub(super) mod date;
pub(super) mod directives;
pub(super) mod fields;
pub(super) mod freshness;
pub(super) mod range;
pub(super) mod reference;
pub(super) mod request;
#[cfg(test)]
mod tests;
pub(super) mod vary;
