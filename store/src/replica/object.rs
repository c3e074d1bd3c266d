//! The keys of a replica's objects.

use std::fmt;

use crate::folder::{FileName, MAX_ID};

/// One upload of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Object {
    /// The head that it was uploaded for.
    pub head: u64,
    pub nonce: u64,
    pub name: FileName,
    pub size: u64,
}

impl fmt::Display for Object {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:010}-{:016x}-{}", self.head, self.nonce, self.name)
    }
}

impl Object {
    /// Accepts only what we would have written ourselves.
    pub fn parse(text: &str, size: u64) -> Option<Self> {
        let mut parts = text.splitn(3, '-');
        let object = Self {
            head: parts.next()?.parse().ok().filter(|head| *head <= MAX_ID)?,
            nonce: u64::from_str_radix(parts.next()?, 16).ok()?,
            name: FileName::parse(parts.next()?)?,
            size,
        };
        (object.to_string() == text).then_some(object)
    }

    pub fn manifest_id(&self) -> Option<u64> {
        match self.name {
            FileName::Manifest(id) => Some(id),
            _ => None,
        }
    }

    /// The checkpoint that a pack was written for.
    pub fn pack_checkpoint(&self) -> Option<u64> {
        match self.name {
            FileName::Pack(pack) => Some(pack.checkpoint),
            _ => None,
        }
    }
}

pub(super) fn head_key(number: u64) -> String {
    format!("{number:010}.head")
}

/// Where the objects of a generation lie.
pub(super) fn job_folder(generation: u64) -> String {
    if generation == 0 { String::new() } else { format!("job-{generation}/") }
}
