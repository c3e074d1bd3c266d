//! Arrays of numbers.

use super::dtype::{split_detail, with_tag};
use super::kind::{ARRAY, ND_ARRAY, PIECE, mismatch};
use super::{FromValue, ToValue, Value, array_tag};
use crate::Result;

mod sealed {
    pub trait Sealed: bytemuck::Pod {
        const DTYPE: &str;
    }
}

/// A number type that arrays hold.
pub trait Element: sealed::Sealed {}

/// Elements in row-major order, and their shape. A plain slice or `Vec` of numbers is an array of
/// one dimension, and any array can be read as one.
#[derive(Clone, Copy, Debug)]
pub struct Array<'a, T: Element>(pub &'a [T], pub &'a [u64]);

impl<T: Element> ToValue for Array<'_, T> {
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        let bytes = bytemuck::cast_slice(self.0);
        with_tag(T::DTYPE, self.1, bytes.len(), |tag| take(Value { tag, bytes }))
    }
}

macro_rules! elements {
    ($($type:ty: $dtype:literal),*) => {$(
        impl sealed::Sealed for $type {
            const DTYPE: &str = $dtype;
        }
        impl Element for $type {}
    )*};
}

// Not `u8`, whose slices are bytes.
macro_rules! slices {
    ($($type:ty: $dtype:literal),*) => {$(
        elements!($type: $dtype);

        impl ToValue for [$type] {
            fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
                Array(self, &[self.len() as u64]).with_value(take)
            }
        }

        impl<const N: usize> ToValue for [$type; N] {
            fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
                self[..].with_value(take)
            }
        }

        impl ToValue for Vec<$type> {
            fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
                self[..].with_value(take)
            }
        }

        impl<'a> FromValue<'a> for &'a [$type] {
            fn from_value(value: Value<'a>) -> Result<Self> {
                elements_of(value)
            }
        }

        impl FromValue<'_> for Vec<$type> {
            fn from_value(value: Value) -> Result<Self> {
                elements_of(value).map(<[_]>::to_vec)
            }
        }
    )*};
}

elements!(u8: "|u1");
slices!(i8: "|i1", i16: "<i2", i32: "<i4", i64: "<i8", u16: "<u2", u32: "<u4", u64: "<u8", f32: "<f4", f64: "<f8");

fn elements_of<T: Element>(value: Value<'_>) -> Result<&[T]> {
    let described;
    let dtype = if matches!(value.tag.kind, ND_ARRAY | PIECE) {
        described = array_tag::decode(value.tag)?;
        &described.dtype
    } else {
        value.expect(ARRAY)?;
        split_detail(value.tag.detail)?.0
    };
    let bytes = value.bytes;
    if dtype != T::DTYPE {
        return Err(mismatch(format!("the array holds {dtype}, and was read as {}", T::DTYPE)));
    }
    // An empty value may have any address.
    if bytes.is_empty() { Ok(&[]) } else { bytemuck::try_cast_slice(bytes).map_err(mismatch) }
}
