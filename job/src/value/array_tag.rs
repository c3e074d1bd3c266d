//! The stored form of an [`ArrayType`]: a byte of flags, the length of the dtype in one byte, the
//! dtype, and then little-endian `u64`s: the whole shape, followed by a box's offset and shape, or by
//! a flat range's start and length.

use snapshot::keyed::Tag;

use super::{ArrayType, Order, Part};
use crate::{Error, ErrorKind, Result};

const COLUMN_MAJOR: u8 = 1;
const TENSOR: u8 = 2;
const BOX: u8 = 4;
const FLAT: u8 = 8;

/// Fails unless a value of this type has `len` bytes.
pub(super) fn encode(array: &ArrayType, len: usize) -> Result<Vec<u8>> {
    array.check_size(len as u64)?;
    let (mut flags, place): (u8, [&[u64]; 2]) = match &array.part {
        Part::Whole => (0, [&[], &[]]),
        Part::Box { offset, shape } => (BOX, [offset, shape]),
        Part::Flat { start, len } => (FLAT, [start, len].map(std::slice::from_ref)),
    };
    if array.order == Order::ColumnMajor {
        flags |= COLUMN_MAJOR;
    }
    if array.is_tensor {
        flags |= TENSOR;
    }
    let parts: [&[u8]; 5] = [
        &[flags, array.dtype.len() as u8],
        array.dtype.as_bytes(),
        bytemuck::cast_slice(&array.shape),
        bytemuck::cast_slice(place[0]),
        bytemuck::cast_slice(place[1]),
    ];
    Ok(parts.concat())
}

pub(super) fn decode(tag: Tag) -> Result<ArrayType> {
    let damaged = || Error::new(ErrorKind::Damaged, "the type of an array is damaged");
    let (&flags, rest) = tag.detail.split_first().ok_or_else(damaged)?;
    if flags & !(COLUMN_MAJOR | TENSOR | BOX | FLAT) != 0 {
        return Err(newer("a layout"));
    }
    let array = parse(flags, rest).ok_or_else(damaged)?;
    if array.element_size().is_err() {
        return Err(newer(&format!("the element type {:?}", array.dtype)));
    }
    if array.size().is_err() || array.kind() != tag.kind {
        return Err(damaged());
    }
    Ok(array)
}

fn newer(what: &str) -> Error {
    Error::new(ErrorKind::Format, format!("an array has {what}, which only a newer release knows"))
}

fn parse(flags: u8, fields: &[u8]) -> Option<ArrayType> {
    let (&dtype_len, rest) = fields.split_first()?;
    let (dtype, rest) = rest.split_at_checked(dtype_len.into())?;
    let (words, []) = rest.as_chunks() else { return None };
    let mut numbers: Vec<u64> = words.iter().copied().map(u64::from_le_bytes).collect();
    let part = match flags & (BOX | FLAT) {
        0 => Part::Whole,
        BOX if numbers.len().is_multiple_of(3) => {
            let dimensions = numbers.len() / 3;
            let shape = numbers.split_off(2 * dimensions);
            let offset = numbers.split_off(dimensions);
            Part::Box { offset, shape }
        }
        FLAT => {
            let len = numbers.pop()?;
            let start = numbers.pop()?;
            Part::Flat { start, len }
        }
        _ => return None,
    };
    Some(ArrayType {
        dtype: str::from_utf8(dtype).ok()?.into(),
        shape: numbers,
        order: if flags & COLUMN_MAJOR == 0 { Order::RowMajor } else { Order::ColumnMajor },
        is_tensor: flags & TENSOR != 0,
        part,
    })
}
