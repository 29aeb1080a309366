//! Why a typed read has no value.

use std::{convert::Infallible, fmt};

use crate::error::Failure;

/// Why a read has no value. `E` is the loader's error.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error<E = Infallible> {
    /// The loader said that there is no such value.
    NotFound,
    /// The loader failed while running this caller's own request.
    Load(E),
    /// A load that this caller shared failed, or the read was refused.
    Failed(Failure),
    /// The key is over 16 KiB, or its context over 64 KiB.
    KeyTooLarge,
    /// The cluster has shut down.
    Closed,
}

impl<E: fmt::Display> fmt::Display for Error<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound => f.write_str("not found"),
            Self::Load(error) => write!(f, "the load failed: {error}"),
            Self::Failed(failure) => failure.fmt(f),
            Self::KeyTooLarge => f.write_str("the key is over 16 KiB, or its context over 64 KiB"),
            Self::Closed => f.write_str("the cluster has shut down"),
        }
    }
}

// The loader's error is in the message and not a source, so that it can be a `BoxError`, which
// does not implement `Error`.
impl<E: fmt::Debug + fmt::Display> std::error::Error for Error<E> {}
