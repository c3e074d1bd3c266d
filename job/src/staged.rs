//! Checking text and JSON that a commit has changed in place, before anyone can see them.

use std::borrow::Cow;
use std::ops::Range;

use shm_registers::Memory;

use crate::Result;
use crate::engine::Engine;
use crate::value::Syntax;

/// The most bytes that a character takes in UTF-8.
const MAX_CHARACTER: u64 = 4;

impl Engine {
    /// Whether a staged value that was valid is sure to be so still, after a patch of this range.
    pub(crate) fn survives_patch(&self, key: &str, patched: Range<u64>) -> Result<bool> {
        match self.staged(key) {
            None => Ok(true),
            Some((Syntax::Json, _)) => Ok(false),
            Some((Syntax::Text, len)) => {
                let start = patched.start.saturating_sub(MAX_CHARACTER);
                let end = len.min(patched.end + MAX_CHARACTER);
                let around = self.staged_bytes(key, start..end)?;
                let inside = (patched.start - start) as usize..(patched.end - start) as usize;
                Ok(str::from_utf8(widen_to_characters(&around, inside)).is_ok())
            }
        }
    }

    /// Checks the whole of a key's staged value, if it has one.
    pub(crate) fn check_staged(&self, key: &str) -> Result<()> {
        match self.staged(key) {
            Some((syntax, len)) => syntax.check(&self.staged_bytes(key, 0..len)?),
            None => Ok(()),
        }
    }

    /// The syntax and the length of a staged value. `None` if any bytes would do.
    #[inline]
    fn staged(&self, key: &str) -> Option<(Syntax, u64)> {
        let name = key.as_bytes();
        let measure = |(kind, place): (u8, Range<u64>)| (kind, place.end - place.start);
        let (kind, len) = match self {
            Self::Native(writer) => measure(writer.staged(name)?),
            Self::Remote(writer) => measure(writer.staged(name)?),
            Self::Adapted(adapter) => {
                adapter.staged(name).map(|(kind, bytes)| (kind, bytes.len() as u64))?
            }
        };
        Some((Syntax::of(kind)?, len))
    }

    #[allow(unsafe_code)]
    fn staged_bytes(&self, key: &str, part: Range<u64>) -> Result<Cow<'_, [u8]>> {
        const STAGED: &str = "the caller has seen that the key is staged";
        let name = key.as_bytes();
        let len = part.end - part.start;
        match self {
            Self::Native(writer) => {
                let (_, place) = writer.staged(name).expect(STAGED);
                // SAFETY: only this writer writes the range, and not while it is borrowed here.
                Ok(unsafe { writer.memory().lend(place.start + part.start, len) }?.into())
            }
            Self::Remote(writer) => {
                let (_, place) = writer.staged(name).expect(STAGED);
                let mut bytes = vec![0; len as usize];
                writer.memory().read(place.start + part.start, &mut bytes)?;
                Ok(bytes.into())
            }
            Self::Adapted(adapter) => {
                let (_, bytes) = adapter.staged(name).expect(STAGED);
                Ok(bytes[part.start as usize..part.end as usize].into())
            }
        }
    }
}

/// A part of `text`, with the character before it and the rest of any that it cuts at its end.
fn widen_to_characters(text: &[u8], part: Range<usize>) -> &[u8] {
    let starts_character = |byte: &u8| byte & 0xc0 != 0x80;
    let start = text[..part.start].iter().rposition(starts_character).unwrap_or(0);
    let after = &text[part.end..];
    let rest = after.iter().position(starts_character).unwrap_or(after.len());
    &text[start..part.end + rest]
}
