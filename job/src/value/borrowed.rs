//! A value in passing, and the traits that make and read one.

use snapshot::keyed::Tag;

use super::Type;
use super::kind::{kind_name, mismatch};
use crate::Result;

/// A value of any type, borrowed from wherever it lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    pub(crate) tag: Tag<'a>,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Value<'a> {
    /// The value as it is stored.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// How to read its bytes.
    ///
    /// # Errors
    /// `Format` for a type that only a newer release knows, and `Damaged` for one that none does.
    pub fn value_type(&self) -> Result<Type> {
        Type::of(self.tag)
    }

    /// Reads it as a `T`.
    ///
    /// # Errors
    /// `Type` if it is of another type, or does not fit.
    pub fn to<T: FromValue<'a>>(self) -> Result<T> {
        T::from_value(self)
    }

    #[inline(always)]
    pub(super) fn plain(kind: u8, bytes: &'a [u8]) -> Self {
        Self { tag: Tag { kind, detail: &[] }, bytes }
    }

    /// The bytes, if the value is of this kind.
    pub(super) fn expect(self, kind: u8) -> Result<&'a [u8]> {
        if self.tag.kind != kind {
            let found = kind_name(self.tag.kind);
            let wanted = kind_name(kind);
            return Err(mismatch(format!(
                "the value has the type {found}, and was read as {wanted}"
            )));
        }
        Ok(self.bytes)
    }
}

/// What can be committed: bytes, strings, numbers, slices of numbers, [`Array`], [`Json`],
/// [`Serde`] and [`Typed`]. Implement it for your own type by passing `take` on to one of those.
pub trait ToValue {
    /// Lends the value to `take`.
    ///
    /// # Errors
    /// `Invalid` if it has no stored form that could be read back.
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R>;
}

/// What a value can be read as. `&[u8]`, `&str` and slices of numbers borrow it in place.
pub trait FromValue<'a>: Sized {
    /// Reads a value.
    ///
    /// # Errors
    /// `Type` if it is of another type, or does not fit.
    fn from_value(value: Value<'a>) -> Result<Self>;
}

impl<T: ToValue + ?Sized> ToValue for &T {
    #[inline(always)]
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        T::with_value(self, take)
    }
}

impl ToValue for Value<'_> {
    #[inline(always)]
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        Ok(take(*self))
    }
}

impl<'a> FromValue<'a> for Value<'a> {
    fn from_value(value: Value<'a>) -> Result<Self> {
        Ok(value)
    }
}

/// Bytes with a type that is chosen at run time. They must be a value of that type.
#[derive(Clone, Copy, Debug)]
pub struct Typed<'a>(pub &'a Type, pub &'a [u8]);

impl ToValue for Typed<'_> {
    #[inline]
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        if let Some(syntax) = self.0.syntax() {
            syntax.check(self.1)?;
        }
        Trusted(self.0, self.1).with_value(take)
    }
}

/// As [`Typed`], for a caller who knows that its text or JSON is valid. Only the length is checked.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Trusted<'a>(pub &'a Type, pub &'a [u8]);

impl ToValue for Trusted<'_> {
    #[inline]
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R> {
        self.0.with_tag(self.1.len(), |tag| take(Value { tag, bytes: self.1 }))
    }
}
