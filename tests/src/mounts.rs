//! Real mounts, which only the calling thread and the processes that it starts can see.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use crate::{Outcome, Sandbox, wait_until};

/// A tmpfs, until this is dropped. It needs root.
pub struct Tmpfs(PathBuf);

impl Tmpfs {
    pub fn mount(at: impl AsRef<Path>, size: &str) -> Self {
        make_mounts_private();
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

/// A folder as one node sees a network share: under its own device number, and with locks that no
/// other mount sees. It needs root and `bindfs`.
pub struct Share {
    at: PathBuf,
    server: Child,
}

impl Share {
    /// Both paths are in the sandbox, and are made if need be.
    pub fn mount(sandbox: &Sandbox, folder: &str, at: &str) -> Self {
        make_mounts_private();
        let folder = sandbox.path(folder);
        let at = sandbox.path(at);
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::create_dir_all(&at).unwrap();
        let device = || at.metadata().unwrap().dev();
        let before = device();
        let server = sandbox.command("bindfs").arg("-f").arg(folder).arg(&at).spawn().unwrap();
        wait_until("the share is mounted", || device() != before);
        Self { at, server }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.at).status();
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

fn make_mounts_private() {
    // SAFETY: it only gives this thread its own copy of the mount table.
    #[allow(unsafe_code)]
    let unshared = unsafe { nix::libc::unshare(nix::libc::CLONE_NEWNS) };
    assert_eq!(unshared, 0);
    Outcome::of(Command::new("mount").args(["--make-rprivate", "/"])).ok();
}
