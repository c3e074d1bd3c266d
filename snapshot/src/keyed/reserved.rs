//! Reserved keys: what the library records beside a worker's values, and users never see.
//!
//! They are committed, rolled back, saved and restored like any other. Their names are those of
//! [`shared`](super::shared) keys that nobody may write, so a reader that does not know them leaves
//! them out of a worker's keys, and at worst lists them among the shared ones.

const PREFIX: &[u8] = b"\xff\0ckptd:";

/// A worker's newest step, in eight bytes, the lowest first.
pub const STEP: &[u8] = b"\xff\0ckptd:step";

/// The name under which a worker keeps the reserved key `key`.
pub fn name(key: &str) -> Vec<u8> {
    [PREFIX, key.as_bytes()].concat()
}

/// The reserved key that `name` stands for, if it is one.
pub fn key_of(name: &[u8]) -> Option<&[u8]> {
    name.strip_prefix(PREFIX)
}

/// Reads the value of [`STEP`].
pub fn decode_step(bytes: &[u8]) -> crate::Result<u64> {
    let bytes = bytes.try_into().map_err(|_| crate::Error::Damaged("a step is overwritten"))?;
    Ok(u64::from_le_bytes(bytes))
}
