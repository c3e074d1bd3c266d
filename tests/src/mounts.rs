//! Real mounts, which only the calling thread and the processes that it starts can see.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Outcome;

/// A tmpfs, until this is dropped. It needs root.
pub struct Tmpfs(PathBuf);

impl Tmpfs {
    pub fn mount(at: impl AsRef<Path>, size: &str) -> Self {
        // SAFETY: it only gives this thread its own copy of the mount table.
        #[allow(unsafe_code)]
        let unshared = unsafe { nix::libc::unshare(nix::libc::CLONE_NEWNS) };
        assert_eq!(unshared, 0);
        Outcome::of(Command::new("mount").args(["--make-rprivate", "/"])).ok();
        std::fs::create_dir_all(&at).unwrap();
        let options = format!("size={size}");
        Outcome::of(
            Command::new("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(at.as_ref()),
        )
        .ok();
        Self(at.as_ref().into())
    }

    pub fn remount(&self, options: &str) {
        Outcome::of(Command::new("mount").args(["-o", &format!("remount,{options}")]).arg(&self.0))
            .ok();
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}
