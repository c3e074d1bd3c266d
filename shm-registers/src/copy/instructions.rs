//! Copies for a processor that has no file of its own here: correct, and slow.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// # Safety
/// As for [`copy`](super::copy).
pub(super) unsafe fn memmove(from: *const u8, to: *mut u8, len: usize) {
    for step in 0..len {
        let at = if to.addr() < from.addr() { step } else { len - 1 - step };
        // SAFETY: the caller's. A relaxed load of one byte works on read-only memory too.
        unsafe {
            let byte = AtomicU8::from_ptr(from.add(at).cast_mut()).load(Relaxed);
            AtomicU8::from_ptr(to.add(at)).store(byte, Relaxed);
        }
    }
}

pub(super) use memmove as move_ends;
