//! Getting a daemon that a rank has started out of the launcher's way.

use std::fs;
use std::io;
use std::os::fd::RawFd;

use job_core::Directory;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::SigSet;
use nix::unistd::{ForkResult, Pid, dup2_stderr, fork, setsid};

/// Leaves the rank's process tree, session and processor, and lets go of its descriptors. A
/// launcher waits for whoever holds its pipes. Only while there is one thread.
pub fn from_launcher() -> io::Result<()> {
    let open: Vec<RawFd> = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > 2) {
        // SAFETY: this process has opened nothing yet that it will use again.
        #[allow(unsafe_code)]
        let _ = unsafe { nix::libc::close(descriptor) };
    }
    // SAFETY: there is one thread, so the child may do anything.
    #[allow(unsafe_code)]
    if let ForkResult::Parent { .. } = unsafe { fork() }? {
        // SAFETY: it only ends this process.
        unsafe { nix::libc::_exit(0) };
    }
    setsid()?;
    SigSet::empty().thread_set_mask()?;
    // mpirun binds each rank to a core. The kernel keeps us to those of our cpuset.
    let mut all = CpuSet::new();
    for processor in 0..CpuSet::count() {
        all.set(processor)?;
    }
    let _ = sched_setaffinity(Pid::this(), &all);
    Ok(())
}

/// Turns standard error from the rank's pipe to the log, which tells the rank that we listen.
pub fn to_log(directory: &Directory) -> anyhow::Result<()> {
    Ok(dup2_stderr(directory.open_log()?)?)
}
