//! Copying bytes at the speed of `memcpy`, without its worst case.

use std::ptr;

const PAGE: usize = 4096;
/// Below the length at which the C library turns to `rep movsb`.
const PIECE: usize = 2048;

/// # Safety
/// As for [`ptr::copy`].
#[inline(always)]
pub(crate) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's.
    unsafe {
        match len {
            // Two fixed moves that may overlap are cheaper than the call.
            8..=16 => ends::<8>(from, to, len),
            17..=32 => ends::<16>(from, to, len),
            33..=64 => ends::<32>(from, to, len),
            ..=PIECE => ptr::copy(from, to, len),
            _ => long(from, to, len),
        }
    }
}

/// # Safety
/// As for [`ptr::copy`], with `len` from `N` to `2 * N`.
#[inline(always)]
unsafe fn ends<const N: usize>(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: both ends lie inside the ranges, and are read before either is written.
    unsafe {
        let (first, last) =
            (from.cast::<[u8; N]>().read(), from.add(len - N).cast::<[u8; N]>().read());
        to.cast::<[u8; N]>().write(first);
        to.add(len - N).cast::<[u8; N]>().write(last);
    }
}

/// `rep movsb` takes a while to start, and on AMD Zen 3 it is twenty times slower when the
/// destination's place in its page is just after the source's. That is common: large blocks from
/// `malloc` start 16 bytes into a page.
///
/// # Safety
/// As for [`ptr::copy`].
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
                ptr::copy(from, to, PIECE);
                (from, to, len) = (from.add(PIECE), to.add(PIECE), len - PIECE);
            }
        }
        ptr::copy(from, to, len);
    }
}

/// Copies past the caches, so that the destination is not first read into them. That is half again
/// as fast for a destination that is not in cache and will not stay there.
///
/// # Safety
/// As for [`ptr::copy`].
pub(crate) unsafe fn stream(from: *const u8, to: *mut u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    if len >= PAGE && from.addr().abs_diff(to.addr()) >= len && is_x86_feature_detected!("avx") {
        // SAFETY: the caller's, and just checked.
        return unsafe { stream_with_avx(from, to, len) };
    }
    // SAFETY: the caller's.
    unsafe { copy(from, to, len) }
}

/// # Safety
/// As for [`ptr::copy_nonoverlapping`], with at least a line to copy.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn stream_with_avx(from: *const u8, to: *mut u8, len: usize) {
    use std::arch::x86_64::*;
    const LINE: usize = crate::LINE as usize;
    let first = to.addr().wrapping_neg() % LINE;
    let end = first + (len - first) / LINE * LINE;
    // SAFETY: every access lies inside the ranges, and the stores are to whole aligned lines.
    unsafe {
        ptr::copy_nonoverlapping(from, to, first);
        for at in (first..end).step_by(LINE) {
            _mm_prefetch::<_MM_HINT_T0>(from.wrapping_add(at + PAGE / 2).cast());
            let (low, high) = (
                _mm256_loadu_si256(from.add(at).cast()),
                _mm256_loadu_si256(from.add(at + 32).cast()),
            );
            _mm256_stream_si256(to.add(at).cast(), low);
            _mm256_stream_si256(to.add(at + 32).cast(), high);
        }
        // No atomic ordering covers streaming stores until this fence has.
        _mm_sfence();
        ptr::copy_nonoverlapping(from.add(end), to.add(end), len - end);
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
                    let (mut expected, mut actual) = (before.clone(), before.clone());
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
