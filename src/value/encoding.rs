//! How values cross the wire.

use bytes::Bytes;

use crate::error::BoxError;

/// Turns values into bytes and back. A local hit uses neither direction.
pub trait Encoding<V>: Send + Sync + 'static {
    /// Appends `value` to `out`.
    fn encode(&self, value: &V, out: &mut Vec<u8>) -> Result<(), BoxError>;

    /// Reads a value. An error is a counted miss: the node loads the value itself.
    fn decode(&self, bytes: Bytes) -> Result<V, BoxError>;

    /// The heap bytes that `value` holds, which count against the memory budget. The default is
    /// its encoded length.
    fn weigh(&self, value: &V) -> usize {
        let mut out = Vec::new();
        self.encode(value, &mut out).map_or(0, |()| out.len())
    }

    /// A copy to store in place of a value that may be a slice of a larger buffer.
    fn detach(&self, _value: &V) -> Option<V> {
        None
    }
}

/// `Bytes` and `Vec<u8>`, as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Raw;

impl Encoding<Bytes> for Raw {
    fn encode(&self, value: &Bytes, out: &mut Vec<u8>) -> Result<(), BoxError> {
        out.extend_from_slice(value);
        Ok(())
    }

    fn decode(&self, bytes: Bytes) -> Result<Bytes, BoxError> {
        Ok(bytes)
    }

    fn weigh(&self, value: &Bytes) -> usize {
        value.len()
    }

    fn detach(&self, value: &Bytes) -> Option<Bytes> {
        Some(Bytes::copy_from_slice(value))
    }
}

impl Encoding<Vec<u8>> for Raw {
    fn encode(&self, value: &Vec<u8>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        out.extend_from_slice(value);
        Ok(())
    }

    fn decode(&self, bytes: Bytes) -> Result<Vec<u8>, BoxError> {
        Ok(bytes.to_vec())
    }

    fn weigh(&self, value: &Vec<u8>) -> usize {
        value.capacity()
    }
}

/// `String`, as UTF-8.
#[derive(Clone, Copy, Debug, Default)]
pub struct Text;

impl Encoding<String> for Text {
    fn encode(&self, value: &String, out: &mut Vec<u8>) -> Result<(), BoxError> {
        out.extend_from_slice(value.as_bytes());
        Ok(())
    }

    fn decode(&self, bytes: Bytes) -> Result<String, BoxError> {
        Ok(str::from_utf8(&bytes)?.into())
    }

    fn weigh(&self, value: &String) -> usize {
        value.capacity()
    }
}

/// Any serde type, as JSON.
#[cfg(feature = "json")]
#[derive(Clone, Copy, Debug, Default)]
pub struct Json;

#[cfg(feature = "json")]
impl<V: serde::Serialize + serde::de::DeserializeOwned> Encoding<V> for Json {
    fn encode(&self, value: &V, out: &mut Vec<u8>) -> Result<(), BoxError> {
        Ok(serde_json::to_writer(out, value)?)
    }

    fn decode(&self, bytes: Bytes) -> Result<V, BoxError> {
        Ok(serde_json::from_slice(&bytes)?)
    }
}

/// Any serde type, as MessagePack. Fields go by name, so reordering them is safe.
#[cfg(feature = "msgpack")]
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

#[cfg(feature = "msgpack")]
impl<V: serde::Serialize + serde::de::DeserializeOwned> Encoding<V> for MessagePack {
    fn encode(&self, value: &V, out: &mut Vec<u8>) -> Result<(), BoxError> {
        Ok(rmp_serde::encode::write_named(out, value)?)
    }

    fn decode(&self, bytes: Bytes) -> Result<V, BoxError> {
        Ok(rmp_serde::from_slice(&bytes)?)
    }
}

/// Any prost message.
#[cfg(feature = "protobuf")]
#[derive(Clone, Copy, Debug, Default)]
pub struct Protobuf;

#[cfg(feature = "protobuf")]
impl<V: prost::Message + Default> Encoding<V> for Protobuf {
    fn encode(&self, value: &V, out: &mut Vec<u8>) -> Result<(), BoxError> {
        Ok(value.encode(out)?)
    }

    /// From a slice, so that `Bytes` fields are copied out of the read buffer.
    fn decode(&self, bytes: Bytes) -> Result<V, BoxError> {
        Ok(V::decode(&bytes[..])?)
    }

    fn weigh(&self, value: &V) -> usize {
        value.encoded_len()
    }
}
