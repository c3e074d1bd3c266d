//! Bytes, text and numbers.

use super::kind::{BYTES, FLOAT, INTEGER, JSON, TEXT, mismatch};
use super::{FromValue, Json, ToValue, Value};
use crate::Result;

macro_rules! to_value {
    ($([$($generics:tt)*] $type:ty, $kind:expr, |$this:ident| $bytes:expr;)*) => {$(
        impl<$($generics)*> ToValue for $type {
            #[inline(always)]
            fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
                let $this = self;
                Ok(take(Value::plain($kind, $bytes)))
            }
        }
    )*};
}

to_value! {
    [] [u8], BYTES, |bytes| bytes;
    [const N: usize] [u8; N], BYTES, |bytes| bytes;
    [] Vec<u8>, BYTES, |bytes| bytes;
    [] str, TEXT, |text| text.as_bytes();
    [] String, TEXT, |text| text.as_bytes();
    [] f64, FLOAT, |number| &number.to_le_bytes();
    [] f32, FLOAT, |number| &f64::from(*number).to_le_bytes();
    [] bool, JSON, |truth| if *truth { b"true" } else { b"false" };
}

/// Any value can be read as its bytes.
impl<'a> FromValue<'a> for &'a [u8] {
    fn from_value(value: Value<'a>) -> Result<Self> {
        Ok(value.bytes)
    }
}

impl FromValue<'_> for Vec<u8> {
    fn from_value(value: Value) -> Result<Self> {
        Ok(value.bytes.to_vec())
    }
}

impl<'a> FromValue<'a> for &'a str {
    fn from_value(value: Value<'a>) -> Result<Self> {
        str::from_utf8(value.expect(TEXT)?).map_err(mismatch)
    }
}

impl FromValue<'_> for String {
    fn from_value(value: Value) -> Result<Self> {
        value.to::<&str>().map(Self::from)
    }
}

impl FromValue<'_> for f64 {
    fn from_value(value: Value) -> Result<Self> {
        value.expect(FLOAT)?.try_into().map(Self::from_le_bytes).map_err(mismatch)
    }
}

impl FromValue<'_> for f32 {
    fn from_value(value: Value) -> Result<Self> {
        value.to::<f64>().map(|number| number as f32)
    }
}

impl FromValue<'_> for bool {
    fn from_value(value: Value) -> Result<Self> {
        value.to().map(|Json(truth)| truth)
    }
}

/// The low 128 bits of an integer and whether it is negative, if the rest is only its sign.
fn low_bits(bytes: &[u8]) -> Option<(u128, bool)> {
    let negative = *bytes.last()? >= 0x80;
    let sign = if negative { 0xff } else { 0 };
    let (low, high) = bytes.split_at(bytes.len().min(16));
    let mut wide = [sign; 16];
    wide[..low.len()].copy_from_slice(low);
    let fits = high.iter().all(|&byte| byte == sign) && (!negative || wide[15] >= 0x80);
    fits.then_some((u128::from_le_bytes(wide), negative))
}

macro_rules! integers {
    ($($type:ty)*) => {$(
        impl ToValue for $type {
            #[inline(always)]
            fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
                // A 17th byte holds the sign, which a `u128` has no bit for.
                let mut bytes = [if u128::try_from(*self).is_ok() { 0 } else { 0xff }; 17];
                bytes[..16].copy_from_slice(&(*self as i128).to_le_bytes());
                let len = if i64::try_from(*self).is_ok() { 8 } else { 17 };
                Ok(take(Value::plain(INTEGER, &bytes[..len])))
            }
        }

        impl FromValue<'_> for $type {
            fn from_value(value: Value) -> Result<Self> {
                let number = low_bits(value.expect(INTEGER)?).and_then(|(bits, negative)| {
                    if negative { Self::try_from(bits as i128).ok() } else { Self::try_from(bits).ok() }
                });
                number.ok_or_else(|| mismatch(concat!("the integer does not fit ", stringify!($type))))
            }
        }
    )*};
}

integers!(i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize);
