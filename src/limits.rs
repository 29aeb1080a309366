//! The fixed limits. `docs/configuration.md` lists them beside the adjustable ones.

/// Bytes in a key or a prefix.
pub(crate) const KEY: usize = 16 << 10;
/// Bytes in a tag.
pub(crate) const TAG: usize = 1 << 10;
/// Tags on an entry.
pub(crate) const TAGS: usize = 10_000;
/// Bytes of header names and values in a request that the cache handles.
pub(crate) const HEADERS: usize = 64 << 10;
/// The same in a response, where a shop may list thousands of tags.
pub(crate) const RESPONSE_HEADERS: usize = 256 << 10;
/// Header lines in such a request or response.
pub(crate) const HEADER_LINES: usize = 1024;
/// Bytes in an encoded typed value, which crosses the wire in one frame.
pub(crate) const VALUE: usize = 32 << 20;
/// Bytes in a frame of the wire format.
pub(crate) const FRAME: usize = VALUE + (2 << 20);
/// Bytes in a member's id and in the name of a group or cluster.
pub(crate) const NAME: usize = 255;
/// The invalidation log, all of which may have to go to a member in one message.
pub(crate) const LOG: usize = 16 << 20;
