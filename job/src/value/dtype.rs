//! The stored type of an array: the length of the dtype in one byte, the dtype, and each dimension
//! as a little-endian `u64`.

use snapshot::keyed::Tag;

use super::kind::ARRAY;
use crate::{Error, ErrorKind, Result};

/// As in NumPy.
pub(super) const MAX_DIMENSIONS: usize = 64;
const MAX_DTYPE: usize = 31;

/// The bytes of one element, for the NumPy type strings that hold no pointers.
fn element_size(dtype: &str) -> Option<u64> {
    let mut code = dtype.strip_prefix(['<', '>', '|', '='])?.chars();
    let kind = code.next().filter(|&kind| "biufcmMSUV".contains(kind))?;
    let (count, unit) = code.as_str().split_once('[').unwrap_or((code.as_str(), "]"));
    let plain_unit = unit.strip_suffix(']')?.chars().all(|c| c.is_ascii_alphanumeric());
    let count: u64 = count.parse().ok().filter(|_| plain_unit && dtype.len() <= MAX_DTYPE)?;
    count.checked_mul(if kind == 'U' { 4 } else { 1 })
}

/// The bytes of one element, for the types that NumPy lacks. They have PyTorch's names.
pub(super) fn named_size(dtype: &str) -> Option<u64> {
    match dtype {
        "float8_e4m3fn" | "float8_e4m3fnuz" | "float8_e5m2" | "float8_e5m2fnuz"
        | "float8_e8m0fnu" => Some(1),
        "bfloat16" => Some(2),
        "complex32" => Some(4),
        _ => None,
    }
}

/// The bytes of one element, for the types that NumPy has.
pub(super) fn numpy_size(dtype: &str) -> Option<u64> {
    element_size(dtype).filter(|&size| is_numpy_type(dtype, size))
}

/// Whether NumPy has a type that [`element_size`] has parsed. Stored arrays need not meet this.
fn is_numpy_type(dtype: &str, size: u64) -> bool {
    let kind = dtype.as_bytes()[1];
    let unit = dtype.split_once('[').map(|(_, unit)| unit.trim_end_matches(']'));
    let size_exists = match kind {
        b'b' => size == 1,
        b'i' | b'u' => matches!(size, 1 | 2 | 4 | 8),
        b'f' => matches!(size, 2 | 4 | 8 | 16),
        b'c' => matches!(size, 8 | 16 | 32),
        b'm' | b'M' => size == 8,
        _ => i32::try_from(size).is_ok(),
    };
    let unit_exists = unit.is_none_or(|unit| matches!(kind, b'm' | b'M') && is_time_unit(unit));
    size_exists && unit_exists && dtype.as_bytes()[2].is_ascii_digit()
}

/// Such as `s` or `25us`.
fn is_time_unit(unit: &str) -> bool {
    const NAMES: [&str; 14] =
        ["Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as", "generic"];
    let name = unit.trim_start_matches(|c: char| c.is_ascii_digit());
    let multiple = &unit[..unit.len() - name.len()];
    NAMES.contains(&name) && (multiple.is_empty() || multiple.parse::<i32>().is_ok())
}

/// NumPy limits even an empty array to the size that it would have without its empty dimensions.
pub(super) fn is_addressable(element: u64, shape: &[u64]) -> bool {
    let size = shape.iter().try_fold(element.max(1), |size, &len| size.checked_mul(len.max(1)));
    size.is_some_and(|size| i64::try_from(size).is_ok())
}

pub(super) fn with_tag<R>(
    dtype: &str,
    shape: &[u64],
    len: usize,
    take: impl FnOnce(Tag) -> R,
) -> Result<R> {
    let invalid = |message| Err(Error::new(ErrorKind::Invalid, message));
    let Some(element) = numpy_size(dtype) else {
        return invalid(format!(
            "{dtype:?} is not an element type: use a NumPy type string such as <f8"
        ));
    };
    if shape.len() > MAX_DIMENSIONS {
        return invalid(format!("an array has at most {MAX_DIMENSIONS} dimensions"));
    }
    if shape.iter().try_fold(element, |size, &dimension| size.checked_mul(dimension))
        != Some(len as u64)
    {
        return invalid(format!(
            "{len} bytes are not an array of {dtype} with the shape {shape:?}"
        ));
    }
    if len == 0 && !is_addressable(element, shape) {
        return invalid(format!("the shape {shape:?} is too large, even for an empty array"));
    }
    let mut detail = [0; 1 + MAX_DTYPE + 8 * MAX_DIMENSIONS];
    let dimensions_at = 1 + dtype.len();
    let end = dimensions_at + 8 * shape.len();
    detail[0] = dtype.len() as u8;
    detail[1..dimensions_at].copy_from_slice(dtype.as_bytes());
    detail[dimensions_at..end].copy_from_slice(bytemuck::cast_slice(shape));
    Ok(take(Tag { kind: ARRAY, detail: &detail[..end] }))
}

pub(super) fn split_detail(detail: &[u8]) -> Result<(&str, &[u8])> {
    let parts = detail.split_first().and_then(|(&len, rest)| rest.split_at_checked(len.into()));
    parts
        .and_then(|(dtype, dimensions)| Some((str::from_utf8(dtype).ok()?, dimensions)))
        .filter(|(dtype, dimensions)| {
            element_size(dtype).is_some() && dimensions.len().is_multiple_of(8)
        })
        .ok_or_else(|| Error::new(ErrorKind::Damaged, "the type of an array is damaged"))
}
