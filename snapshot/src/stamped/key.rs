//! A writer's own record of its keys, and of the buffers that each one cycles through.

use foldhash::HashMap;

use super::arena::{Arena, Buffer};
use super::table::{OPEN, hash_name};

/// `until` of the buffer that the commit in progress has filled. It is never stored in a slot.
pub(super) const STAGED: u64 = OPEN + 1;
/// One to write next, and one for when a cut pins that. More would be left from a crowd of readers.
pub(super) const SPARES_KEPT: usize = 2;

#[derive(Default)]
pub(super) struct Key {
    pub(super) name: Box<[u8]>,
    pub(super) name_hash: u32,
    /// The commit in progress writes this key or, with no staged buffer, deletes it.
    pub(super) touched: bool,
    /// Some buffer tracks its stale parts.
    pub(super) patched: bool,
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

    /// The position of the best buffer to write next, and how many there were to choose from. The
    /// newest is the likeliest to be in cache, and the least stale.
    #[inline(always)]
    pub(super) fn spare(&self, pins: &[u64]) -> (Option<usize>, usize) {
        let (mut best, mut newest, mut count) = (None, 0, 0);
        for (position, buffer) in self.buffers.iter().enumerate() {
            if buffer.until != OPEN && buffer.pinned_by(pins).is_none() {
                count += 1;
                if buffer.until >= newest {
                    (best, newest) = (Some(position), buffer.until);
                }
            }
        }
        (best, count)
    }

    /// Discards the buffers that `unwanted` picks.
    pub(super) fn shed(
        &mut self,
        arena: &mut Arena,
        pins: &[u64],
        unwanted: impl FnMut(&mut Buffer) -> bool,
    ) {
        self.buffers.extract_if(.., unwanted).for_each(|buffer| arena.discard(buffer, pins));
    }

    /// Discards old buffers that the key is unlikely to use again: all of them, if it is deleted.
    pub(super) fn shed_useless(&mut self, arena: &mut Arena, pins: &[u64]) {
        let needed = self.current().map(|buffer| buffer.contents.block_bytes());
        let mut spares = 0;
        self.shed(arena, pins, |buffer| {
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
}

impl Keys {
    pub(super) fn number(&self, name: &[u8]) -> Option<usize> {
        self.numbers.get(name).copied()
    }

    /// Finds or adds a key. Most jobs write the same keys in the same order, which needs no hashing.
    #[inline(always)]
    pub(super) fn number_or_add(&mut self, name: &[u8]) -> usize {
        let guess = self.all.get(self.latest).map_or(0, |key| key.successor);
        self.latest = match self.all.get(guess) {
            Some(key) if same(&key.name, name) && !key.buffers.is_empty() => guess,
            _ => self.look_up_or_add(name),
        };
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
