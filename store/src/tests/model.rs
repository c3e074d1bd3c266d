//! A disk that promises no more than POSIX does, and fails on request.
//!
//! At a power loss, unsynced contents are cut, zeroed or scrambled sector by sector, and any subset
//! of the unsynced changes to names takes effect, in any order.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use nix::errno::Errno;

use crate::disk::{Disk, FileReader, FileStamp, FileWriter};

const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The process dies: this step and all later ones fail.
    Kill,
    /// This step fails, and has no effect.
    Refuse(Errno),
    /// This step takes effect, and reports failure all the same.
    FailLate,
    /// From this step on, nothing can be created or written.
    Full,
}

#[derive(Clone, Default)]
struct File {
    bytes: Arc<Vec<u8>>,
    synced: usize,
    changes: u64,
}

/// Takes one name away and gives one to a file, atomically.
#[derive(Clone)]
struct Renaming {
    from: Option<String>,
    to: Option<(String, usize)>,
}

type Names = BTreeMap<String, usize>;

impl Renaming {
    fn apply(&self, names: &mut Names) {
        self.from.as_ref().and_then(|name| names.remove(name));
        names.extend(self.to.clone());
    }
}

#[derive(Clone, Default)]
struct DiskState {
    files: Vec<File>,
    names: Names,
    durable: Names,
    unsynced: Vec<Renaming>,
    steps: u64,
    bytes_read: u64,
    fault: Option<(u64, Fault)>,
}

impl DiskState {
    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn stamp(&self, file: usize) -> FileStamp {
        FileStamp {
            size: self.files[file].bytes.len() as u64,
            identity: [file as u64, self.files[file].changes, 0],
        }
    }

    fn rename(&mut self, from: Option<&str>, to: Option<(&str, usize)>) {
        let renaming = Renaming {
            from: from.map(String::from),
            to: to.map(|(name, file)| (name.into(), file)),
        };
        renaming.apply(&mut self.names);
        self.unsynced.push(renaming);
    }
}

type Interruption = (u64, Box<dyn FnOnce() + Send>);

#[derive(Clone, Default)]
pub struct ModelDisk {
    state: Arc<Mutex<DiskState>>,
    interruption: Arc<Mutex<Option<Interruption>>>,
    history: Arc<Mutex<Option<Vec<Self>>>>,
}

impl ModelDisk {
    fn state(&self) -> MutexGuard<'_, DiskState> {
        self.state.lock().unwrap()
    }

    fn step<T>(
        &self,
        needs_space: bool,
        effect: impl FnOnce(&mut DiskState) -> io::Result<T>,
    ) -> io::Result<T> {
        let due = self.interruption.lock().unwrap().take_if(|(at, _)| *at == self.steps());
        if let Some((_, interruption)) = due {
            interruption();
        }
        let mut state = self.state();
        let step = state.steps;
        state.steps += 1;
        match state.fault {
            Some((at, Fault::Kill)) if step >= at => Err(ErrorKind::Other.into()),
            Some((at, Fault::Full)) if step >= at && needs_space => Err(Errno::ENOSPC.into()),
            Some((at, Fault::Refuse(errno))) if step == at => Err(errno.into()),
            Some((at, Fault::FailLate)) if step == at => {
                effect(&mut state).and(Err(Errno::EIO.into()))
            }
            _ => effect(&mut state),
        }
    }

    pub fn steps(&self) -> u64 {
        self.state().steps
    }

    pub fn bytes_read(&self) -> u64 {
        self.state().bytes_read
    }

    pub fn fail_after(&self, steps: u64, fault: Fault) {
        let mut state = self.state();
        state.fault = Some((state.steps + steps, fault));
    }

    /// Ends the fault, and returns whether its step was reached.
    pub fn end_fault(&self) -> bool {
        let mut state = self.state();
        state.fault.take().is_some_and(|(at, _)| state.steps > at)
    }

    /// Runs `other` between two steps, as another process might.
    pub fn interrupt_after(&self, steps: u64, other: impl FnOnce() + Send + 'static) {
        *self.interruption.lock().unwrap() = Some((self.steps() + steps, Box::new(other)));
    }

    /// Cancels the interruption, and returns whether it had happened.
    pub fn was_interrupted(&self) -> bool {
        self.interruption.lock().unwrap().take().is_none()
    }

    /// From now on, keeps a fork from just before each sync of the folder: then the most is at stake.
    pub fn record_history(&self) {
        *self.history.lock().unwrap() = Some(Vec::new());
    }

    /// The recorded forks, and one of the present.
    pub fn history(&self) -> Vec<Self> {
        self.history.lock().unwrap().take().into_iter().flatten().chain([self.fork()]).collect()
    }

    /// An independent disk in the same state, with no fault to come.
    pub fn fork(&self) -> Self {
        Self {
            state: Arc::new(Mutex::new(DiskState { fault: None, ..self.state().clone() })),
            ..Self::default()
        }
    }

    /// What a power loss might leave: every subset of the unsynced renamings, or a sample if they are many.
    pub fn power_losses(&self, rng: &mut Rng) -> Vec<Self> {
        let subsets = 1 << self.state().unsynced.len();
        (0..subsets.min(32))
            .map(|n| self.power_loss(if subsets > 32 { rng.u64(..) } else { n }, rng))
            .collect()
    }

    fn power_loss(&self, subset: u64, rng: &mut Rng) -> Self {
        let disk = self.fork();
        let mut guard = disk.state();
        let state = &mut *guard;
        let mut survivors: Vec<_> =
            state.unsynced.drain(..).enumerate().filter(|(n, _)| subset >> n & 1 == 1).collect();
        rng.shuffle(&mut survivors);
        for (_, renaming) in &survivors {
            renaming.apply(&mut state.durable);
        }
        state.names = state.durable.clone();
        for file in state.files.iter_mut().filter(|file| file.synced < file.bytes.len()) {
            let bytes = Arc::make_mut(&mut file.bytes);
            if rng.bool() {
                bytes.truncate(rng.usize(file.synced..bytes.len()));
            }
            for sector in bytes[file.synced..].chunks_mut(SECTOR) {
                match rng.u8(..4) {
                    0 => sector.fill(0),
                    1 => rng.fill(sector),
                    _ => {}
                }
            }
            file.synced = bytes.len();
        }
        drop(guard);
        disk
    }

    /// Every name, with its file's size.
    pub fn sizes(&self) -> BTreeMap<String, usize> {
        let state = self.state();
        state
            .names
            .iter()
            .map(|(name, file)| (name.clone(), state.files[*file].bytes.len()))
            .collect()
    }

    /// Changes a file as a failing medium does: its stamp stays, unless its size changes.
    pub fn rot(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state();
        let file = state.names[name];
        change(Arc::make_mut(&mut state.files[file].bytes));
    }

    /// Changes a file as another program does.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        self.rot(name, change);
        let mut state = self.state();
        let file = state.names[name];
        state.files[file].changes += 1;
    }
}

impl Disk for ModelDisk {
    fn make(&self) -> io::Result<()> {
        self.step(false, |_| Ok(()))
    }

    /// Not atomic: a name that comes or goes meanwhile is missed.
    fn list(&self) -> io::Result<Vec<String>> {
        let before = self.step(false, |state| Ok(state.names.clone()))?;
        self.step(false, |state| {
            Ok(before.into_keys().filter(|name| state.names.contains_key(name)).collect())
        })
    }

    fn stamp(&self, name: &str) -> io::Result<FileStamp> {
        self.step(false, |state| Ok(state.stamp(state.find(name)?)))
    }

    fn open(&self, name: &str) -> io::Result<(Box<dyn FileReader>, FileStamp)> {
        let (file, stamp) =
            self.step(false, |state| state.find(name).map(|file| (file, state.stamp(file))))?;
        Ok((Box::new(ModelFile { disk: self.clone(), file }), stamp))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn FileWriter>> {
        self.step(true, |state| {
            if state.find(name).is_ok() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            let file = state.files.len();
            state.files.push(File::default());
            state.rename(None, Some((name, file)));
            Ok(Box::new(ModelFile { disk: self.clone(), file }) as _)
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.step(true, |state| {
            state.find(from).map(|file| state.rename(Some(from), Some((to, file))))
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.step(false, |state| state.find(name).map(|_| state.rename(Some(name), None)))
    }

    fn sync(&self) -> io::Result<()> {
        if let Some(history) = &mut *self.history.lock().unwrap() {
            history.push(self.fork());
        }
        self.step(false, |state| {
            state.durable = state.names.clone();
            state.unsynced.clear();
            Ok(())
        })
    }
}

struct ModelFile {
    disk: ModelDisk,
    file: usize,
}

impl FileReader for ModelFile {
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.disk.step(false, |state| {
            state.bytes_read += into.len() as u64;
            let range = offset as usize..offset as usize + into.len();
            into.copy_from_slice(
                state.files[self.file].bytes.get(range).ok_or(ErrorKind::UnexpectedEof)?,
            );
            Ok(())
        })
    }
}

impl FileWriter for ModelFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.disk.step(true, |state| {
            Arc::make_mut(&mut state.files[self.file].bytes).extend(bytes);
            Ok(())
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.step(true, |state| {
            let file = &mut state.files[self.file];
            file.synced = file.bytes.len();
            Ok(())
        })
    }
}
