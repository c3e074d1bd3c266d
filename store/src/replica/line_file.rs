//! The small files about a replica that lie in the job's directory.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::fcntl::OFlag;

use crate::disk::sync_folder;
use crate::error::{Error, Result};

const MAX_BYTES: u64 = 64 << 10;

/// Lets a writer change the job's directory. Its thread can be stuck in a request for longer than
/// the daemon holds the directory's lock.
#[derive(Clone, Default)]
pub struct WritePermit(Arc<Mutex<bool>>);

impl WritePermit {
    /// From then on the writer changes no file in the directory, and so begins no commit.
    pub fn revoke(&self) {
        *self.revoked() = true;
    }

    pub fn is_revoked(&self) -> bool {
        *self.revoked()
    }

    fn revoked(&self) -> MutexGuard<'_, bool> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Lines of text. Without any there is no file.
pub(super) struct LineFile {
    pub path: PathBuf,
    pub permit: WritePermit,
}

impl LineFile {
    pub fn read(&self) -> Result<String> {
        match self.read_bytes() {
            Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(String::new()),
            Err(cause) => Err(self.failed("read", cause)),
        }
    }

    fn read_bytes(&self) -> io::Result<Vec<u8>> {
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
        let file = OpenOptions::new().read(true).custom_flags(flags.bits()).open(&self.path)?;
        let mut bytes = Vec::new();
        file.take(MAX_BYTES).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Atomically and durably.
    pub fn write(&self, lines: impl Iterator<Item = String>) -> Result<()> {
        let text: String = lines.map(|line| line + "\n").collect();
        self.write_text(&text).map_err(|cause| self.failed("write", cause))
    }

    fn write_text(&self, text: &str) -> io::Result<()> {
        // Held to the end, so that the daemon cannot give up the directory half-way through.
        let revoked = self.permit.revoked();
        if *revoked {
            return Err(io::Error::other("the daemon has given up the directory"));
        }
        if text.is_empty() {
            fs::remove_file(&self.path)?;
        } else {
            self.replace(text)?;
        }
        self.path.parent().map_or(Ok(()), sync_folder)
    }

    fn replace(&self, text: &str) -> io::Result<()> {
        let mut draft = self.path.clone().into_os_string();
        draft.push(".tmp");
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, &self.path)
    }

    fn failed(&self, action: &'static str, cause: io::Error) -> Error {
        let folder = self.path.parent().and_then(|folder| folder.canonicalize().ok());
        let path = folder.zip(self.path.file_name()).map(|(folder, name)| folder.join(name));
        Error::Io { action, path: path.unwrap_or_else(|| self.path.clone()), cause: cause.into() }
    }
}
