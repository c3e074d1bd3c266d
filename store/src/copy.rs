//! Copying a checkpoint out of a folder whose writer goes on pruning.
//!
//! A removed file can still be read through a descriptor. So the copy opens every file that it needs
//! at the start, and may then take as long as it likes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use crate::archive::{Archive, Checkpoint};
use crate::catalog::Catalog;
use crate::disk::{Disk, FileReader, FileStamp, FileWriter};
use crate::error::{Result, found};
use crate::folder::{FileName, Folder};
use crate::types::Options;
use crate::writer::Store;

/// How often compaction may move a chunk away before it counts as missing.
const TRIES: u32 = 20;

/// Opens a checkpoint of a local folder so that pruning cannot take it away. It takes a descriptor
/// for each of its packs.
pub fn hold(path: &Path, id: u64) -> Result<Checkpoint> {
    let folder = Folder::local(path);
    let mut catalog = Catalog::new(folder.clone());
    let mut held = OpenFiles::default();
    for _ in 0..TRIES {
        let checkpoint = Archive::on(folder.clone()).checkpoint(id)?;
        catalog.refresh()?;
        catalog.ensure_complete()?;
        let mut packs = BTreeSet::new();
        let mut is_complete = true;
        for chunk in checkpoint.manifest.chunks() {
            is_complete &= catalog.copies(chunk).next().is_some();
            packs.extend(catalog.copies(chunk).map(|place| place.pack));
        }
        for name in
            [FileName::Manifest(id)].into_iter().chain(packs.into_iter().map(FileName::Pack))
        {
            is_complete &= held.open_if_there(&folder, name)?;
        }
        if is_complete {
            break;
        }
    }
    Archive::on(Folder::new(path, held)).checkpoint(id)
}

/// Copies a checkpoint, verified, into a local folder that has no other writer. It keeps its id and
/// label, and only chunks that the folder lacks are written. `progress` gets the bytes done and
/// their total.
pub fn copy(checkpoint: Checkpoint, into: &Path, progress: &dyn Fn(u64, u64)) -> Result<()> {
    let id = checkpoint.summary().id;
    let options = Options { keep: usize::MAX, compress: false };
    let folder = Folder::local(into);
    let mut store = Store::attach(folder.clone(), options);
    if found(folder.stamp(FileName::Manifest(id)))?.is_some() {
        if store.is_whole(id)? {
            return Ok(());
        }
        folder.remove(FileName::Manifest(id))?;
        store = Store::attach(folder, options);
    }
    store.adopt(checkpoint, id, &mut |done, total| {
        progress(done, total);
        Ok(())
    })
}

/// A folder that holds just these files, and cannot be written.
#[derive(Default)]
struct OpenFiles(BTreeMap<String, (Arc<File>, FileStamp)>);

impl OpenFiles {
    fn open_if_there(&mut self, folder: &Folder, name: FileName) -> Result<bool> {
        let open = || {
            let file = File::open(folder.path(name))?;
            let stamp = file.metadata()?.into();
            Ok((Arc::new(file), stamp))
        };
        let opened = open().map_err(|cause| folder.failed("open", name, cause));
        let Some(opened) = found(opened)? else { return Ok(false) };
        self.0.insert(name.to_string(), opened);
        Ok(true)
    }

    fn get(&self, name: &str) -> io::Result<&(Arc<File>, FileStamp)> {
        self.0.get(name).ok_or(ErrorKind::NotFound.into())
    }
}

impl FileReader for Arc<File> {
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(into, offset)
    }
}

impl Disk for OpenFiles {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.keys().cloned().collect())
    }

    fn stamp(&self, name: &str) -> io::Result<FileStamp> {
        self.get(name).map(|(_, stamp)| *stamp)
    }

    fn open(&self, name: &str) -> io::Result<(Box<dyn FileReader>, FileStamp)> {
        let (file, stamp) = self.get(name)?;
        Ok((Box::new(file.clone()), *stamp))
    }

    fn make(&self) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn create(&self, _: &str) -> io::Result<Box<dyn FileWriter>> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }
}
