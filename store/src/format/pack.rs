//! A pack: the preamble, chunks back to back, their index, the count of chunks, and a hash of those two.

use super::chunk::{self, CHUNK, Chunk};
use super::{Fields, HASH, PREAMBLE, check_preamble, hash, read_array, read_section};
use crate::error::Result;
use crate::folder::OpenFile;

pub(crate) const MAGIC: &[u8; 8] = b"CKPTPACK";

/// A pack ends once it has this many chunks, whatever its size.
pub(crate) const MAX_SLOTS: usize = 1 << 16;

const INDEX_ENTRY: u64 = HASH as u64 + 8;
const COUNT: u64 = 4;

/// Where a pack holds a chunk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub chunk: Chunk,
    pub offset: u32,
    /// Less than the chunk's size if it is compressed.
    pub stored: u32,
}

impl Slot {
    /// The bytes of the pack that this chunk accounts for.
    pub fn footprint(&self) -> u64 {
        u64::from(self.stored) + INDEX_ENTRY
    }

    /// Reads and verifies the chunk. If it is compressed, `scratch` is left with its stored form.
    pub fn read(&self, file: &OpenFile, into: &mut [u8], scratch: &mut Vec<u8>) -> Result<()> {
        let expanded = if self.stored == self.chunk.size {
            file.read(self.offset.into(), into)?;
            true
        } else {
            scratch.resize(self.stored as usize, 0);
            file.read(self.offset.into(), scratch)?;
            chunk::expand(scratch, into)
        };
        if expanded && Chunk::of(into) == self.chunk {
            return Ok(());
        }
        Err(file.damaged(self.damage_reason()))
    }

    pub fn damage_reason(&self) -> String {
        format!("the chunk at byte {} fails its checksum", self.offset)
    }
}

/// All that follows the last chunk.
pub(crate) fn encode_index(slots: &[Slot]) -> Vec<u8> {
    let mut out = Vec::new();
    for slot in slots {
        out.extend(slot.chunk.hash);
        out.extend(slot.chunk.size.to_le_bytes());
        out.extend(slot.stored.to_le_bytes());
    }
    out.extend((slots.len() as u32).to_le_bytes());
    out.extend(hash(&out));
    out
}

pub(crate) fn read_index(file: &OpenFile) -> Result<Vec<Slot>> {
    check_preamble(file, MAGIC)?;
    let unfit = || file.damaged("its index does not fit its size");
    let end = file.stamp.size.checked_sub(COUNT + HASH as u64).ok_or_else(unfit)?;
    let count = u32::from_le_bytes(read_array(file, end)?);
    let size = u64::from(count) * INDEX_ENTRY;
    let start = end.checked_sub(size).filter(|_| count as usize <= MAX_SLOTS).ok_or_else(unfit)?;
    let index = read_section(file, start, size + COUNT, "index")?;

    let mut fields = Fields(&index);
    let mut next = PREAMBLE as u32;
    let mut parse_slot = || {
        let chunk = Chunk { hash: fields.array()?, size: fields.u32()? };
        let slot = Slot { chunk, offset: next, stored: fields.u32()? };
        next = next.checked_add(slot.stored)?;
        (slot.stored <= chunk.size && chunk.size as usize <= CHUNK).then_some(slot)
    };
    let slots: Option<Vec<Slot>> = (0..count).map(|_| parse_slot()).collect();
    slots.filter(|_| u64::from(next) == start).ok_or_else(unfit)
}
