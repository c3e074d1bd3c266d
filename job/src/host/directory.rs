//! A job's directory. Our names in it all start with `checkpointd`; nothing else is touched.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use nix::libc::{O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};
use shm_registers::{Lease, Leases, Place};
use store::Archive;

use crate::{Error, ErrorKind, Result};

const RECORD: &str = "checkpointd.run";
const RECORD_DRAFT: &str = "checkpointd.run.tmp";
const LOCK: &str = "checkpointd.lock";
const SOCKET: &str = "checkpointd.sock";
const RECEIPT: &str = "checkpointd.replica";
/// `store::replica` puts it beside the receipt.
const UNCHECKED: &str = "checkpointd.unchecked";
const STORE: &str = "checkpointd.store";
const STAND_IN: &str = "checkpointd.joined";

/// The start of the name of every job's segment.
pub const SEGMENT_PREFIX: &str = "checkpointd-";

const RECORD_FORMAT: u64 = 1;
const MAX_RECORD_BYTES: u64 = 64 << 20;

/// The latest start of the job. It is durable before any worker of that start runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub run: u64,
    /// Random, and also in the segment: two copies of a directory could reach the same run number.
    pub token: u64,
    pub segment_name: String,
    /// `None` for a named POSIX segment.
    pub segment_dir: Option<PathBuf>,
    pub commands: Vec<Vec<String>>,
}

impl Record {
    pub fn place(&self) -> Place {
        match &self.segment_dir {
            Some(directory) => Place::File(directory.join(&self.segment_name)),
            None => Place::Named(self.segment_name.clone()),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u64,
    #[serde(flatten)]
    fields: T,
}

/// An open directory. It stays the same directory when it is moved, or another takes its name.
pub struct Directory {
    handle: File,
    opened_as: PathBuf,
    identity: String,
}

impl Directory {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let handle = OpenOptions::new().read(true).custom_flags(O_DIRECTORY).open(path)?;
            Ok(Self {
                identity: identity_of(&handle.metadata()?),
                handle,
                opened_as: path.canonicalize()?,
            })
        };
        let opened = open().map_err(|cause: io::Error| match cause.kind() {
            io::ErrorKind::NotFound => no_job(path),
            _ => Error::io("open the job's directory", path)(cause),
        })?;
        super::identity::check_own_directory(path, &opened.identity)?;
        Ok(opened)
    }

    /// Opens a directory, making it first if need be.
    pub fn create(path: &Path) -> Result<Self> {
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
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The start of the names of this directory's segments.
    pub fn segment_prefix(&self) -> String {
        format!("{SEGMENT_PREFIX}{}-", self.identity)
    }

    fn is_at(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|there| identity_of(&there) == self.identity)
    }

    fn anchor(&self) -> PathBuf {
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
        let exists = |name| self.anchor().join(name).symlink_metadata().is_ok();
        if [RECORD, STORE, STAND_IN].into_iter().any(exists) {
            Ok(())
        } else {
            Err(no_job(&self.opened_as))
        }
    }

    /// In a directory that others can write, such as `/tmp`, they could have planted our names.
    pub(super) fn trusts(&self, owner: u32) -> bool {
        let owns_directory =
            || self.handle.metadata().is_ok_and(|directory| directory.uid() == owner);
        owner == geteuid().as_raw() || owns_directory()
    }

    fn check_trusted(&self, name: &str) -> Result<()> {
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

    /// Makes this process the directory's only daemon, until the lease is dropped.
    pub fn lock(&self) -> Result<Lease> {
        [LOCK, RECEIPT, UNCHECKED].into_iter().try_for_each(|name| self.check_trusted(name))?;
        let (path, shown) = (self.anchor().join(LOCK), self.path());
        let take = || {
            match private_file().open(&path) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                created => drop(created),
            }
            let leases = Leases::open(&path)?;
            loop {
                if let Some(lease) = leases.try_take(0)? {
                    return Ok(Ok(lease));
                } else if let Some(pid) = leases.holder(0)? {
                    return Ok(Err(pid));
                }
            }
        };
        take().map_err(Error::io("lock", &shown.join(LOCK)))?.map_err(|pid| {
            let message = format!(
                "another daemon ({}) is running the job in {}: end it with `ctl stop`, or choose another --dir",
                describe_holder(pid),
                shown.display()
            );
            Error::new(ErrorKind::NotOwner, message)
        })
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
        let about = |kind, problem| {
            Error::new(kind, format!("{} {problem}", self.path().join(RECORD).display()))
        };
        let damaged =
            |cause: serde_json::Error| about(ErrorKind::Damaged, format!("is damaged: {cause}"));
        #[derive(Deserialize)]
        struct AnyFields {}
        let format = serde_json::from_slice::<Versioned<AnyFields>>(&text).map_err(damaged)?.format;
        if format > RECORD_FORMAT {
            let problem = format!(
                "has format {format}, and this release reads format {RECORD_FORMAT}: use the release that wrote it"
            );
            return Err(about(ErrorKind::Format, problem));
        }
        Ok(Some(serde_json::from_slice::<Versioned<Record>>(&text).map_err(damaged)?.fields))
    }

    /// Replaces the record, atomically and durably.
    pub fn write_record(&self, record: &Record) -> Result<()> {
        let write = || {
            let draft = self.anchor().join(RECORD_DRAFT);
            let _ = fs::remove_file(&draft);
            let mut file = private_file().open(&draft)?;
            file.write_all(&serde_json::to_vec(&Versioned {
                format: RECORD_FORMAT,
                fields: record,
            })?)?;
            file.write_all(b"\n")?;
            file.sync_all()?;
            fs::rename(draft, self.anchor().join(RECORD))?;
            self.handle.sync_all()
        };
        write().map_err(Error::io("write", &self.path().join(RECORD)))
    }

    /// Moves the checkpoints into a new folder, which can be read or resumed as a job of its own.
    pub fn set_aside(&self) -> Result<PathBuf> {
        let folders = (1..).map(|number| self.path().join(format!("checkpointd.old-{number}")));
        let folder =
            folders.into_iter().find(|folder| folder.symlink_metadata().is_err()).expect("endless");
        let aside = Self::create(&folder)?;
        let moved = fs::rename(self.store_path()?, folder.join(STORE));
        let synced =
            moved.and_then(|()| aside.handle.sync_all()).and_then(|()| self.handle.sync_all());
        synced.map_err(Error::io("move the old checkpoints to", &folder))?;
        Ok(folder)
    }
}

pub(super) fn describe_holder(pid: u32) -> String {
    if pid == 0 { "in another pid namespace".into() } else { format!("pid {pid}") }
}

fn private_file() -> OpenOptions {
    OpenOptions::new().write(true).create_new(true).mode(0o600).clone()
}

/// Inode numbers are reused at once, so the time of birth counts too, where it is kept.
pub(super) fn identity_of(directory: &fs::Metadata) -> String {
    let born = directory.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    format!("{:x}.{:x}.{:x}", directory.dev(), directory.ino(), born.unwrap_or_default().as_nanos())
}

fn no_job(path: &Path) -> Error {
    let message = format!(
        "there is no job in {}: name its directory with --dir or CHECKPOINTD_DIR, or start one with \
         `checkpointd run`",
        path.display()
    );
    Error::new(ErrorKind::NotFound, message)
}
