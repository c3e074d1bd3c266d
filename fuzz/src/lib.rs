//! What the fuzz targets share. `fuzz/run` runs them.

use tempfile::TempDir;

/// In memory, since every input makes and syncs files.
pub fn scratch() -> TempDir {
    TempDir::with_prefix_in("fuzz-", "/dev/shm").unwrap()
}

/// A section of a stored file, with the checksum that lets it reach its parser.
pub fn sealed(section: &[u8]) -> Vec<u8> {
    [section, blake3::hash(section).as_bytes()].concat()
}

/// Where, how many bytes to take out, and what to put in.
pub type Edit = (u16, u8, Vec<u8>);

pub fn apply(bytes: &mut Vec<u8>, (at, removed, inserted): Edit) {
    let at = usize::from(at) % (bytes.len() + 1);
    // Half of all edits keep the length, and so the meaning of what follows.
    let removed = if removed % 2 == 0 { inserted.len() } else { usize::from(removed / 2) };
    bytes.splice(at..bytes.len().min(at + removed), inserted);
}
