//! Turns reads of single chunks into few requests.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::bucket::Bucket;
use crate::format::chunk::CHUNK;

/// A request is for this much at first, and grows as long as reading moves forward.
const FIRST: u64 = CHUNK as u64;
const LARGEST: u64 = 8 << 20;

/// One for each thread that verifies, and a few to spare.
const WINDOWS: usize = 12;

struct Window {
    key: String,
    start: u64,
    bytes: Vec<u8>,
}

impl Window {
    fn slice(&self, offset: u64, size: usize) -> Option<&[u8]> {
        self.bytes.get(offset.checked_sub(self.start)? as usize..)?.get(..size)
    }

    fn leads_to(&self, offset: u64) -> bool {
        (self.start..self.start + 2 * self.bytes.len() as u64).contains(&offset)
    }
}

/// The pieces of objects that were fetched last. An object never changes, so they stay valid.
#[derive(Default)]
pub(super) struct ReadAhead(Mutex<VecDeque<Window>>);

impl ReadAhead {
    /// The caller has checked the range against the object's `size`.
    pub fn read(
        &self,
        bucket: &dyn Bucket,
        key: &str,
        size: u64,
        offset: u64,
        into: &mut [u8],
    ) -> io::Result<()> {
        let mut windows = self.windows();
        let of_object = windows.iter().filter(|window| window.key == key);
        if let Some(bytes) = of_object.filter_map(|window| window.slice(offset, into.len())).next()
        {
            into.copy_from_slice(bytes);
            return Ok(());
        }
        let before = windows.iter().position(|window| window.key == key && window.leads_to(offset));
        let before = before.and_then(|at| windows.remove(at));
        drop(windows);

        let ahead = before.map_or(FIRST, |before| (4 * before.bytes.len() as u64).min(LARGEST));
        let end = (offset + ahead.max(into.len() as u64)).min(size);
        // A pack's index is read from the back.
        let start = offset.min(size.saturating_sub(FIRST));
        let window = Window { key: key.into(), start, bytes: bucket.get(key, start..end)? };
        into.copy_from_slice(window.slice(offset, into.len()).ok_or(ErrorKind::UnexpectedEof)?);
        if end - start <= LARGEST {
            let mut windows = self.windows();
            windows.truncate(WINDOWS - 1);
            windows.push_front(window);
        }
        Ok(())
    }

    pub fn clear(&self) {
        self.windows().clear();
    }

    fn windows(&self) -> MutexGuard<'_, VecDeque<Window>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
