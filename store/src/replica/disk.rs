//! A replica as a [`Disk`]. Files come and go in its view alone, until that is committed.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::heads::Heads;
use super::object::Object;
use super::random::random;
use super::read_ahead::ReadAhead;
use super::view::HeadView;
use crate::disk::{Disk, FULL_PACK_SIZE, FileReader, FileStamp, FileWriter};
use crate::folder::{FileName, Folder};

/// A pack is held in memory, and sent in one request.
const PACK_SIZE: u32 = 16 << 20;

struct DiskContents {
    heads: Heads,
    /// A reader follows the heads of others. A writer has its own view.
    follows: bool,
    view: Mutex<HeadView>,
    unfinished: Mutex<Vec<u8>>,
    read_ahead: ReadAhead,
}

#[derive(Clone)]
pub(super) struct BucketDisk(Arc<DiskContents>);

impl BucketDisk {
    pub fn following(heads: Heads, view: HeadView) -> Self {
        Self::new(heads, view, true)
    }

    pub fn writing(heads: Heads, view: HeadView) -> Self {
        Self::new(heads, view, false)
    }

    fn new(heads: Heads, view: HeadView, follows: bool) -> Self {
        Self(Arc::new(DiskContents {
            heads,
            follows,
            view: Mutex::new(view),
            unfinished: Mutex::default(),
            read_ahead: ReadAhead::default(),
        }))
    }

    pub fn folder(&self) -> Arc<Folder> {
        Folder::new(&self.0.heads.path(""), self.clone())
    }

    pub fn view(&self) -> MutexGuard<'_, HeadView> {
        self.0.view.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives back the memory of what has been read.
    pub fn clear_cache(&self) {
        self.0.read_ahead.clear();
    }

    fn unfinished(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.unfinished.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn find(&self, name: &str) -> io::Result<(String, FileStamp)> {
        let view = self.view();
        let object = view.files.get(name).ok_or(ErrorKind::NotFound)?;
        let stamp = FileStamp { size: object.size, identity: [object.head, object.nonce, 0] };
        Ok((view.key(object), stamp))
    }
}

impl Disk for BucketDisk {
    fn make(&self) -> io::Result<()> {
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut view = self.view();
        if self.0.follows {
            *view = self.0.heads.load().map_err(io::Error::other)?;
        }
        Ok(view.files.keys().cloned().collect())
    }

    fn stamp(&self, name: &str) -> io::Result<FileStamp> {
        self.find(name).map(|(_, stamp)| stamp)
    }

    fn open(&self, name: &str) -> io::Result<(Box<dyn FileReader>, FileStamp)> {
        let (key, stamp) = self.find(name)?;
        Ok((Box::new(OpenObject { disk: self.clone(), key, size: stamp.size }), stamp))
    }

    fn create(&self, _: &str) -> io::Result<Box<dyn FileWriter>> {
        self.unfinished().clear();
        Ok(Box::new(self.clone()))
    }

    fn rename(&self, _: &str, to: &str) -> io::Result<()> {
        let bytes = std::mem::take(&mut *self.unfinished());
        let mut view = self.view();
        let object = Object {
            head: view.head.number + 1,
            nonce: random(),
            name: FileName::parse(to).ok_or(ErrorKind::InvalidInput)?,
            size: bytes.len() as u64,
        };
        self.0.heads.bucket.put(&view.key(&object), bytes)?;
        view.insert(object);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut view = self.view();
        let object = view.files.remove(name).ok_or(ErrorKind::NotFound)?;
        view.unlisted.push(object);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn pack_size(&self) -> u32 {
        PACK_SIZE.min(FULL_PACK_SIZE)
    }

    /// Reading everything back would cost each start of the daemon a download of the whole state.
    fn is_presumed_intact(&self, name: &str) -> bool {
        let view = self.view();
        !self.0.follows
            && view.files.get(name).is_some_and(|file| file.head > view.head.verify_through)
    }
}

impl FileWriter for BucketDisk {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.unfinished().extend_from_slice(bytes);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct OpenObject {
    disk: BucketDisk,
    key: String,
    size: u64,
}

impl FileReader for OpenObject {
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let DiskContents { heads, read_ahead, .. } = &*self.disk.0;
        read_ahead.read(&*heads.bucket, &self.key, self.size, offset, into)
    }
}
