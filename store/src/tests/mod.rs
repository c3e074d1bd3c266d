//! Tests over a model of a disk. Those over real files are in `tests/store`.

mod cost;
mod crash;
mod damage;
mod model;
mod parsers;
mod readers;
mod replica;
#[path = "../../tests/store/state.rs"]
mod state;

use std::path::Path;

use self::model::ModelDisk;
use crate::folder::Folder;
use crate::*;

impl ModelDisk {
    fn try_store(&self, options: Options) -> Result<Store> {
        Store::on(Folder::new(Path::new("model"), self.clone()), options)
    }

    fn store(&self, keep: usize) -> Store {
        self.try_store(state::keep(keep)).unwrap()
    }

    fn archive(&self) -> Archive {
        Archive::on(Folder::new(Path::new("model"), self.clone()))
    }

    fn ids(&self) -> Vec<u64> {
        self.archive().ids().unwrap()
    }

    fn used(&self) -> usize {
        self.sizes().values().sum()
    }
}

fn manifest(id: u64) -> String {
    format!("{id:010}.manifest")
}

fn pack(id: u64) -> String {
    format!("{id:010}-0000.pack")
}

/// A manifest and a pack of a few hundred bytes each, with an inline, a plain and a compressed value.
fn tiny_folder() -> (ModelDisk, state::JobValues) {
    let disk = ModelDisk::default();
    let mut state = state::JobValues::default();
    state.set(0, "inline", b"7".into()).set(0, "plain", state::noise(1, 150)).set(
        1,
        "zeros",
        vec![0; 70_000],
    );
    disk.try_store(Options { keep: 1, compress: true })
        .unwrap()
        .write(&state.draft(Some("label")))
        .unwrap();
    (disk, state)
}
