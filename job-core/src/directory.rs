//! A job's directory. Our names in it all start with `checkpointd`; nothing else is touched.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::libc::{O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::geteuid;
use store::Archive;

use crate::Record;
use crate::fingerprint::Fingerprint;
use crate::{Error, ErrorKind, Result};

const RECORD: &str = "checkpointd.run";
const RECORD_DRAFT: &str = "checkpointd.run.tmp";
pub(crate) const LOCK: &str = "checkpointd.lock";
const SOCKET: &str = "checkpointd.sock";
pub(crate) const RECEIPT: &str = "checkpointd.replica";
/// `store::replica` puts it beside the receipt.
pub(crate) const UNCHECKED: &str = "checkpointd.unchecked";
pub(crate) const STORE: &str = "checkpointd.store";
pub(crate) const NEWEST: &str = "checkpointd.newest";
const LOG: &str = "checkpointd.log";
const STAND_IN: &str = "checkpointd.joined";

/// The start of the name of every job's segment.
pub const SEGMENT_PREFIX: &str = "checkpointd-";

const MAX_RECORD_BYTES: u64 = 64 << 20;

/// An open directory. It stays the same directory when it is moved, or another takes its name.
pub struct Directory {
    handle: File,
    opened_as: PathBuf,
    identity: Fingerprint,
    replaces_daemon: bool,
}

impl Directory {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let handle = OpenOptions::new().read(true).custom_flags(O_DIRECTORY).open(path)?;
            Ok(Self {
                identity: Fingerprint::of(&handle.metadata()?),
                handle,
                replaces_daemon: false,
                opened_as: path.canonicalize()?,
            })
        };
        let opened = open().map_err(|cause: io::Error| match cause.kind() {
            io::ErrorKind::NotFound => no_job(path),
            _ => Error::io("open the job's directory", path)(cause),
        })?;
        crate::identity::check_own_directory(path, &opened.identity)?;
        Ok(opened)
    }

    /// Opens a directory, making it first if need be.
    pub fn create(path: &Path) -> Result<Self> {
        if path.file_name().is_some_and(|name| name == STORE) {
            let message = format!(
                "{} is a job's folder of checkpoints: the job's directory is its parent",
                path.display()
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let create = || {
            let absolute = std::path::absolute(path)?;
            let missing = absolute.ancestors().take_while(|folder| !folder.exists()).count();
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            // Each new folder must survive a power loss, along with what we put into it.
            absolute
                .ancestors()
                .skip(1)
                .take(missing)
                .try_for_each(|parent| File::open(parent)?.sync_all())
        };
        create().map_err(Error::io("create the job's directory", path))?;
        Self::open(path)
    }

    /// For a rank that starts another daemon when one dies, so that its requests wait for that.
    pub fn replacing_daemon(self) -> Self {
        Self { replaces_daemon: true, ..self }
    }

    pub(crate) fn replaces_daemon(&self) -> bool {
        self.replaces_daemon
    }

    /// Makes a new, private directory that stands for a job on another host.
    pub fn create_stand_in(path: &Path) -> Result<Self> {
        let made = DirBuilder::new().mode(0o700).create(path);
        made.and_then(|()| private_file().open(path.join(STAND_IN)))
            .map_err(Error::io("create", path))?;
        Self::open(path)
    }

    pub fn is_stand_in(&self) -> bool {
        self.anchor().join(STAND_IN).symlink_metadata().is_ok_and(|file| self.trusts(file.uid()))
    }

    /// Leaves the directory if it holds anything else.
    pub fn remove_stand_in(&self) {
        let _ = fs::remove_file(self.anchor().join(STAND_IN))
            .and_then(|()| fs::remove_dir(self.path()));
    }

    /// Where the directory is now.
    pub fn path(&self) -> PathBuf {
        let moved = || fs::read_link(self.anchor()).ok().filter(|path| self.is_at(path));
        (!self.is_at(&self.opened_as))
            .then(moved)
            .flatten()
            .unwrap_or_else(|| self.opened_as.clone())
    }

    /// The same through a rename, and different for a copy or a successor of the same name.
    pub fn identity(&self) -> &Fingerprint {
        &self.identity
    }

    /// The start of the names of this directory's segments.
    pub fn segment_prefix(&self) -> String {
        format!("{SEGMENT_PREFIX}{}-", self.identity)
    }

    /// A name for a new segment.
    pub fn segment_name(&self, random: u64) -> String {
        format!("{}{random:016x}{}", self.segment_prefix(), self.segment_suffix())
    }

    /// The end of the names of the segments that were made for any directory at this path.
    pub fn segment_suffix(&self) -> String {
        format!("-{:08x}", crc32fast::hash(self.path().as_os_str().as_encoded_bytes()))
    }

    fn is_at(&self, path: &Path) -> bool {
        self.identity.is_at(path)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    pub(crate) fn anchor(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.handle.as_raw_fd()).into()
    }

    /// Short enough for a socket's address, however long the directory's path is.
    pub fn socket_path(&self) -> PathBuf {
        self.anchor().join(SOCKET)
    }

    /// Where the daemon notes what it has written to a replica.
    pub fn receipt_path(&self) -> PathBuf {
        self.anchor().join(RECEIPT)
    }

    /// The log of a daemon that a rank has started.
    pub fn log_path(&self) -> PathBuf {
        self.path().join(LOG)
    }

    pub fn open_log(&self) -> Result<File> {
        self.check_trusted(LOG)?;
        let mut options = OpenOptions::new();
        options.append(true).create(true).mode(0o600).custom_flags(O_NOFOLLOW);
        options.open(self.anchor().join(LOG)).map_err(Error::io("open", &self.log_path()))
    }

    pub fn store_path(&self) -> Result<PathBuf> {
        let path = self.path();
        if !self.is_at(&path) {
            let message = format!("the job's directory {} has been deleted", path.display());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        if self.is_stand_in() {
            let message = "this host has joined a job elsewhere, and its checkpoints are on the daemon's \
                           host: run this there";
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        self.check_trusted(STORE)?;
        Ok(path.join(STORE))
    }

    pub fn archive(&self) -> Result<Archive> {
        Ok(Archive::open(&self.store_path()?)?)
    }

    pub fn expect_job(&self) -> Result<()> {
        if self.has_job() { Ok(()) } else { Err(no_job(&self.opened_as)) }
    }

    pub fn has_job(&self) -> bool {
        let exists = |name| self.anchor().join(name).symlink_metadata().is_ok();
        [RECORD, STORE, NEWEST, STAND_IN].into_iter().any(exists)
    }

    /// In a directory that others can write, such as `/tmp`, they could have planted our names.
    pub fn trusts(&self, owner: u32) -> bool {
        let owns_directory =
            || self.handle.metadata().is_ok_and(|directory| directory.uid() == owner);
        owner == geteuid().as_raw() || owns_directory()
    }

    pub(crate) fn check_trusted(&self, name: &str) -> Result<()> {
        match self.anchor().join(name).symlink_metadata() {
            Ok(file) if !self.trusts(file.uid()) => {
                let path = self.path().join(name);
                let message =
                    format!("{} belongs to another user: choose another --dir", path.display());
                Err(Error::new(ErrorKind::NotOwner, message))
            }
            _ => Ok(()),
        }
    }

    pub fn record(&self) -> Result<Option<Record>> {
        self.check_trusted(RECORD)?;
        let mut text = Vec::new();
        let file = OpenOptions::new()
            .read(true)
            .custom_flags(O_NOFOLLOW | O_NONBLOCK)
            .open(self.anchor().join(RECORD));
        match file.and_then(|file| file.take(MAX_RECORD_BYTES).read_to_end(&mut text)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => {
                result.map_err(|cause| Error::io("read", &self.path().join(RECORD))(cause))?
            }
        };
        let record = Record::decode(&text).map_err(|(kind, problem)| {
            Error::new(kind, format!("{} {problem}", self.path().join(RECORD).display()))
        });
        record.map(Some)
    }

    /// The record, unless it is missing or damaged.
    pub fn legible_record(&self) -> Result<Option<Record>> {
        match self.record() {
            Err(cause) if cause.kind() == ErrorKind::Damaged => Ok(None),
            outcome => outcome,
        }
    }

    /// Fails with [`ErrorKind::NotOwner`] if the record is that of another run than `token`'s.
    pub fn check_not_taken_over(&self, token: u64) -> Result<()> {
        let Some(other) = self.legible_record()?.filter(|record| record.token != token) else {
            return Ok(());
        };
        let message = format!(
            "another daemon has taken over {} as run {}, so this one writes there no more. If it was \
             started on another host, this file system keeps its locks to one node: start a job \
             only once",
            self.path().display(),
            other.run
        );
        Err(Error::new(ErrorKind::NotOwner, message))
    }

    /// Replaces the record, atomically and durably.
    pub fn write_record(&self, record: &Record) -> Result<()> {
        let write = || {
            let draft = self.anchor().join(RECORD_DRAFT);
            let _ = fs::remove_file(&draft);
            let mut file = private_file().open(&draft)?;
            file.write_all(&record.encode()?)?;
            file.sync_all()?;
            fs::rename(draft, self.anchor().join(RECORD))?;
            self.handle.sync_all()
        };
        write().map_err(Error::io("write", &self.path().join(RECORD)))
    }
}

pub(crate) fn has_daemon(directory: &Path, pid: u32) -> Error {
    let is_one_of_many = crate::launcher::all_placements().iter().any(|it| it.workers > 1);
    let advice = match is_one_of_many {
        true => {
            "start one daemon for all ranks, as in `checkpointd run --launcher -- mpirun -n 4 PROGRAM`"
        }
        false => "end it with `ctl stop`, or choose another --dir",
    };
    let message = format!(
        "another daemon ({}) is running the job in {}: {advice}",
        describe_holder(pid),
        directory.display()
    );
    Error::new(ErrorKind::NotOwner, message)
}

pub(crate) fn describe_holder(pid: u32) -> String {
    if pid == 0 { "in another pid namespace".into() } else { format!("pid {pid}") }
}

pub(crate) fn private_file() -> OpenOptions {
    OpenOptions::new().write(true).create_new(true).mode(0o600).clone()
}

fn no_job(path: &Path) -> Error {
    let message = format!(
        "there is no job in {}: name its directory with --dir or CHECKPOINTD_DIR, or start one with \
         `checkpointd run`",
        path.display()
    );
    Error::new(ErrorKind::NotFound, message)
}
