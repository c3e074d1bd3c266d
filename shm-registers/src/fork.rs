//! Tells a forked child from its parent without a system call.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

static FORKS: AtomicU64 = AtomicU64::new(0);

/// Identifies the process that created it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(u64);

impl Generation {
    /// This process's.
    pub fn current() -> Self {
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Relaxed);
        }
        // Not a `Once`, which a fork could leave running for ever. A second handler does no harm.
        static WATCHING: AtomicBool = AtomicBool::new(false);
        if !WATCHING.load(Acquire) {
            // SAFETY: the handler only touches an atomic, which is allowed after a fork.
            unsafe { nix::libc::pthread_atfork(None, None, Some(in_child)) };
            WATCHING.store(true, Release);
        }
        Self(FORKS.load(Relaxed))
    }

    /// False in a forked child.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}
