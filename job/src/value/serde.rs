//! Any serde type as a value.

use std::io::{self, Write};

use bincode::config::{Configuration, Fixint, LittleEndian, legacy};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::ser::{Formatter, Serializer};

use super::kind::{BYTES, JSON, mismatch};
use super::{FromValue, ToValue, Value};
use crate::{Error, ErrorKind, Result};

/// A value kept as JSON, which `ctl` and other languages can read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Json<T>(pub T);

/// A value kept as bytes in bincode's fixed-width form: faster than JSON and exact for every float,
/// but it can be read back only as the same Rust type. Bincode stores no field names, so a type
/// that skips fields, flattens them or has an untagged enum needs [`Json`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serde<T>(pub T);

fn unserializable(cause: impl ToString) -> Error {
    Error::new(ErrorKind::Invalid, cause.to_string())
}

impl<T: Serialize> ToValue for Json<T> {
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        let mut text = Vec::with_capacity(128);
        let mut serializer = Serializer::with_formatter(&mut text, DepthLimit { depth: 0 });
        self.0.serialize(&mut serializer).map_err(unserializable)?;
        Ok(take(Value::plain(JSON, &text)))
    }
}

/// Compact JSON, no deeper than `serde_json` reads it.
struct DepthLimit {
    depth: usize,
}

impl DepthLimit {
    const MAX: usize = 127;

    fn open<W: Write + ?Sized>(&mut self, text: &mut W, bracket: &[u8]) -> io::Result<()> {
        self.depth += 1;
        if self.depth > Self::MAX {
            let message = format!("JSON of over {} levels cannot be read: use Serde", Self::MAX);
            return Err(io::Error::other(message));
        }
        text.write_all(bracket)
    }

    fn close<W: Write + ?Sized>(&mut self, text: &mut W, bracket: &[u8]) -> io::Result<()> {
        self.depth -= 1;
        text.write_all(bracket)
    }
}

impl Formatter for DepthLimit {
    fn begin_array<W: Write + ?Sized>(&mut self, text: &mut W) -> io::Result<()> {
        self.open(text, b"[")
    }

    fn end_array<W: Write + ?Sized>(&mut self, text: &mut W) -> io::Result<()> {
        self.close(text, b"]")
    }

    fn begin_object<W: Write + ?Sized>(&mut self, text: &mut W) -> io::Result<()> {
        self.open(text, b"{")
    }

    fn end_object<W: Write + ?Sized>(&mut self, text: &mut W) -> io::Result<()> {
        self.close(text, b"}")
    }
}

impl<T: DeserializeOwned> FromValue<'_> for Json<T> {
    fn from_value(value: Value) -> Result<Self> {
        serde_json::from_slice(value.expect(JSON)?).map(Self).map_err(mismatch)
    }
}

impl<T: Serialize> ToValue for Serde<T> {
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        let bytes = bincode::serde::encode_to_vec(&self.0, legacy()).map_err(unserializable)?;
        Ok(take(Value::plain(BYTES, &bytes)))
    }
}

impl<T: DeserializeOwned> FromValue<'_> for Serde<T> {
    fn from_value(value: Value) -> Result<Self> {
        // The limit keeps a wrong type from allocating a length that it misread. It has to be a
        // constant, so the value's size picks one.
        let bytes = value.expect(BYTES)?;
        match bytes.len() {
            ..0x10_0000 => decode::<T, { 1 << 22 }>(bytes),
            0x10_0000..0x4000_0000 => decode::<T, { 1 << 32 }>(bytes),
            _ => decode::<T, { 1 << 44 }>(bytes),
        }
        .map(Self)
    }
}

fn decode<T: DeserializeOwned, const LIMIT: usize>(bytes: &[u8]) -> Result<T> {
    let config: Configuration<LittleEndian, Fixint, _> = legacy().with_limit::<LIMIT>();
    let cause = match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, used)) if used == bytes.len() => return Ok(value),
        Ok(_) => "bytes are left over".into(),
        Err(error) => error.to_string(),
    };
    Err(mismatch(format!("the value was not written as {}: {cause}", std::any::type_name::<T>())))
}
