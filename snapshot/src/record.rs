//! How protocols put several fields in one wide register: as records, each a tag and some bytes.
//!
//! Reading past the end gives tag 0 and no bytes, so an empty register holds every initial value.

use crate::{Error, Result};

const HEADER: usize = 16;

/// The room for `count` records of up to `longest` bytes each.
pub(crate) fn room(count: usize, longest: usize) -> usize {
    longest.saturating_add(HEADER).saturating_mul(count)
}

pub(crate) fn push(to: &mut Vec<u8>, tag: u64, bytes: &[u8]) {
    to.extend_from_slice(&tag.to_le_bytes());
    to.extend_from_slice(&(bytes.len() as u64).to_le_bytes());
    to.extend_from_slice(bytes);
}

/// A record on its own.
pub(crate) fn one(tag: u64, bytes: &[u8]) -> Vec<u8> {
    let mut record = Vec::with_capacity(room(1, bytes.len()));
    push(&mut record, tag, bytes);
    record
}

/// Takes the first record off `from`.
pub(crate) fn take<'a>(from: &mut &'a [u8]) -> Result<(u64, &'a [u8])> {
    if from.is_empty() {
        return Ok((0, &[]));
    }
    let split = || {
        let (tag, rest) = from.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (bytes, rest) = rest.split_at_checked(u64::from_le_bytes(*len) as usize)?;
        Some((u64::from_le_bytes(*tag), bytes, rest))
    };
    let (tag, bytes, rest) = split().ok_or(Error::Damaged("a register's value is cut short"))?;
    *from = rest;
    Ok((tag, bytes))
}

/// The first record.
pub(crate) fn first(mut from: &[u8]) -> Result<(u64, &[u8])> {
    take(&mut from)
}

/// Appends a record for each value, without tags.
pub(crate) fn push_all(to: &mut Vec<u8>, values: &[Vec<u8>]) {
    to.reserve(values.iter().map(|value| room(1, value.len())).sum());
    for value in values {
        push(to, 0, value);
    }
}

/// Those records on their own.
pub(crate) fn all(values: &[Vec<u8>]) -> Vec<u8> {
    let mut records = Vec::new();
    push_all(&mut records, values);
    records
}

/// Fills each of `values` from a record.
pub(crate) fn take_all(mut from: &[u8], values: &mut [Vec<u8>]) -> Result<()> {
    for value in values {
        take(&mut from)?.1.clone_into(value);
    }
    Ok(())
}
