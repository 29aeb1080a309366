//! An error of any type, as it crosses the wire.

use std::{error::Error, fmt};

use bytes::{BufMut, Bytes};

use super::Encoding;
use crate::{
    codec::{Put, Reader},
    error::BoxError,
};

/// Opens the encoded messages: their kind, and the format's version.
const FORMAT: [u8; 2] = [b'C', 1];
const MAX_CAUSES: usize = 32;

/// A [`BoxError`], as the messages of the error and of its causes, for
/// [`error_encoding`](crate::Builder::error_encoding). What arrives prints the same and has the same
/// chain of sources, but cannot be downcast.
#[derive(Clone, Copy, Debug, Default)]
pub struct Causes;

impl Encoding<BoxError> for Causes {
    fn encode(&self, error: &BoxError, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let chain = std::iter::successors(Some(&**error as &dyn Error), |&error| error.source());
        let messages: Vec<_> = chain.take(MAX_CAUSES).map(ToString::to_string).collect();
        out.put_slice(&FORMAT);
        out.put_list(messages.iter(), |out, message| out.put_blob(message.as_bytes()));
        Ok(())
    }

    fn decode(&self, bytes: Bytes) -> Result<BoxError, BoxError> {
        let mut input = Reader(bytes);
        input.expect(&FORMAT)?;
        let messages: Vec<_> = input.list(Reader::blob)?;
        let link = |source, message: &Bytes| {
            Some(Box::new(Cause { message: String::from_utf8_lossy(message).into(), source }))
        };
        Ok(messages.iter().take(MAX_CAUSES).rfold(None, link).ok_or("the error has no message")?)
    }
}

#[derive(Debug)]
struct Cause {
    message: String,
    source: Option<Box<Self>>,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for Cause {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{error::chain, testing::unhex};

    #[test]
    fn version_1_is_byte_exact() {
        let (bytes, mut out) = (unhex("4301 00000002 00000001 61 00000001 62"), Vec::new());
        let error = Causes.decode(bytes.clone().into()).unwrap();
        Causes.encode(&error, &mut out).unwrap();
        assert_eq!((chain(&*error), out), ("a: b".into(), bytes.clone()));
        assert!((0..bytes.len()).all(|end| Causes.decode(bytes[..end].to_vec().into()).is_err()));
    }
}
