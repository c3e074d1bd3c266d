//! A process that cleans up after a sandbox, since a killed test runs no destructor.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use job_core::Directory;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use shm_registers::Place;

use crate::{binaries, wait_until};

/// It sweeps when its input closes: when this is dropped, or the test dies.
pub(crate) struct Sweeper {
    child: Child,
    /// The process group that it kills.
    pub(crate) group: i32,
}

impl Sweeper {
    pub(crate) fn start(root: &Path) -> Self {
        let mut command = Command::new(binaries().join("actor"));
        // In a group of its own, so that it survives Ctrl-C.
        command.arg("sweep").arg(root).process_group(0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let group = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { child, group: group.parse().unwrap() }
    }

    /// Remembers the jobs that are there now, in case their directories are deleted.
    pub(crate) fn note_jobs(&self, root: &Path) {
        for prefix in segment_prefixes(root) {
            let _ = self.child.stdin.as_ref().unwrap().write_all(format!("{prefix}\n").as_bytes());
        }
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        let swept = self.child.wait().is_ok_and(|status| status.success());
        assert!(swept || std::thread::panicking(), "the sandbox could not be removed");
    }
}

/// The sweeper's own part.
pub fn sweep(root: &Path) {
    // Until it is reaped, the group exists and its number cannot go to anyone else.
    let mut founder = Command::new("true").process_group(0).spawn().unwrap();
    let _ = writeln!(io::stdout(), "{}", founder.id());
    let mut prefixes: Vec<_> = io::stdin().lines().map_while(Result::ok).collect();
    let _ = killpg(Pid::from_raw(founder.id() as i32), Signal::SIGKILL);
    founder.wait().unwrap();

    // A daemon that a rank has started is in a session of its own.
    for directory in directories(root) {
        if let Some(daemon) = directory.lock_holder().filter(|&pid| pid != 0) {
            let _ = kill(Pid::from_raw(daemon as i32), Signal::SIGKILL);
        }
    }
    prefixes.extend(segment_prefixes(root));
    prefixes.sort();
    prefixes.dedup();
    // A process that is dying may yet make a file.
    wait_until("the sandbox is removed", || match std::fs::remove_dir_all(root) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => false,
        removed => removed.map(|()| true).unwrap(),
    });
    for place in prefixes.iter().flat_map(|prefix| Place::list(None, prefix)) {
        let _ = place.remove();
    }
}

fn segment_prefixes(root: &Path) -> impl Iterator<Item = String> {
    directories(root).map(|directory| directory.segment_prefix())
}

fn directories(root: &Path) -> impl Iterator<Item = Directory> {
    let folders = std::fs::read_dir(root).into_iter().flatten().flatten();
    folders.filter_map(|folder| Directory::open(&folder.path()).ok())
}
