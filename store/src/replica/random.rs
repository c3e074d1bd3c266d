//! Numbers that tell writers, and uploads of one file, apart.

use std::hash::{BuildHasher, RandomState};

/// Never 0. The hasher's keys come from the kernel, and differ for each call.
pub(super) fn random() -> u64 {
    RandomState::new().hash_one(()) | 1
}
