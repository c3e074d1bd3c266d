//! Lifelines: the kernel kills a process, or a process group, when a peer goes away.
//!
//! The parent-death signal reaches only direct children. Signal-driven I/O reaches anyone, needs no
//! thread, and works on a stopped process: we ask for SIGKILL when a silent pipe or socket closes.

use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::fork::Generation;

/// From `asm-generic/fcntl.h`; the `libc` crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// While this lives, the process is killed as soon as the other end closes or sends anything.
pub struct Lifeline {
    end: OwnedFd,
    tied_in: Generation,
    /// Writing to this ends the watcher, if there is one.
    dismiss: Option<PipeWriter>,
}

impl Lifeline {
    /// Ties this process to a socket, or to the reading end of a pipe. An end that has closed
    /// already kills nobody: check the peer after this call.
    ///
    /// # Errors
    /// If the kernel refuses a request, as for a descriptor that is not open.
    pub fn tie(end: OwnedFd) -> io::Result<Self> {
        arm(end.as_raw_fd(), std::process::id() as i32)?;
        let dismiss = (std::process::id() == 1).then(|| watch(end.try_clone()?)).transpose()?;
        Ok(Self { end, tied_in: Generation::current(), dismiss })
    }

    /// False in a forked child, which is not tied.
    #[inline(always)]
    pub fn is_ours(&self) -> bool {
        self.tied_in.is_current()
    }

    /// Ties the group that this process leads, for as long as any process keeps `end` open, and
    /// lets `end` survive `exec`. Safe to call between `fork` and `exec`.
    ///
    /// # Errors
    /// As for [`Lifeline::tie`].
    pub fn tie_group(end: RawFd) -> io::Result<()> {
        control(end, libc::F_SETFD, 0)?;
        arm(end, -(std::process::id() as i32))
    }
}

impl Drop for Lifeline {
    fn drop(&mut self) {
        // Closing is not enough, since a forked child may hold the same open file.
        if self.is_ours() {
            let _ = control(self.end.as_raw_fd(), libc::F_SETFL, 0);
            let _ = self.dismiss.as_mut().map(|dismiss| dismiss.write(&[0]));
        }
    }
}

/// The first process of a pid namespace is immune to this SIGKILL, so a thread stands in for it.
fn watch(end: OwnedFd) -> io::Result<PipeWriter> {
    let (dismissed, dismiss) = io::pipe()?;
    std::thread::Builder::new().spawn(move || {
        let mut ends =
            [dismissed.as_fd(), end.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        while poll(&mut ends, PollTimeout::NONE).is_err() {}
        if ends[0].any() == Some(false) {
            // SAFETY: it ends the process at once, as the signal would have.
            unsafe { libc::_exit(128 + libc::SIGKILL) };
        }
    })?;
    Ok(dismiss)
}

fn arm(end: RawFd, victim: i32) -> io::Result<()> {
    control(end, libc::F_SETOWN, victim)?;
    control(end, F_SETSIG, libc::SIGKILL)?;
    control(end, libc::F_SETFL, libc::O_ASYNC)
}

fn control(end: RawFd, command: libc::c_int, argument: libc::c_int) -> io::Result<()> {
    // SAFETY: every command used here takes an integer and touches no memory.
    Errno::result(unsafe { libc::fcntl(end, command, argument) })?;
    Ok(())
}
