//! A writer's own record of its keys, and of the buffers that each one cycles through.

use foldhash::HashMap;

use super::arena::{Arena, Buffer};
use super::table::{OPEN, hash_name};
use crate::keyed::Tag;

/// `until` of the buffer that the commit in progress has filled. It is never stored in a slot.
pub(super) const STAGED: u64 = OPEN + 1;
/// One to write next, and one for when a cut pins that. More would be left from a crowd of readers.
const SPARES_KEPT: usize = 2;

#[derive(Default)]
pub(super) struct Key {
    pub(super) name: Box<[u8]>,
    pub(super) name_hash: u32,
    /// The commit in progress writes this key or, with no staged buffer, deletes it.
    pub(super) touched: bool,
    /// Some buffer tracks its stale parts.
    pub(super) patched: bool,
    /// It is in the writer's queue of crowded keys.
    pub(super) queued: bool,
    /// The key that was asked for after this one last time, and likely will be again.
    successor: usize,
    pub(super) buffers: Vec<Buffer>,
}

impl Key {
    /// The position of the buffer that is `OPEN`, or `STAGED`.
    pub(super) fn position(&self, until: u64) -> Option<usize> {
        self.buffers.iter().position(|buffer| buffer.until == until)
    }

    pub(super) fn current(&self) -> Option<&Buffer> {
        self.position(OPEN).map(|position| &self.buffers[position])
    }

    /// The value's buffer and the one to write next, if they are the first two, the second
    /// `is_free`, and it is labelled for such a value: the steady state.
    #[inline(always)]
    pub(super) fn ready_pair(
        &mut self,
        is_free: impl FnOnce(&Buffer) -> bool,
        tag: Tag,
        len: u64,
    ) -> Option<(&mut Buffer, &mut Buffer)> {
        let [first, second, ..] = &mut self.buffers[..] else { return None };
        let (current, next) = if first.until == OPEN { (first, second) } else { (second, first) };
        (current.until == OPEN && is_free(next) && next.is_labelled(tag, len) && !self.patched)
            .then_some((current, next))
    }

    /// Puts the value's buffer and the one at `next` first, and returns where that now is.
    pub(super) fn pair_up(&mut self, next: usize) -> usize {
        self.buffers.swap(0, next);
        if let Some(current) = self.position(OPEN) {
            self.buffers.swap(1, current);
        }
        0
    }

    /// Whether it has more buffers than it would keep without readers.
    pub(super) fn is_crowded(&self) -> bool {
        self.buffers.len() > 1 + SPARES_KEPT
    }

    /// The position of the best buffer to write next. The newest is the likeliest to be in cache,
    /// and the least stale.
    pub(super) fn spare(&self, pins: &[u64]) -> Option<usize> {
        let is_free = |(_, buffer): &(usize, &Buffer)| {
            buffer.until != OPEN && buffer.pinned_by(pins).is_none()
        };
        self.buffers
            .iter()
            .enumerate()
            .filter(is_free)
            .max_by_key(|(_, buffer)| buffer.until)
            .map(|(position, _)| position)
    }

    /// Discards the buffers that `unwanted` picks.
    pub(super) fn discard_buffers(
        &mut self,
        arena: &mut Arena,
        pins: &[u64],
        unwanted: impl FnMut(&mut Buffer) -> bool,
    ) {
        for buffer in self.buffers.extract_if(.., unwanted) {
            arena.discard(buffer, pins);
        }
    }

    /// Discards the spare buffers but one, or all if one is staged.
    pub(super) fn discard_extra_spares(&mut self, arena: &mut Arena, pins: &[u64]) {
        let kept = self.spare(pins).map(|position| self.buffers[position].contents.at);
        self.discard_buffers(arena, pins, |buffer| {
            buffer.until < OPEN && Some(buffer.contents.at) != kept
        });
    }

    /// Discards old buffers that the key is unlikely to use again: all of them, if it is deleted.
    pub(super) fn discard_useless(&mut self, arena: &mut Arena, pins: &[u64]) {
        let needed = self.current().map(|buffer| buffer.contents.block_bytes());
        let mut spares = 0;
        self.discard_buffers(arena, pins, |buffer| {
            let suitable = needed.is_some_and(|bytes| buffer.suits(bytes));
            let spare = suitable && buffer.until != OPEN && buffer.pinned_by(pins).is_none();
            spares += usize::from(spare);
            buffer.until != OPEN && (!suitable || (spare && spares > SPARES_KEPT))
        });
    }
}

/// Keys by name. Each has a number, which is reused after it is removed.
#[derive(Default)]
pub(super) struct Keys {
    pub(super) all: Vec<Key>,
    numbers: HashMap<Box<[u8]>, usize>,
    vacant: Vec<usize>,
    latest: usize,
    expected: usize,
}

impl Keys {
    pub(super) fn number(&self, name: &[u8]) -> Option<usize> {
        self.numbers.get(name).copied()
    }

    /// Finds a key without hashing, if keys are written in the same order as last time, as most are.
    #[inline(always)]
    pub(super) fn guess(&mut self, name: &[u8]) -> Option<&mut Key> {
        let key = self.all.get_mut(self.expected)?;
        (same(&key.name, name) && !key.buffers.is_empty()).then_some(key)
    }

    /// Notes that the guess was used.
    #[inline(always)]
    pub(super) fn advance(&mut self) {
        self.latest = self.expected;
        self.expected = self.all[self.latest].successor;
    }

    #[inline(always)]
    pub(super) fn number_or_add(&mut self, name: &[u8]) -> usize {
        if self.guess(name).is_none() {
            self.expected = self.look_up_or_add(name);
        }
        self.advance();
        self.latest
    }

    fn look_up_or_add(&mut self, name: &[u8]) -> usize {
        let number = self.number(name).unwrap_or_else(|| {
            let number = self.vacant.pop().unwrap_or_else(|| {
                self.all.push(Key::default());
                self.all.len() - 1
            });
            self.all[number] =
                Key { name: name.into(), name_hash: hash_name(name), ..Key::default() };
            self.numbers.insert(name.into(), number);
            number
        });
        self.all[self.latest].successor = number;
        number
    }

    /// Forgets a key if it has no buffer left.
    pub(super) fn remove_if_empty(&mut self, number: usize) {
        if self.all[number].buffers.is_empty() {
            self.numbers.remove(&std::mem::take(&mut self.all[number]).name);
            self.vacant.push(number);
        }
    }
}

/// For names of a few bytes, calling `memcmp` would be a tenth of the commit.
#[inline(always)]
fn same(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        len if len != b.len() => false,
        0..4 => a.iter().zip(b).all(|(a, b)| a == b),
        4..=8 => a.first_chunk::<4>() == b.first_chunk() && a.last_chunk::<4>() == b.last_chunk(),
        9..=16 => a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk(),
        _ => a == b,
    }
}
