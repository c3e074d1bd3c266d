//! Reading parts of global arrays into the caller's own.

use std::slice;

use job::{ArrayType, Arrays, ErrorKind, Order};
use pyo3::prelude::*;
use pyo3::types::PyMapping;

use crate::array::BorrowedArray;
use crate::error::{Failure, Result};
use crate::piece::{Piece, lend_array};

/// One read, in a form that needs no Python.
pub struct Read {
    key: String,
    wanted: ArrayType,
    address: usize,
    size: usize,
}

impl Read {
    /// Returns whether there is such an array.
    fn run(&self, arrays: &Arrays) -> job::Result<bool> {
        if self.size == 0 {
            return arrays.read(&self.key, &self.wanted, &mut []);
        }
        let start = std::ptr::with_exposed_provenance_mut(self.address);
        // SAFETY: a read is only ever lent by `read_into`, whose target keeps these bytes alive. They
        // are writable and contiguous, and are written without the GIL as NumPy itself would.
        let into = unsafe { slice::from_raw_parts_mut(start, self.size) };
        arrays.read(&self.key, &self.wanted, into)
    }
}

/// What a [`Read`] writes to.
struct Target<'py> {
    _lent: BorrowedArray<'py>,
    /// An array whose elements do not lie together, and the one that is read in its place.
    detour: Option<(Bound<'py, PyAny>, Bound<'py, PyAny>)>,
}

fn prepare<'py>(key: &str, into: &Bound<'py, PyAny>) -> Result<(Read, Target<'py>)> {
    let piece = into.cast::<Piece>().ok().map(Bound::get);
    let array = piece.map_or(into, |piece| piece.array.bind(into.py()));
    let (mut wanted, mut lent) = lend_array(array)?;
    let flags = array.getattr("flags")?;
    if !flags.getattr("writeable")?.is_truthy()? {
        return Err(Failure::new(ErrorKind::Invalid, "the array to read into is read-only"));
    }
    let mut detour = None;
    if lent.elements.contiguous().is_none() {
        if flags.getattr("f_contiguous")?.is_truthy()? {
            wanted.order = Order::ColumnMajor;
        } else {
            let copy = array.call_method1("copy", ("C",))?;
            (_, lent) = lend_array(&copy)?;
            detour = Some((array.clone(), copy));
        }
    }
    if let Some(piece) = piece {
        wanted = piece.place(wanted)?;
    }
    let address = lent.elements.data.expose_provenance();
    let read = Read { key: key.into(), wanted, address, size: lent.elements.size() };
    Ok((read, Target { _lent: lent, detour }))
}

/// Fills each array or piece from its key, and returns the keys that are absent. `run` runs the reads.
pub fn read_into(
    targets: &[(String, Bound<PyAny>)],
    run: impl FnOnce(&[Read]) -> job::Result<Vec<bool>>,
) -> Result<Vec<String>> {
    let prepared =
        targets.iter().map(|(key, into)| prepare(key, into).map_err(|it| it.about_key(key)));
    let (reads, targets): (Vec<_>, Vec<_>) = prepared.collect::<Result<_>>()?;
    let found = run(&reads)?;
    for (array, copy) in targets.iter().filter_map(|target| target.detour.as_ref()) {
        array.set_item(array.py().Ellipsis(), copy)?;
    }
    let absent = reads.into_iter().zip(found).filter(|(_, is_found)| !is_found);
    Ok(absent.map(|(read, _)| read.key).collect())
}

/// Tensors are read by `_values.py`.
pub fn has_tensor(targets: &[(String, Bound<PyAny>)]) -> PyResult<bool> {
    for (_, into) in targets {
        let piece = into.cast::<Piece>().ok().map(Bound::get);
        let array = piece.map_or(into, |piece| piece.array.bind(into.py()));
        if array.hasattr("data_ptr")? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn run_all(reads: &[Read], arrays: &Arrays) -> job::Result<Vec<bool>> {
    reads.iter().map(|read| read.run(arrays)).collect()
}

pub fn targets_of<'py>(
    mapping: &Bound<'py, PyMapping>,
) -> Result<Vec<(String, Bound<'py, PyAny>)>> {
    Ok(mapping.items()?.extract()?)
}
