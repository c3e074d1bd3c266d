//! A local file that says which heads come from this directory.
//!
//! A line holds a writer and the highest head that it has tried to commit, and is durable before
//! that attempt. So a kill cannot lock a directory out, while a copy of it is locked out as soon as
//! the other has committed anything.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use nix::fcntl::OFlag;

use crate::disk::sync_folder;
use crate::error::{Error, Result};
use crate::format::head::Head;

/// More than one matters when attempts were in flight at a kill, or the directory has had other replicas.
const MAX_LINES: usize = 64;
const MAX_BYTES: u64 = 64 << 10;

pub(super) struct Receipt(pub PathBuf);

impl Receipt {
    pub fn covers(&self, head: &Head) -> Result<bool> {
        let wrote = |&(writer, highest): &(u64, u64)| match head.writer {
            0 => head.number == highest,
            known => known == writer && head.number <= highest,
        };
        Ok(head.number == 0 || self.read()?.iter().any(wrote))
    }

    /// Notes that `writer` is about to commit the head after `base`.
    pub fn note(&self, base: &Head, writer: u64) -> Result<()> {
        let mut lines = self.read()?;
        lines.retain(|(other, _)| *other != writer);
        // However many attempts fail, the line that covers the base must stay.
        lines.sort_by_key(|(other, _)| *other != base.writer);
        lines.insert(0, (writer, base.number + 1));
        lines.truncate(MAX_LINES);
        let lines = lines.iter().map(|(writer, highest)| format!("{writer:016x} {highest}\n"));
        self.write(&lines.collect::<String>()).map_err(|cause| self.failed("write", cause))
    }

    fn read(&self) -> Result<Vec<(u64, u64)>> {
        let (mut bytes, flags) = (Vec::new(), OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK);
        let file = OpenOptions::new().read(true).custom_flags(flags.bits()).open(&self.0);
        match file.and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                return Err(self.failed("read", cause));
            }
            _ => {}
        }
        let parse = |line: &str| {
            let (writer, highest) = line.split_once(' ')?;
            Some((u64::from_str_radix(writer, 16).ok()?, highest.parse().ok()?))
        };
        Ok(String::from_utf8_lossy(&bytes).lines().filter_map(parse).collect())
    }

    fn write(&self, text: &str) -> io::Result<()> {
        let draft = self.0.with_extension("replica.tmp");
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, &self.0)?;
        self.0.parent().map_or(Ok(()), sync_folder)
    }

    fn failed(&self, action: &'static str, cause: io::Error) -> Error {
        let folder = self.0.parent().and_then(|folder| folder.canonicalize().ok());
        let path = folder.zip(self.0.file_name()).map(|(folder, name)| folder.join(name));
        Error::Io { action, path: path.unwrap_or_else(|| self.0.clone()), cause: cause.into() }
    }
}
