//! The head of a replica: the preamble, its fields, and their hash.

use std::path::Path;

use super::summary::{put_list, put_text};
use super::{Fields, HASH, PREAMBLE, VERSION, check_version, hash, preamble};
use crate::error::{Error, Result};

const MAGIC: &[u8; 8] = b"CKPTHEAD";

/// One state of a replica.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Head {
    /// Counts up from 1. An unused replica is at 0.
    pub number: u64,
    /// Random for each start of a daemon. 0 if it is not known.
    pub writer: u64,
    /// Which folder has the objects. Under 0 they lie beside the head.
    pub generation: u64,
    /// The highest run number so far.
    pub run: u64,
    /// The highest checkpoint id so far, even if its manifest has been lost. 0 if there is none.
    pub highest_id: u64,
    /// Damage has been seen, so objects written for heads up to this one are not presumed sound.
    pub verify_through: u64,
    /// What the job was last started as.
    pub command: String,
    /// The names of the objects that count.
    pub objects: Vec<String>,
}

impl Head {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = preamble(MAGIC, VERSION).to_vec();
        let Self { number, writer, generation, run, highest_id, verify_through, .. } = self;
        for number in [number, writer, generation, run, highest_id, verify_through] {
            out.extend(number.to_le_bytes());
        }
        put_text(&mut out, &self.command);
        put_list(&mut out, &self.objects, |out, name| put_text(out, name));
        out.extend(hash(&out[PREAMBLE..]));
        out
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let damaged = |reason: &str| Error::Damaged { path: path.into(), reason: reason.into() };
        let (start, rest) = bytes.split_first_chunk().ok_or_else(|| damaged("it is cut short"))?;
        check_version(start, MAGIC, || path.into())?;
        rest.split_last_chunk::<HASH>()
            .filter(|(body, checksum)| hash(body) == **checksum)
            .and_then(|(body, _)| Self::parse(Fields(body)))
            .ok_or_else(|| damaged("it fails its checksum"))
    }

    fn parse(mut fields: Fields) -> Option<Self> {
        let head = Self {
            number: fields.u64()?,
            writer: fields.u64()?,
            generation: fields.u64().filter(|generation| *generation < u64::MAX)?,
            run: fields.u64().filter(|run| *run < u64::MAX)?,
            highest_id: fields.u64()?,
            verify_through: fields.u64()?,
            command: fields.text()?,
            objects: fields.list(Fields::text)?,
        };
        fields.0.is_empty().then_some(head)
    }
}
