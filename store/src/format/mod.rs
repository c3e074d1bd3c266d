//! The bytes on disk, and what manifests and packs have in common. Integers are little-endian.

pub(crate) mod chunk;
pub(crate) mod head;
pub(crate) mod manifest;
pub(crate) mod pack;
mod summary;

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::error::{Error, Result};
use crate::folder::OpenFile;

/// The format that this release writes.
pub(crate) const VERSION: u32 = 1;

pub(crate) const PREAMBLE: usize = 16;
pub(crate) const HASH: usize = 32;

pub(crate) type Hash = [u8; HASH];

pub(crate) fn hash(bytes: &[u8]) -> Hash {
    blake3::hash(bytes).into()
}

/// How a file begins, in every format to come. The checksum tells a later format from a flipped bit.
pub(crate) fn preamble(magic: &[u8; 8], version: u32) -> [u8; PREAMBLE] {
    let mut bytes = [0; PREAMBLE];
    bytes[..8].copy_from_slice(magic);
    bytes[8..12].copy_from_slice(&version.to_le_bytes());
    let checksum = hash(&bytes[..12]);
    bytes[12..].copy_from_slice(&checksum[..4]);
    bytes
}

fn check_preamble(file: &OpenFile, magic: &[u8; 8]) -> Result<()> {
    check_version(&read_array(file, 0)?, magic, || file.folder.path(file.name))
}

fn check_version(
    bytes: &[u8; PREAMBLE],
    magic: &[u8; 8],
    path: impl Fn() -> PathBuf,
) -> Result<()> {
    let found = u32::from_le_bytes([bytes[8], bytes[9], bytes[10], bytes[11]]);
    if *bytes != preamble(magic, found) || found == 0 {
        let reason = "its first bytes fail their checksum".into();
        return Err(Error::Damaged { path: path(), reason });
    }
    if found > VERSION {
        return Err(Error::Format { path: path(), found, supported: VERSION });
    }
    Ok(())
}

fn read_array<const N: usize>(file: &OpenFile, offset: u64) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read(offset, &mut bytes)?;
    Ok(bytes)
}

/// Reads `size` bytes that are followed by their hash. The caller has checked `size` against the file's.
fn read_section(file: &OpenFile, offset: u64, size: u64, what: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let size = size as usize;
    if bytes.try_reserve_exact(size + HASH).is_err() {
        return Err(file.folder.failed("read", file.name, ErrorKind::OutOfMemory.into()));
    }
    bytes.resize(size + HASH, 0);
    file.read(offset, &mut bytes)?;
    if hash(&bytes[..size]) != bytes[size..] {
        return Err(file.damaged(format!("its {what} fails its checksum")));
    }
    bytes.truncate(size);
    Ok(bytes)
}

/// Takes fields off the front of untrusted bytes. `None` means that they are malformed.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn bytes(&mut self, size: usize) -> Option<&'a [u8]> {
        self.0.split_off(..size)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn flag(&mut self) -> Option<bool> {
        self.u8().filter(|byte| *byte <= 1).map(|byte| byte == 1)
    }

    fn text(&mut self) -> Option<String> {
        let size = self.u32()?;
        str::from_utf8(self.bytes(size as usize)?).ok().map(String::from)
    }

    /// The list grows only as items parse, so a wild count allocates nothing.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }
}
