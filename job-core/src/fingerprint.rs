//! What tells a directory from a copy of it, and from a successor of the same name.

use std::fmt;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

/// The device, the inode and the time of birth, in hexadecimal with dots between. Inode numbers are
/// reused at once, so the time counts too. It is 0 where the file system does not keep it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Fingerprint(String);

impl Fingerprint {
    pub fn of(directory: &Metadata) -> Self {
        let born = directory.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let born = born.unwrap_or_default().as_nanos();
        Self(format!("{:x}.{:x}.{born:x}", directory.dev(), directory.ino()))
    }

    /// Whether `path` leads to this directory.
    pub fn is_at(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|there| Self::of(&there) == *self)
    }

    pub fn is_on_same_device(&self, other: &Self) -> bool {
        self.part(0) == other.part(0)
    }

    /// Whether the two differ only as two mounts of one file system make a directory differ.
    pub fn is_same_inode(&self, other: &Self) -> bool {
        let births = [self.part(2), other.part(2)];
        self.part(1) == other.part(1) && (births[0] == births[1] || births.contains(&"0"))
    }

    /// Whether the file system that this directory was on is the one that `path` would be on now.
    pub fn is_mounted_at(&self, path: &Path) -> bool {
        let nearest = path.ancestors().find_map(|folder| fs::metadata(folder).ok());
        nearest.is_some_and(|folder| self.is_on_same_device(&Self::of(&folder)))
    }

    fn part(&self, index: usize) -> &str {
        self.0.split('.').nth(index).unwrap_or_default()
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
