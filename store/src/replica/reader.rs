//! Reading a replica.

use std::sync::Arc;

use super::bucket::Bucket;
use super::disk::BucketDisk;
use super::heads::Heads;
use crate::archive::Archive;
use crate::error::{Error, Result};

/// Reads a replica while its writer goes on. `None` if nothing has been written there.
pub fn archive(bucket: Arc<dyn Bucket>) -> Result<Option<Archive>> {
    let heads = Heads { bucket };
    let view = heads.load()?;
    if view.head.number == 0 {
        return Ok(None);
    }
    if view.has_lost_all_manifests() {
        let reason = "it has held checkpoints, but no manifest is left. If it is a copy, let the \
                      copying finish";
        return Err(Error::Damaged { path: heads.path(""), reason: reason.into() });
    }
    Ok(Some(Archive::on(BucketDisk::following(heads, view).folder())))
}
