//! The checkpoints in a job's directory: what shows that there were any, and setting them aside.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use store::{Options, Store};

use crate::directory::{Directory, NEWEST, STORE};
use crate::{Error, ErrorKind, Result};

/// Of the note of the newest checkpoint. Being fixed, it can be overwritten in one step.
const DIGITS: usize = 20;

impl Directory {
    /// The id of the checkpoint that was written last, whether or not it is still there. It is 0
    /// while the first is being written, and `None` where nothing was noted.
    pub fn noted_newest(&self) -> Option<u64> {
        self.check_trusted(NEWEST).ok()?;
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(O_NOFOLLOW | O_NONBLOCK);
        let mut digits = [0; DIGITS];
        options.open(self.anchor().join(NEWEST)).ok()?.read_exact(&mut digits).ok()?;
        str::from_utf8(&digits).ok()?.parse().ok()
    }

    /// Only a new note is synced. An old id that a power loss brings back does no harm.
    pub fn note_newest(&self, id: u64) -> Result<()> {
        self.check_trusted(NEWEST)?;
        let write = || {
            let mut options = OpenOptions::new();
            options.write(true).create(true).mode(0o600).custom_flags(O_NOFOLLOW | O_NONBLOCK);
            let mut file = options.open(self.anchor().join(NEWEST))?;
            let is_new = file.metadata()?.len() == 0;
            file.write_all(format!("{id:0DIGITS$}\n").as_bytes())?;
            if is_new {
                file.sync_all()?;
                self.sync()?;
            }
            Ok(())
        };
        write().map_err(|cause| Error::io("write", &self.path().join(NEWEST))(cause))
    }

    /// Fails with [`ErrorKind::Damaged`] if there are signs of checkpoints, and none is left.
    pub fn check_checkpoints_remain(&self) -> Result<()> {
        // In this order, since a first checkpoint may be written meanwhile.
        let path = self.store_path()?;
        let newest_pack = store::newest_pack(&path)?;
        let had_some = match self.noted_newest() {
            Some(0) => newest_pack > Some(1),
            Some(_) => true,
            None => newest_pack.is_some(),
        };
        if !had_some || !self.archive()?.ids()?.is_empty() {
            return Ok(());
        }
        let message = format!(
            "the job has had checkpoints, and none is left in {}: bring back its .manifest files, \
             or a whole copy from `ctl copy`",
            path.display()
        );
        Err(Error::new(ErrorKind::Damaged, message))
    }

    /// Whether [`Directory::check_checkpoints_remain`] finds damage.
    pub fn has_lost_checkpoints(&self) -> Result<bool> {
        match self.check_checkpoints_remain() {
            Err(cause) if cause.kind() == ErrorKind::Damaged => Ok(true),
            outcome => outcome.map(|()| false),
        }
    }

    /// A store that changes nothing while the record holds another token than `token`.
    pub fn open_store(self: &Arc<Self>, options: Options, token: u64) -> Result<Store> {
        let directory = self.clone();
        let fence = move || directory.check_not_taken_over(token).map_err(io::Error::other);
        Ok(Store::open_fenced(&self.store_path()?, options, Arc::new(fence))?)
    }

    /// Makes the next `checkpointd.old-N`, which can be read or resumed as a job of its own.
    pub fn create_aside(&self) -> Result<Self> {
        let mut folders = (1..).map(|number| self.path().join(format!("checkpointd.old-{number}")));
        let unused = folders.find(|folder| folder.symlink_metadata().is_err());
        Self::create(&unused.expect("the numbers are endless"))
    }

    /// For a job that goes on without its lost checkpoints: moves their packs out of pruning's way.
    /// The sign that there were some stays until there is a new one.
    pub fn set_orphaned_packs_aside(&self) -> Result<Option<PathBuf>> {
        let Some(newest_pack) = store::newest_pack(&self.store_path()?)? else { return Ok(None) };
        if !self.has_lost_checkpoints()? {
            return Ok(None);
        }
        self.note_newest(newest_pack.max(self.noted_newest().unwrap_or(0)))?;
        self.move_aside(&[STORE]).map(Some)
    }

    /// Moves the checkpoints, or what is left of them, into a new `checkpointd.old-N`.
    pub fn set_aside(&self) -> Result<PathBuf> {
        // The note goes last, or a kill could leave packs that pass for a first checkpoint's.
        self.move_aside(&[STORE, NEWEST])
    }

    fn move_aside(&self, names: &[&str]) -> Result<PathBuf> {
        self.check_trusted(STORE)?;
        let aside = self.create_aside()?;
        let move_all = || {
            for name in names {
                match fs::rename(self.anchor().join(name), aside.anchor().join(name)) {
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                    outcome => outcome?,
                }
            }
            aside.sync()?;
            self.sync()
        };
        move_all().map_err(Error::io("move the old checkpoints to", &aside.path()))?;
        Ok(aside.path())
    }
}
