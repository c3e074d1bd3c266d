//! The local back end: every operation is a range check and one instruction or copy.

use std::io;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering, Ordering::SeqCst};
use std::time::Duration;

use nix::libc;

use crate::backing::Backing;
use crate::copy::{copy, stream};
use crate::fault::Fault;
use crate::memory::{LINE, Memory, WORD};
use crate::os_services::OsServices;

/// Copies within the segment fill old buffers, and this much of one is seldom in cache.
const LONG_COPY: u64 = 32 << 10;

/// A window on a mapped [`Segment`](crate::Segment). Clones are cheap and keep the mapping alive.
#[derive(Clone)]
pub struct Mapped {
    base: *mut u8,
    words: u64,
    backing: Arc<Backing>,
    maps_at_once: bool,
}

// SAFETY: `base` points into `backing`, which any process may access at any time anyway.
unsafe impl Send for Mapped {}
// SAFETY: as above. Words are atomic, and byte ranges go through `copy`, which may race.
unsafe impl Sync for Mapped {}

impl Mapped {
    pub(crate) fn whole(backing: Arc<Backing>) -> Self {
        let (base, size) = backing.bounds();
        Self { base, words: size as u64 / WORD, backing, maps_at_once: true }
    }

    /// A smaller window of whole words, whose offsets count from `at`, a multiple of [`LINE`].
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if it is misaligned, or not inside this window.
    pub fn window(&self, at: u64, size: u64) -> Result<Self, Fault> {
        if !at.is_multiple_of(LINE) || !size.is_multiple_of(WORD) {
            return Err(Fault::OutOfRange);
        }
        Ok(Self { base: self.range(at, size)?, words: size / WORD, ..self.clone() })
    }

    /// The same window, in which committing pages only sets them aside. Clearing and mapping them,
    /// which takes longer, is left to the threads that first touch them.
    #[doc(hidden)]
    pub fn mapping_on_touch(&self) -> Self {
        Self { maps_at_once: false, ..self.clone() }
    }

    /// Lends a range in place.
    ///
    /// # Safety
    /// The protocol must keep every process from writing the range while the slice lives.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the range is not inside this window.
    #[inline]
    pub unsafe fn lend(&self, at: u64, len: u64) -> Result<&[u8], Fault> {
        let start = self.range(at, len)?;
        // SAFETY: the range is mapped for as long as `self` lives; the caller rules out writers.
        Ok(unsafe { std::slice::from_raw_parts(start, len as usize) })
    }

    /// Where bytes that [`Mapped::lend`] gave lie in this window.
    #[doc(hidden)]
    pub fn offset_of(&self, lent: &[u8]) -> Option<u64> {
        let at = lent.as_ptr().addr().checked_sub(self.base.addr())? as u64;
        self.range(at, lent.len() as u64).ok().map(|_| at)
    }

    /// Bytes that [`Mapped::lend`] gave, at an address where nobody can write them. `None` if the
    /// process has no address space to spare for that.
    #[doc(hidden)]
    pub fn read_only<'a>(&'a self, lent: &'a [u8]) -> Option<&'a [u8]> {
        let position = self.position_in_file(self.offset_of(lent)?, lent.len() as u64).ok()?;
        let start = self.backing.read_only()?.wrapping_add(position as usize);
        // SAFETY: the second mapping lives as long as `self`, and shows the very bytes of `lent`,
        // which do not change while they are borrowed.
        Some(unsafe { std::slice::from_raw_parts(start, lent.len()) })
    }

    /// Lends a range for writing in place.
    ///
    /// # Safety
    /// The protocol must keep everyone else away from the range while the slice lives.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the range is not inside this window.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn lend_mut(&self, at: u64, len: u64) -> Result<&mut [u8], Fault> {
        let start = self.range(at, len)?;
        // SAFETY: the range is mapped for as long as `self` lives; the caller owns it.
        Ok(unsafe { std::slice::from_raw_parts_mut(start, len as usize) })
    }

    /// Makes the pages wholly inside a range read-only in this mapping, so that a stray write
    /// kills the culprit instead of damaging another process's data.
    ///
    /// # Errors
    /// If the range is not inside this window, or the kernel refuses.
    pub fn forbid_writes(&self, at: u64, len: u64) -> io::Result<()> {
        let (start, len) = self.pages_inside(at, len).map_err(io::Error::other)?;
        let start = self.backing.bounds().0.wrapping_add(start as usize);
        // SAFETY: the pages are part of our mapping and stay readable.
        let result = unsafe { libc::mprotect(start.cast(), len as usize, libc::PROT_READ) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    #[inline(always)]
    pub(crate) fn range(&self, at: u64, len: u64) -> Result<*mut u8, Fault> {
        match at.checked_add(len) {
            Some(end) if end <= self.size() => Ok(self.base.wrapping_add(at as usize)),
            _ => Err(Fault::OutOfRange),
        }
    }

    #[inline(always)]
    fn word(&self, at: u64) -> Result<&AtomicU64, Fault> {
        // The rotation turns a misaligned offset into a huge index: one comparison checks both.
        if at.rotate_right(3) >= self.words {
            return Err(Fault::OutOfRange);
        }
        // SAFETY: the word is aligned, and mapped for as long as `self` lives.
        Ok(unsafe { AtomicU64::from_ptr(self.base.add(at as usize).cast()) })
    }

    fn position_in_file(&self, at: u64, len: u64) -> Result<u64, Fault> {
        Ok((self.range(at, len)?.addr() - self.backing.bounds().0.addr()) as u64)
    }

    /// The position in the file, and the length, of the whole pages inside a range.
    fn pages_inside(&self, at: u64, len: u64) -> Result<(u64, u64), Fault> {
        let position = self.position_in_file(at, len)?;
        let page = self.page_size();
        let start = position.next_multiple_of(page);
        Ok((start, ((position + len) / page * page).saturating_sub(start)))
    }

    /// Both supported architectures are little-endian, so the futex is the word's low half.
    fn futex(
        &self,
        at: u64,
        op: i32,
        value: u32,
        timeout: Option<&libc::timespec>,
    ) -> Result<(), Fault> {
        let word = self.word(at)?.as_ptr();
        let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
        // SAFETY: the kernel only reads the word and the timeout. Every error means "look again".
        unsafe { libc::syscall(libc::SYS_futex, word, op, value, timeout) };
        Ok(())
    }
}

impl Memory for Mapped {
    #[inline(always)]
    fn size(&self) -> u64 {
        self.words * WORD
    }

    #[inline(always)]
    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault> {
        Ok(self.word(at)?.load(order))
    }

    #[inline(always)]
    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault> {
        self.word(at)?.store(value, order);
        Ok(())
    }

    #[inline(always)]
    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        let (Ok(old) | Err(old)) = self.word(at)?.compare_exchange(expected, new, SeqCst, SeqCst);
        Ok(old)
    }

    #[inline(always)]
    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        Ok(self.word(at)?.fetch_add(amount, SeqCst))
    }

    #[inline(always)]
    fn load_many(&self, at: u64, into: &mut [u64]) -> Result<(), Fault> {
        if into.is_empty() {
            return Ok(());
        }
        self.word(at)?;
        let first = self.range(at, size_of_val(into) as u64)?.cast::<AtomicU64>();
        // SAFETY: the words are aligned, and mapped for as long as `self` lives.
        let words = unsafe { std::slice::from_raw_parts(first, into.len()) };
        into.iter_mut().zip(words).for_each(|(into, word)| *into = word.load(Ordering::Acquire));
        Ok(())
    }

    #[inline(always)]
    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        let from = self.range(at, into.len() as u64)?;
        // SAFETY: the range is mapped, and a `&mut` cannot overlap what someone else may read.
        unsafe { copy(from, into.as_mut_ptr(), into.len()) };
        Ok(())
    }

    #[inline(always)]
    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        let to = self.range(at, bytes.len() as u64)?;
        let from = bytes.as_ptr();
        let len = bytes.len();
        // SAFETY: the range is mapped, and whoever lent `bytes` promised that it is not written.
        unsafe {
            match len {
                #[cfg(target_arch = "x86_64")]
                crate::overwrite::WORTH_TIMING.. => crate::overwrite::overwrite(from, to, len),
                _ => copy(from, to, len),
            }
        }
        Ok(())
    }

    fn stream(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        let to = self.range(at, bytes.len() as u64)?;
        // SAFETY: as in `write`.
        unsafe { stream(bytes.as_ptr(), to, bytes.len()) };
        Ok(())
    }

    fn copy(&self, from: u64, to: u64, len: u64) -> Result<(), Fault> {
        let from = self.range(from, len)?;
        let to = self.range(to, len)?;
        // SAFETY: both ranges are mapped, and `copy` allows the overlap that damage could cause.
        unsafe { (if len < LONG_COPY { copy } else { stream })(from, to, len as usize) };
        Ok(())
    }
}

impl OsServices for Mapped {
    fn page_size(&self) -> u64 {
        self.backing.page_size
    }

    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        let position = self.position_in_file(at, len)?;
        let page = self.page_size();
        let start = position / page * page;
        let len = (position + len).next_multiple_of(page) - start;
        self.backing.commit(start, len, self.maps_at_once)
    }

    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        if let (start, len @ 1..) = self.pages_inside(at, len)? {
            self.backing.release(start, len);
        }
        Ok(())
    }

    fn sleep(&self, at: u64, expected: u64, timeout: Duration) -> Result<(), Fault> {
        let timeout = libc::timespec {
            tv_sec: timeout.as_secs().min(i32::MAX as u64) as _,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        self.futex(at, libc::FUTEX_WAIT, expected as u32, Some(&timeout))
    }

    fn wake(&self, at: u64) -> Result<(), Fault> {
        self.futex(at, libc::FUTEX_WAKE, i32::MAX as u32, None)
    }

    fn is_leased(&self, number: u64) -> Result<bool, Fault> {
        Ok(self.backing.leases.holder(number).map_err(|_| Fault::CutOff)?.is_some())
    }
}
