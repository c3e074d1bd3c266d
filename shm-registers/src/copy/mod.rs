//! Copying bytes that others may be writing, at the speed of `memcpy` and without its worst case.
//!
//! Safe code can make any two copies race, which for plain Rust accesses is undefined. So every
//! access is made by an instruction in `instructions`, and a race only mixes old and new bytes.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
mod instructions;

use instructions::{memmove, move_ends};

const PAGE: usize = 4096;
/// Below the length at which the C library turns to `rep movsb`.
const PIECE: usize = 2048;

/// # Safety
/// `len` bytes can be read at `from` and written at `to`. The ranges may overlap.
#[inline(always)]
pub(crate) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's.
    unsafe {
        match len {
            // Fixed moves that may overlap are cheaper than the call.
            8..=64 => move_ends(from, to, len),
            ..=PIECE => memmove(from, to, len),
            _ => long(from, to, len),
        }
    }
}

/// `rep movsb` takes a while to start, and on AMD Zen 3 it is twenty times slower when the
/// destination's place in its page is just after the source's. That is common: large blocks from
/// `malloc` start 16 bytes into a page.
///
/// # Safety
/// As for [`copy`].
#[inline]
unsafe fn long(mut from: *const u8, mut to: *mut u8, mut len: usize) {
    let ahead = to.addr().wrapping_sub(from.addr());
    // SAFETY: each piece lies inside both ranges, and none overwrites a later one's source.
    unsafe {
        if cfg!(target_arch = "x86_64")
            && (len <= 4 * PAGE || (1..64).contains(&(ahead % PAGE)))
            && ahead >= len
        {
            while len > PIECE {
                memmove(from, to, PIECE);
                from = from.add(PIECE);
                to = to.add(PIECE);
                len -= PIECE;
            }
        }
        memmove(from, to, len);
    }
}

/// Copies past the caches, so that the destination is not first read into them. That is half again
/// as fast for a destination that is not in cache and will not stay there.
///
/// # Safety
/// As for [`copy`].
pub(crate) unsafe fn stream(from: *const u8, to: *mut u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    if len >= PAGE && from.addr().abs_diff(to.addr()) >= len && is_x86_feature_detected!("avx") {
        // SAFETY: the caller's, and just checked.
        return unsafe { stream_with_avx(from, to, len) };
    }
    // SAFETY: the caller's.
    unsafe { copy(from, to, len) }
}

/// `copy_from_slice` past the caches, for a part of far more than they hold.
///
/// # Panics
/// If the lengths differ.
pub fn stream_slice(from: &[u8], into: &mut [u8]) {
    assert_eq!(from.len(), into.len());
    // SAFETY: both slices have that length.
    unsafe { stream(from.as_ptr(), into.as_mut_ptr(), into.len()) }
}

/// # Safety
/// As for [`copy`], with at least a page to copy, no overlap, and a processor that has AVX.
#[cfg(target_arch = "x86_64")]
unsafe fn stream_with_avx(from: *const u8, to: *mut u8, len: usize) {
    const LINE: usize = crate::memory::LINE as usize;
    let first = to.addr().wrapping_neg() % LINE;
    let end = first + (len - first) / LINE * LINE;
    // SAFETY: the three parts lie inside the ranges, and the second is whole aligned lines.
    unsafe {
        memmove(from, to, first);
        instructions::stream_lines(from.add(first), to.add(first), end - first);
        memmove(from.add(end), to.add(end), len - end);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_copy_within_at_every_kind_of_length_and_distance() {
        let before: Vec<u8> = (0..20_000u32).map(|at| (at % 251) as u8).collect();
        for len in (0..70).chain([2047, 2048, 2049, 4096, 5000]) {
            for (from, to) in
                [(0, 8192), (0, 8208), (48, 8256), (8192, 16), (0, 16), (0, 4112), (16, 0)]
            {
                for copy in [super::copy, super::stream] {
                    let mut expected = before.clone();
                    let mut actual = before.clone();
                    expected.copy_within(from..from + len, to);
                    let base = actual.as_mut_ptr();
                    // SAFETY: both ranges are inside the vector.
                    unsafe { copy(base.add(from), base.add(to), len) };
                    assert!(actual == expected, "{len} bytes from {from} to {to}");
                }
            }
        }
    }
}
