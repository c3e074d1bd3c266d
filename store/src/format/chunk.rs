//! A piece of a value, and its stored form.

use super::{Hash, hash};

/// Values are cut at multiples of this.
pub(crate) const CHUNK: usize = 64 << 10;

/// Compressed bytes carry a checksum of their own, since a flipped bit may not change what they expand to.
const CHECKSUM: usize = 8;

/// What a manifest knows of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Chunk {
    pub hash: Hash,
    pub size: u32,
}

impl Chunk {
    pub fn of(bytes: &[u8]) -> Self {
        Self { hash: hash(bytes), size: bytes.len() as u32 }
    }

    /// Stands for the chunk in tables where a collision costs only time or space.
    pub fn prefix(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.hash[at]))
    }
}

/// Compresses `bytes` in place if that saves a sixteenth, and returns the size of their stored form.
pub(crate) fn compress(bytes: &mut [u8], scratch: &mut Vec<u8>) -> usize {
    scratch.resize(lz4_flex::block::get_maximum_output_size(CHUNK), 0);
    match lz4_flex::block::compress_into(bytes, scratch) {
        Ok(size) if size + CHECKSUM < bytes.len() - bytes.len() / 16 => {
            bytes[..size].copy_from_slice(&scratch[..size]);
            bytes[size..][..CHECKSUM].copy_from_slice(&hash(&scratch[..size])[..CHECKSUM]);
            size + CHECKSUM
        }
        _ => bytes.len(),
    }
}

/// Whether `stored` is intact and expands to fill `into` exactly.
pub(crate) fn expand(stored: &[u8], into: &mut [u8]) -> bool {
    stored.split_last_chunk::<CHECKSUM>().is_some_and(|(block, checksum)| {
        hash(block).starts_with(checksum)
            && lz4_flex::block::decompress_into(block, into).is_ok_and(|size| size == into.len())
    })
}
