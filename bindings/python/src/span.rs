//! Memory that `_arrays.py` names by its address: the elements of tensors and arrays.
//!
//! Only this package makes spans. Each has an owner that keeps its memory alive, and the caller's
//! list keeps the spans.

use std::collections::HashMap;
use std::{ptr, slice};

use job::{ArrayType, Arrays, Part, Type};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyBytes, PyTuple};

use crate::array::SCALAR_MARK;
use crate::error::{Failure, Result};

/// A sample reads so many words, evenly spread, and the last.
const SAMPLED_WORDS: usize = 32;
const HUGE_PAGE: usize = 2 << 20;

#[derive(FromPyObject)]
pub enum PartOfSpan {
    Flat(u64, u64),
    Box(Vec<u64>, Vec<u64>),
}

pub struct Span {
    pub key: PyBackedStr,
    pub array: ArrayType,
    address: usize,
    size: usize,
}

impl<'py> FromPyObject<'_, 'py> for Span {
    type Error = PyErr;

    fn extract(span: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (key, dtype, shape, is_tensor, part, address, size, _owner): (
            _,
            String,
            Vec<u64>,
            _,
            _,
            _,
            _,
            Bound<PyAny>,
        ) = span.extract()?;
        let mut array = array_type(dtype, shape, part);
        array.is_tensor = is_tensor;
        Ok(Self { key, array, address, size })
    }
}

fn array_type(dtype: String, shape: Vec<u64>, part: Option<PartOfSpan>) -> ArrayType {
    let mut array = ArrayType::new(dtype, shape);
    array.part = match part {
        None => Part::Whole,
        Some(PartOfSpan::Flat(start, len)) => Part::Flat { start, len },
        Some(PartOfSpan::Box(offset, shape)) => Part::Box { offset, shape },
    };
    array
}

impl Span {
    pub fn bytes(&self) -> &[u8] {
        if self.size == 0 {
            return &[];
        }
        // SAFETY: the owner keeps the memory alive. It is only copied, as torch does without the GIL.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(self.address), self.size) }
    }

    /// A digest of a few elements, which a change to all of them alters.
    pub fn sample(&self) -> u64 {
        let start: *const u8 = ptr::with_exposed_provenance(self.address);
        let mix = |digest: u64, word: u64| (digest ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if self.size <= 8 * SAMPLED_WORDS {
            // SAFETY: the byte is in the span. The read is volatile as the program may be writing.
            let byte = |at| unsafe { start.add(at).read_volatile() };
            return (0..self.size).map(byte).map(u64::from).fold(0, mix);
        }
        let places = (0..SAMPLED_WORDS).map(|number| self.size / SAMPLED_WORDS * number);
        // SAFETY: as above, since each place is at least a word from the end.
        let word = |at| unsafe { start.add(at).cast::<[u8; 8]>().read_volatile() };
        let words = places.chain([self.size - 8]).map(word).map(u64::from_le_bytes);
        // The rotation lets a word's high bits count too.
        words.fold(0, |digest, word| mix(digest, word).rotate_left(29))
    }
}

/// Fills each span from its key.
pub fn read_all(arrays: &Arrays, spans: &[Span], threads: usize) -> job::Result<()> {
    let mut reads = Vec::new();
    for span in spans {
        let start = ptr::with_exposed_provenance_mut(span.address);
        let into: &mut [u8] = match span.size {
            0 => &mut [],
            // SAFETY: the owner keeps the memory alive, and it is writable. Spans overlap only if the
            // program's arrays do, and then get the same bytes by copies that allow for races.
            size => unsafe { slice::from_raw_parts_mut(start, size) },
        };
        reads.push((&*span.key, &span.array, into));
    }
    arrays.read_all(reads, threads)
}

/// The types of those keys that a worker can read into spans.
pub fn whole_types(
    worker: &mut job::Worker,
    keys: Vec<String>,
) -> job::Result<Vec<(String, ArrayType)>> {
    let mut candidates = Vec::new();
    for key in keys {
        let own = worker.read(&key, |value| value.value_type())?.transpose()?;
        if own.as_ref().is_none_or(is_readable) {
            candidates.push(key);
        }
    }
    let arrays = worker.arrays();
    let mut found = Vec::new();
    for key in candidates {
        found.extend(arrays.whole_type(&key)?.map(|array| (key, array)));
    }
    Ok(found)
}

/// NumPy's scalars are not.
fn is_readable(value_type: &Type) -> bool {
    value_type.as_array().is_some_and(|array| !array.dtype.starts_with(SCALAR_MARK))
}

pub type WholeTypes<'py> = HashMap<String, (String, Bound<'py, PyTuple>, bool)>;

pub fn whole_types_for_python(
    py: Python<'_>,
    found: Vec<(String, ArrayType)>,
) -> Result<WholeTypes<'_>> {
    let mut types = HashMap::new();
    for (key, array) in found {
        types.insert(key, (array.dtype, PyTuple::new(py, array.shape)?, array.is_tensor));
    }
    Ok(types)
}

/// Eight bytes for each span.
#[pyfunction(name = "_sample")]
pub fn sample(py: Python<'_>, spans: Vec<Span>) -> Bound<'_, PyBytes> {
    let digests: Vec<u8> = spans.iter().flat_map(|span| span.sample().to_le_bytes()).collect();
    PyBytes::new(py, &digests)
}

/// Raises unless the part is inside the array.
#[pyfunction(name = "_check_part")]
pub fn check_part(dtype: String, shape: Vec<u64>, part: PartOfSpan) -> Result<()> {
    array_type(dtype, shape, Some(part)).size().map(drop).map_err(Failure::from)
}

/// For new memory that is about to be filled: a fault for each small page takes longer than the copy.
#[pyfunction(name = "_prefer_huge_pages")]
pub fn prefer_huge_pages(address: usize, size: usize) {
    let start = address.next_multiple_of(HUGE_PAGE);
    let end = (address + size) / HUGE_PAGE * HUGE_PAGE;
    if start < end {
        let pages = ptr::with_exposed_provenance_mut(start);
        // SAFETY: this advice changes no contents. A kernel that refuses it loses only speed.
        unsafe { libc::madvise(pages, end - start, libc::MADV_HUGEPAGE) };
    }
}
