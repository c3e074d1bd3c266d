//! A manifest: the preamble, two sizes, then the summary and the table of keys, each with its hash.

use std::fmt;
use std::sync::Arc;

use super::chunk::{CHUNK, Chunk};
use super::{
    Fields, HASH, PREAMBLE, VERSION, check_preamble, hash, preamble, read_array, read_section,
    summary,
};
use crate::error::{Error, Result, found};
use crate::folder::{FileName, Folder, NewFile, OpenFile};
use crate::types::{DraftValue, Summary};

pub(crate) const MAGIC: &[u8; 8] = b"CKPTMANI";

/// Values up to this size lie in the table: a chunk's hash and index entry would take nearly as much.
pub(crate) const MAX_INLINE: usize = 128;

const MAX_NAME: usize = 4096;
const MAX_DETAIL: usize = 1024;
const MAX_SUMMARY: u32 = 64 << 20;

/// The preamble and the two sizes.
const HEADER: u64 = PREAMBLE as u64 + 8;

/// One key of a checkpoint.
#[derive(Clone)]
pub struct Entry {
    table: Arc<Vec<u8>>,
    /// Where the name begins in the table. The detail and the payload follow it.
    start: u32,
    name_size: u16,
    detail_size: u16,
    kind: u8,
    version: u64,
    size: u64,
}

impl Entry {
    /// The key.
    pub fn name(&self) -> &[u8] {
        self.field(0, self.name_size.into())
    }

    /// The value's type.
    pub fn kind(&self) -> u8 {
        self.kind
    }

    /// More about the type.
    pub fn detail(&self) -> &[u8] {
        self.field(self.name_size.into(), self.detail_size.into())
    }

    /// The commit that wrote the value.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The value's size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The value, if it lies in the table.
    pub(crate) fn inline(&self) -> Option<&[u8]> {
        (self.size <= MAX_INLINE as u64).then(|| self.payload())
    }

    /// The value's chunks: none if it lies in the table.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = Chunk> {
        let hashes = if self.inline().is_some() { &[] } else { self.payload().as_chunks().0 };
        let sizes =
            (0..self.size).step_by(CHUNK).map(|offset| (self.size - offset).min(CHUNK as u64));
        hashes.iter().zip(sizes).map(|(&hash, size)| Chunk { hash, size: size as u32 })
    }

    fn payload(&self) -> &[u8] {
        self.field(usize::from(self.name_size + self.detail_size), payload_size(self.size))
    }

    fn field(&self, offset: usize, size: usize) -> &[u8] {
        &self.table[self.start as usize + offset..][..size]
    }

    fn parse(table: &Arc<Vec<u8>>, fields: &mut Fields) -> Option<Self> {
        let entry = Self {
            name_size: fields.u16().filter(|size| usize::from(*size) <= MAX_NAME)?,
            detail_size: fields.u16().filter(|size| usize::from(*size) <= MAX_DETAIL)?,
            kind: fields.u8()?,
            version: fields.u64()?,
            size: fields.u64()?,
            start: (table.len() - fields.0.len()) as u32,
            table: table.clone(),
        };
        fields
            .bytes(usize::from(entry.name_size + entry.detail_size) + payload_size(entry.size))?;
        Some(entry)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "\"{}\" (version {}, {} bytes)",
            self.name().escape_ascii(),
            self.version,
            self.size
        )
    }
}

fn payload_size(size: u64) -> usize {
    if size <= MAX_INLINE as u64 {
        size as usize
    } else {
        size.div_ceil(CHUNK as u64) as usize * HASH
    }
}

/// The table of keys, as it is being written: for each worker, its entries in the order of their names.
#[derive(Default)]
pub(crate) struct Table(Vec<u8>);

impl Table {
    pub fn begin_worker(&mut self, values: usize) {
        self.0.extend((values as u32).to_le_bytes());
    }

    pub fn begin_entry(&mut self, value: &DraftValue) -> Result<()> {
        for (what, field, limit) in
            [("key", value.name, MAX_NAME), ("type", value.detail, MAX_DETAIL)]
        {
            if field.len() > limit {
                return Err(too_large(what, field.len(), limit));
            }
            self.0.extend((field.len() as u16).to_le_bytes());
        }
        self.0.push(value.kind);
        self.0.extend(value.version.to_le_bytes());
        self.0.extend((value.bytes.len() as u64).to_le_bytes());
        self.0.extend(value.name);
        self.0.extend(value.detail);
        Ok(())
    }

    /// Adds the value itself if it is inline, or else the hash of its next chunk.
    pub fn payload(&mut self, bytes: &[u8]) {
        self.0.extend(bytes);
    }
}

fn too_large(what: &str, size: usize, limit: usize) -> Error {
    Error::Invalid {
        reason: format!("a {what} of {size} bytes is past the limit of {limit} for a checkpoint"),
    }
}

pub(crate) struct Manifest {
    pub summary: Summary,
    /// By rank.
    pub entries: Vec<Vec<Entry>>,
    table: Arc<Vec<u8>>,
}

impl Manifest {
    /// Adds the manifest's own size to the bytes written.
    pub fn new(mut summary: Summary, Table(table): Table) -> Result<Self> {
        let summary_size = summary::encode(&summary).len();
        for (what, size, limit) in
            [("summary", summary_size, MAX_SUMMARY), ("table of keys", table.len(), u32::MAX)]
        {
            if size > limit as usize {
                return Err(too_large(what, size, limit as usize));
            }
        }
        summary.bytes_written += file_size(summary_size as u32, table.len() as u32);
        let reason = || "a worker has two values under one key".into();
        Self::parse(summary, table).ok_or_else(|| Error::Invalid { reason: reason() })
    }

    pub fn write(&self, file: &mut NewFile) -> Result<()> {
        let summary = summary::encode(&self.summary);
        let sizes = [summary.len(), self.table.len()].map(|size| (size as u32).to_le_bytes());
        file.append(
            &[&preamble(MAGIC, VERSION), sizes.as_flattened(), &summary, &hash(&summary)].concat(),
        )?;
        file.append(&self.table)?;
        file.append(&hash(&self.table))
    }

    pub fn read(file: &OpenFile) -> Result<Self> {
        let (summary, table_size) = read_head(file)?;
        let table = read_section(
            file,
            file.stamp.size - HASH as u64 - table_size,
            table_size,
            "table of keys",
        )?;
        Self::parse(summary, table).ok_or_else(|| file.damaged("its table of keys is malformed"))
    }

    /// Every use of a chunk, repeats included.
    pub fn chunks(&self) -> impl Iterator<Item = Chunk> {
        self.entries.iter().flatten().flat_map(Entry::chunks)
    }

    fn parse(summary: Summary, table: Vec<u8>) -> Option<Self> {
        let table = Arc::new(table);
        let mut fields = Fields(&table);
        let mut parse_worker = || {
            let entries = fields.list(|fields| Entry::parse(&table, fields))?;
            entries.is_sorted_by(|a, b| a.name() < b.name()).then_some(entries)
        };
        let entries = summary.workers.iter().map(|_| parse_worker()).collect::<Option<_>>()?;
        fields.0.is_empty().then_some(Self { summary, entries, table })
    }
}

pub(crate) fn open(folder: &Folder, id: u64) -> Result<OpenFile<'_>> {
    found(folder.open(FileName::Manifest(id)))?.ok_or(Error::Gone { id })
}

pub(crate) fn read_summary(file: &OpenFile) -> Result<Summary> {
    read_head(file).map(|(summary, _)| summary)
}

/// The summary, and the size of the table.
fn read_head(file: &OpenFile) -> Result<(Summary, u64)> {
    check_preamble(file, MAGIC)?;
    let sizes = u64::from_le_bytes(read_array(file, PREAMBLE as u64)?);
    let summary_size = sizes as u32;
    let table_size = (sizes >> 32) as u32;
    let actual = file.stamp.size;
    let expected = file_size(summary_size, table_size);
    if actual != expected {
        return Err(file.damaged(format!("it has {actual} bytes, but its header says {expected}")));
    }
    let malformed = || file.damaged("its summary is malformed");
    if summary_size > MAX_SUMMARY {
        return Err(malformed());
    }
    let summary = summary::parse(&read_section(file, HEADER, summary_size.into(), "summary")?)
        .ok_or_else(malformed)?;
    if file.name != FileName::Manifest(summary.id) {
        return Err(file.damaged(format!("it holds checkpoint {}", summary.id)));
    }
    Ok((summary, table_size.into()))
}

fn file_size(summary_size: u32, table_size: u32) -> u64 {
    HEADER + u64::from(summary_size) + u64::from(table_size) + 2 * HASH as u64
}
