//! The store as its callers see it, over real files.

mod files;
mod sample;
mod state;
mod writing;

use store::*;
use tempfile::TempDir;

fn fresh(options: Options) -> (TempDir, Store, Archive) {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), options).unwrap();
    let archive = Archive::open(folder.path()).unwrap();
    (folder, store, archive)
}
