//! What a worker protects, and how that is saved and restored.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::ptr;

use job::{Error, ErrorKind, Part, Result, Type, Typed, Worker};

use crate::arguments::invalid;

pub enum Region {
    Memory(Memory),
    /// A file or a folder.
    Path(PathBuf),
}

/// A range of the program's memory.
pub struct Memory {
    start: *mut u8,
    size: usize,
    value_type: Type,
}

// SAFETY: the program promises that the range is valid for whichever thread saves or restores.
unsafe impl Send for Memory {}

impl Memory {
    /// # Safety
    /// `start` is NULL, or the range can be read and written whenever it is saved or restored.
    pub unsafe fn new(start: *mut u8, size: usize, value_type: Type) -> Result<Self> {
        if size > isize::MAX as usize {
            return Err(invalid(format!("the data cannot have a length of {size}")));
        }
        if start.is_null() && size > 0 {
            return Err(invalid("the data is NULL"));
        }
        // Even an empty slice needs an address.
        let start = if size == 0 { ptr::dangling_mut() } else { start };
        Ok(Self { start, size, value_type })
    }

    fn bytes(&self) -> &[u8] {
        // SAFETY: the promise of `new`.
        unsafe { std::slice::from_raw_parts(self.start, self.size) }
    }

    fn fill(&self, bytes: &[u8]) {
        assert_eq!(bytes.len(), self.size);
        // SAFETY: the promise of `new`, and `bytes` are the library's own.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.start, self.size) };
    }
}

/// A worker's regions, by name.
#[derive(Default)]
pub struct Regions {
    protected: BTreeMap<String, Region>,
    /// Keys that the next save removes first.
    dropped: BTreeSet<String>,
}

impl Regions {
    pub fn protect(&mut self, name: &str, region: Region) {
        let is_memory = matches!(region, Region::Memory(_));
        let old = self.protected.insert(name.into(), region);
        // The files of a folder have keys of their own.
        if is_memory && matches!(old, Some(Region::Path(_))) {
            self.dropped.insert(name.into());
        }
    }

    /// Returns whether there was such a region.
    pub fn unprotect(&mut self, name: &str) -> bool {
        let existed = self.protected.remove(name).is_some();
        if existed {
            self.dropped.insert(name.into());
        }
        existed
    }

    pub fn save(&mut self, worker: &mut Worker, step: u64) -> Result<()> {
        let mut commit = worker.begin();
        commit.step(step);
        for name in &self.dropped {
            commit.delete_path(name);
        }
        for (name, region) in &self.protected {
            match region {
                Region::Memory(memory) => {
                    commit.put(name, Typed(&memory.value_type, memory.bytes()))
                }
                Region::Path(path) => commit.put_path(name, path),
            };
        }
        commit.commit()?;
        self.dropped.clear();
        Ok(())
    }

    /// Changes no memory unless it can fill all regions. Returns the step, if there is one.
    pub fn restore(&self, worker: &mut Worker) -> Result<Option<u64>> {
        let Some(step) = worker.step() else { return Ok(None) };
        let mut own = Vec::new();
        let mut recut = Vec::new();
        let mut paths = Vec::new();
        for (name, region) in &self.protected {
            let saved = saved_type_and_size(worker, name)?;
            match (region, saved) {
                (Region::Path(path), Some((Type::Bytes | Type::Json, _))) => {
                    paths.push((name, path))
                }
                (Region::Path(_), Some(saved)) => {
                    return Err(misfit(name, &saved, "a file or a folder"));
                }
                (Region::Memory(memory), Some((value_type, size)))
                    if value_type == memory.value_type && size == memory.size =>
                {
                    own.push((name, memory))
                }
                (Region::Memory(memory), _) if is_piece(&memory.value_type) => {
                    recut.push((name, memory))
                }
                (Region::Memory(memory), Some(saved)) => {
                    return Err(misfit(name, &saved, &describe(&memory.value_type, memory.size)));
                }
                (_, None) => return Err(never_saved(worker, name, step)),
            }
        }
        let recut = cut_anew(worker, recut, step)?;

        for (name, path) in paths {
            worker.get_path(name, path)?;
        }
        for (name, memory) in own {
            worker.read(name, |value| memory.fill(value.bytes()))?;
        }
        for (memory, bytes) in recut {
            memory.fill(&bytes);
        }
        Ok(Some(step))
    }
}

pub fn is_piece(value_type: &Type) -> bool {
    matches!(value_type, Type::NdArray(array) if array.part != Part::Whole)
}

pub fn about_region(name: &str, error: Error) -> Error {
    Error::new(error.kind(), format!("region {name:?}: {error}"))
}

fn saved_type_and_size(worker: &Worker, name: &str) -> Result<Option<(Type, usize)>> {
    worker.read(name, |value| Ok((value.value_type()?, value.bytes().len())))?.transpose()
}

/// Gathers pieces that this rank did not save itself. They go to buffers of ours, since a later
/// one may yet turn out not to fit.
fn cut_anew<'a>(
    worker: &mut Worker,
    pieces: Vec<(&String, &'a Memory)>,
    step: u64,
) -> Result<Vec<(&'a Memory, Vec<u8>)>> {
    let mut gathered = Vec::new();
    let arrays = worker.arrays();
    for (name, memory) in pieces {
        let wanted = memory.value_type.as_array().expect("a piece is an array");
        let mut bytes = vec![0; memory.size];
        if !arrays.read(name, &wanted, &mut bytes)? {
            drop(arrays);
            return Err(match saved_type_and_size(worker, name)? {
                Some(saved) => misfit(name, &saved, &describe(&memory.value_type, memory.size)),
                None => never_saved(worker, name, step),
            });
        }
        gathered.push((memory, bytes));
    }
    Ok(gathered)
}

fn describe(value_type: &Type, size: usize) -> String {
    match value_type {
        Type::Bytes => format!("{size} bytes"),
        _ => format!("{size} bytes of {value_type}"),
    }
}

fn misfit(name: &str, (saved_type, saved_size): &(Type, usize), protected: &str) -> Error {
    let message = format!(
        "region {name:?} was saved as {}, and is now protected as {protected}. Nothing was \
         restored: protect it as it was saved, or start anew in another directory",
        describe(saved_type, *saved_size)
    );
    Error::new(ErrorKind::Type, message)
}

fn never_saved(worker: &mut Worker, name: &str, step: u64) -> Error {
    let has_it = |state: &job::State| {
        state.items().is_ok_and(|mut items| items.any(|item| item.key() == name))
    };
    let previous = worker.previous().ok().flatten();
    let advice = if previous.is_some_and(|cut| cut.workers().iter().any(has_it)) {
        "the job has been resized, and only pieces are cut anew. Protect it after the restore, and \
         fill it yourself from the previous job"
    } else {
        "protect a new region after the restore"
    };
    let message = format!("region {name:?} is not in step {step}. Nothing was restored: {advice}");
    Error::new(ErrorKind::NotFound, message)
}
