//! Shared keys, which every worker may write (after Anderson; Fich's survey, section 3).
//!
//! Each writer keeps its own copy, marked with a ticket from one counter, and the highest ticket in
//! a cut wins. A write whose ticket has been overtaken when it lands counts as having happened just
//! before the write that overtook it. That is why it must be alone in its commit: other keys in the
//! commit could show that it came later.

use super::{Keyed, MAX_NAME, Tag, reserved};
use crate::{Error, Result};

/// Starts the name of a worker's copy. No UTF-8 text contains this byte.
const MARK: u8 = 0xff;

/// Commits a worker's copy of a shared key. `ticket` comes from a fetch-and-add made for this call.
pub fn put(
    writer: &mut (impl Keyed + ?Sized),
    key: &[u8],
    ticket: u64,
    tag: Tag,
    bytes: &[u8],
) -> Result<u64> {
    writer.abort();
    if key.len() >= MAX_NAME {
        return Err(Error::Refused(format!("a shared key has at most {} bytes", MAX_NAME - 1)));
    }
    let name = copy_name(key);
    if reserved::key_of(&name).is_some() {
        let key = String::from_utf8_lossy(key);
        return Err(Error::Refused(format!("the shared key {key:?} is reserved: choose another")));
    }
    let detail = [&ticket.to_le_bytes(), tag.detail].concat();
    let tag = Tag { kind: tag.kind, detail: &detail };
    writer.put(&name, tag, bytes)?;
    writer.commit()
}

/// The name under which each worker keeps its copy of `key`.
pub fn copy_name(key: &[u8]) -> Vec<u8> {
    [&[MARK], key].concat()
}

/// The shared key that `name` is a copy of, if it is one.
pub fn key_of(name: &[u8]) -> Option<&[u8]> {
    name.strip_prefix(&[MARK])
}

/// Splits a copy's [`Tag::detail`] into its ticket and the detail that the writer gave.
pub fn split_ticket(detail: &[u8]) -> (u64, &[u8]) {
    detail
        .split_first_chunk()
        .map_or((0, detail), |(ticket, rest)| (u64::from_le_bytes(*ticket), rest))
}
