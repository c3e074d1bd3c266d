//! The copies of AArch64. The compiler cannot see into them, so it assumes nothing about races.

use std::arch::asm;

/// The C library's, which is written in assembly. Called by name, it would count as plain accesses.
///
/// # Safety
/// As for [`copy`](super::copy).
#[inline(always)]
pub(super) unsafe fn memmove(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's, and the call follows the C convention.
    unsafe {
        asm!(
            "blr {memmove}",
            memmove = in(reg) nix::libc::memmove as *const (),
            in("x0") to,
            in("x1") from,
            in("x2") len,
            clobber_abi("C"),
        );
    }
}

/// Short copies have no instructions of their own here.
pub(super) use memmove as move_ends;
