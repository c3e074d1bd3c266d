//! Commits with the allocator watched, and with the kernel set to kill us for any system call but
//! `read`, `write` and `exit`. A lock that had to wait would need one too.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use job::{Array, Result, Type, Worker};
use nix::libc;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: everything is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn commit(w: &mut Worker, step: u64) -> Result<u64> {
    w.put("alone", step)?;
    let mut commit = w.begin();
    commit
        .put("step", step)
        .put("grid", Array(&[0.5; 12], &[3, 4]))
        .put("text", &"abcdefgh"[..step as usize % 8]);
    commit.write("block", &Type::Bytes, 1 << 16, |block| block.fill(step as u8)).commit()
}

pub fn commit_without_help() -> Result<()> {
    let mut w = job::attach()?;
    let mut allocations = 0;
    // Warm up with a third buffer for each key, which a held cut calls for.
    for step in 0..100 {
        let _cut = w.snapshot()?;
        (0..3).try_for_each(|_| commit(&mut w, step).map(drop))?;
    }
    for step in 0..100 {
        let _cut = w.snapshot()?;
        let before = ALLOCATIONS.load(Relaxed);
        (0..3).try_for_each(|_| commit(&mut w, step).map(drop))?;
        allocations += ALLOCATIONS.load(Relaxed) - before;
    }
    let _cut = w.snapshot()?;
    let before = ALLOCATIONS.load(Relaxed);
    // SAFETY: this only restricts the process.
    let refused =
        unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT as libc::c_ulong) };
    assert_eq!(refused, 0);
    (0..10_000).try_for_each(|step| commit(&mut w, step).map(drop))?;
    allocations += ALLOCATIONS.load(Relaxed) - before;
    // SAFETY: it ends the only thread, and with it the process.
    unsafe { libc::syscall(libc::SYS_exit, u64::from(allocations > 0)) };
    unreachable!()
}
