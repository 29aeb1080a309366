//! Why a typed read has no value, and how a loader's error reaches those who shared its load.

use std::{any::Any, convert::Infallible, error::Error as StdError, fmt, io, sync::Arc};

use super::Encoding;
use crate::error::{BoxError, Failure, Fault, chain};

const MAX_ENCODED: usize = 64 << 10;

/// Why a read has no value. `E` is the loader's error.
///
/// `E` need only be `Display`, so that it can be a [`BoxError`] or an `anyhow::Error`. That hides
/// its causes from `dyn Error`, unless it is a `BoxError` or an `io::Error`. For any other, call
/// [`boxed`](Self::boxed) before `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error<E = Infallible> {
    /// The loader said that there is no such value.
    NotFound,
    /// The loader failed. Those who shared another caller's load, or whose load ran on another
    /// member, only get this with an [`error_encoding`](crate::Builder::error_encoding).
    Load(E),
    /// A load that this caller shared failed, or the read was refused.
    Failed(Failure),
    /// The key is over 16 KiB, or its context over 64 KiB.
    KeyTooLarge,
    /// The cluster has shut down.
    Closed,
}

impl<E> Error<E> {
    /// The same error with the loader's boxed, which makes its causes part of this one's chain.
    pub fn boxed(self) -> Error<BoxError>
    where
        E: Into<BoxError>,
    {
        match self {
            Self::NotFound => Error::NotFound,
            Self::Load(error) => Error::Load(error.into()),
            Self::Failed(failure) => Error::Failed(failure),
            Self::KeyTooLarge => Error::KeyTooLarge,
            Self::Closed => Error::Closed,
        }
    }
}

impl<E: StdError + 'static> Error<E> {
    /// The loader's error.
    pub fn source(&self) -> Option<&(dyn StdError + 'static)> {
        if let Self::Load(error) = self { Some(error) } else { None }
    }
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

impl<E: fmt::Debug + fmt::Display + 'static> StdError for Error<E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        if let Self::Load(error) = self { as_error(error) } else { None }
    }
}

/// For the types that are known to be errors.
fn as_error(error: &dyn Any) -> Option<&(dyn StdError + 'static)> {
    if let Some(boxed) = error.downcast_ref::<BoxError>() {
        Some(&**boxed)
    } else if let Some(shared) = error.downcast_ref::<Arc<dyn StdError + Send + Sync>>() {
        Some(&**shared)
    } else {
        Some(error.downcast_ref::<io::Error>()?)
    }
}

/// A failed load, as the others are told of it and as its own caller gets it.
pub(super) struct LoadError<E> {
    pub(super) fault: Fault,
    pub(super) own: Option<E>,
}

impl<E> From<Fault> for LoadError<E> {
    fn from(fault: Fault) -> Self {
        Self { fault, own: None }
    }
}

/// A group's encoding for one type of error. The group's own type does not name that one.
#[derive(Default)]
pub(super) struct ErrorFormat(Option<Box<dyn Any + Send + Sync>>);

impl ErrorFormat {
    pub(super) fn new<E: 'static>(encoding: impl Encoding<E>) -> Self {
        Self(Some(Box::new(Box::new(encoding) as Box<dyn Encoding<E>>)))
    }

    fn of<E: 'static>(&self) -> Option<&dyn Encoding<E>> {
        Some(&**self.0.as_ref()?.downcast_ref::<Box<dyn Encoding<E>>>()?)
    }

    pub(super) fn is_for_another_type<E: 'static>(&self) -> bool {
        self.0.is_some() && self.of::<E>().is_none()
    }

    pub(super) fn describe<E: fmt::Display + 'static>(&self, error: E) -> LoadError<E> {
        // anyhow and eyre print their causes in the alternate form.
        let text = as_error(&error).map_or_else(|| format!("{error:#}"), chain);
        let encoded = self.of::<E>().and_then(|encoding| {
            let mut out = Vec::new();
            encoding.encode(&error, &mut out).ok()?;
            (out.len() <= MAX_ENCODED).then(|| out.into())
        });
        LoadError {
            fault: Fault { encoded, ..Failure::Load(text.into()).into() },
            own: Some(error),
        }
    }

    /// An error that does not decode, as after a deploy that changed its type, is given as text.
    pub(super) fn for_caller<E: 'static>(
        &self,
        LoadError { fault, own }: LoadError<E>,
    ) -> Error<E> {
        let decoded = || self.of::<E>()?.decode(fault.encoded?).ok();
        own.or_else(decoded).map_or(Error::Failed(fault.failure), Error::Load)
    }
}
