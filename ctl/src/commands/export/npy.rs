//! Arrays as files.

use job::{ArrayType, Order};

use crate::show::layout::own_shape;

/// The extension of an array's file, and what comes before its elements. That is version 1.0 of
/// NumPy's format, in which they start at a multiple of 64 bytes, or nothing for a type that NumPy
/// lacks.
pub fn frame(array: &ArrayType) -> (&'static str, Vec<u8>) {
    const MAGIC: &[u8] = b"\x93NUMPY\x01\x00";
    const PREFIX: usize = MAGIC.len() + size_of::<u16>();
    let dtype = &array.dtype;
    if !dtype.starts_with(['<', '>', '|', '=']) {
        return ("bin", Vec::new());
    }
    let shape: String = own_shape(array).iter().map(|dimension| format!("{dimension},")).collect();
    let is_fortran = if array.order == Order::ColumnMajor { "True" } else { "False" };
    let fields =
        format!("{{'descr': '{dtype}', 'fortran_order': {is_fortran}, 'shape': ({shape})}}");
    let len = (PREFIX + fields.len() + 1).next_multiple_of(64) - PREFIX;
    let padded = format!("{fields:<0$}\n", len - 1);
    ("npy", [MAGIC, &(len as u16).to_le_bytes(), padded.as_bytes()].concat())
}
