//! Streams files to disk through a few aligned buffers, so that hashing overlaps writing.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};

use memmap2::{Advice, MmapMut};

use crate::error::Result;
use crate::folder::{FileName, Folder, NewFile};
use crate::format::chunk::CHUNK;

/// The size of one write. Unit tests shrink it, to reach every path with little data.
const BLOCK: usize = if cfg!(test) { CHUNK } else { 4 << 20 };

/// A buffer has room past its block for a chunk, rounded up so that the kernel aligns it for huge pages.
const BUFFER: usize = BLOCK + (2 << 20);

/// Enough for the hashing to go on while a finished pack is synced.
const BUFFERS: usize = 4;

/// The next bytes of a file, and the file's name if they are its last.
struct Block {
    buffer: MmapMut,
    size: usize,
    ends: Option<FileName>,
}

struct BlockWriter {
    folder: Arc<Folder>,
    unfinished: Option<NewFile>,
}

impl BlockWriter {
    fn write(&mut self, block: &Block) -> Result<()> {
        let mut file = self.unfinished.take().map_or_else(|| self.folder.create(), Ok)?;
        file.append(&block.buffer[..block.size])?;
        match block.ends {
            Some(name) => file.publish(name)?,
            None => self.unfinished = Some(file),
        }
        Ok(())
    }
}

/// The thread that writes blocks and hands their buffers back.
struct Background {
    full: Sender<Block>,
    empty: Receiver<MmapMut>,
    thread: JoinHandle<Result<()>>,
}

/// A sequence of files. Less than a block costs no thread, and only the pages that it fills.
pub(super) struct FileStream {
    folder: Arc<Folder>,
    buffer: MmapMut,
    filled: usize,
    background: Option<Background>,
}

impl FileStream {
    pub fn new(folder: &Arc<Folder>) -> Result<Self> {
        let buffer = MmapMut::map_anon(BUFFER)
            .map_err(|cause| folder.failed("write", FileName::Unfinished, cause))?;
        // Only a hint: one huge page would cost a small checkpoint more than all its bytes.
        let _ = buffer.advise(Advice::NoHugePage);
        Ok(Self { folder: folder.clone(), buffer, filled: 0, background: None })
    }

    /// Room for up to a chunk, which joins the file only if [`FileStream::advance`] follows.
    pub fn room(&mut self, size: usize) -> &mut [u8] {
        &mut self.buffer[self.filled..][..size]
    }

    pub fn advance(&mut self, size: usize) -> Result<()> {
        self.filled += size;
        if self.filled > BLOCK { self.hand_over(BLOCK, None) } else { Ok(()) }
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(CHUNK) {
            self.room(piece.len()).copy_from_slice(piece);
            self.advance(piece.len())?;
        }
        Ok(())
    }

    /// Ends a file that another may follow.
    pub fn end_file(&mut self, name: FileName) -> Result<()> {
        self.hand_over(self.filled, Some(name))
    }

    /// Ends the last file, if it has a name, and waits until all are published.
    pub fn finish(&mut self, last: Option<FileName>) -> Result<()> {
        match last {
            Some(name) if self.background.is_none() => {
                let mut file = self.folder.create()?;
                file.append(&self.buffer[..self.filled])?;
                file.publish(name)
            }
            Some(name) => self.end_file(name).and_then(|()| self.join()),
            None => self.join(),
        }
    }

    /// Sends off the first `size` bytes, and carries the rest over to an empty buffer.
    fn hand_over(&mut self, size: usize, ends: Option<FileName>) -> Result<()> {
        let background = match &mut self.background {
            Some(background) => background,
            none => none.insert(
                start(&self.folder)
                    .map_err(|cause| self.folder.failed("write", FileName::Unfinished, cause))?,
            ),
        };
        if let Ok(mut next) = background.empty.recv() {
            next[..self.filled - size].copy_from_slice(&self.buffer[size..self.filled]);
            self.filled -= size;
            let buffer = std::mem::replace(&mut self.buffer, next);
            let sent = background.full.send(Block { buffer, size, ends });
            if sent.is_ok() {
                return Ok(());
            }
        }
        // The thread hangs up only when it has failed.
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        let Some(Background { full, thread, .. }) = self.background.take() else { return Ok(()) };
        drop(full);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for FileStream {
    /// Whoever cleans up after a failure must not race with the thread.
    fn drop(&mut self) {
        let _ = self.join();
    }
}

fn start(folder: &Arc<Folder>) -> io::Result<Background> {
    let (full, blocks) = channel::<Block>();
    let (recycle, empty) = channel();
    for _ in 1..BUFFERS {
        let buffer = MmapMut::map_anon(BUFFER)?;
        // Only a hint: a block in huge pages reaches the device in fewer pieces.
        let _ = buffer.advise_range(Advice::HugePage, 0, BLOCK);
        let _ = recycle.send(buffer);
    }
    let mut writer = BlockWriter { folder: folder.clone(), unfinished: None };
    let thread = thread::Builder::new().name("store-write".into()).spawn(move || {
        for block in blocks {
            writer.write(&block)?;
            let _ = recycle.send(block.buffer);
        }
        Ok(())
    })?;
    Ok(Background { full, empty, thread })
}
