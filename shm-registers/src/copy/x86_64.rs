//! The copies of x86-64. The compiler cannot see into them, so it assumes nothing about races.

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
            "call {memmove}",
            memmove = in(reg) nix::libc::memmove as *const (),
            in("rdi") to,
            in("rsi") from,
            in("rdx") len,
            clobber_abi("C"),
        );
    }
}

/// Copies the first and the last bytes, which meet or overlap. It reads all before it writes any.
///
/// # Safety
/// As for [`copy`](super::copy), with `len` from 8 to 64.
#[inline(always)]
pub(super) unsafe fn move_ends(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: every move lies inside the ranges.
    unsafe {
        match len {
            ..=16 => asm!(
                "mov {first}, [{from}]",
                "mov {last}, [{from} + {len} - 8]",
                "mov [{to}], {first}",
                "mov [{to} + {len} - 8], {last}",
                from = in(reg) from,
                to = in(reg) to,
                len = in(reg) len,
                first = out(reg) _,
                last = out(reg) _,
                options(nostack, preserves_flags),
            ),
            17..=32 => asm!(
                "movups {first}, [{from}]",
                "movups {last}, [{from} + {len} - 16]",
                "movups [{to}], {first}",
                "movups [{to} + {len} - 16], {last}",
                from = in(reg) from,
                to = in(reg) to,
                len = in(reg) len,
                first = out(xmm_reg) _,
                last = out(xmm_reg) _,
                options(nostack, preserves_flags),
            ),
            _ => asm!(
                "movups {first}, [{from}]",
                "movups {second}, [{from} + 16]",
                "movups {third}, [{from} + {len} - 32]",
                "movups {last}, [{from} + {len} - 16]",
                "movups [{to}], {first}",
                "movups [{to} + 16], {second}",
                "movups [{to} + {len} - 32], {third}",
                "movups [{to} + {len} - 16], {last}",
                from = in(reg) from,
                to = in(reg) to,
                len = in(reg) len,
                first = out(xmm_reg) _,
                second = out(xmm_reg) _,
                third = out(xmm_reg) _,
                last = out(xmm_reg) _,
                options(nostack, preserves_flags),
            ),
        }
    }
}

/// Copies with stores that pass the caches by.
///
/// # Safety
/// As for [`copy`](super::copy), without overlap. The destination is one or more whole cache
/// lines, and the processor has AVX.
pub(super) unsafe fn stream_lines(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's. A prefetch beyond the range cannot fault.
    unsafe {
        asm!(
            "2:",
            "prefetcht0 [rsi + rax + 2048]",
            "vmovdqu ymm0, [rsi + rax]",
            "vmovdqu ymm1, [rsi + rax + 32]",
            "vmovntdq [rdi + rax], ymm0",
            "vmovntdq [rdi + rax + 32], ymm1",
            "add rax, 64",
            "cmp rax, rdx",
            "jb 2b",
            // No atomic ordering covers streaming stores until this fence has.
            "sfence",
            "vzeroupper",
            in("rax") 0usize,
            in("rdi") to,
            in("rsi") from,
            in("rdx") len,
            clobber_abi("C"),
            options(nostack),
        );
    }
}
