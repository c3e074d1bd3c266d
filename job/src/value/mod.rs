//! Values: bytes with a type that tools can show.

mod array;
mod scalar;
mod serde;
mod syntax;

use std::fmt;

use snapshot::keyed::Tag;

pub use self::array::{Array, Element};
pub use self::serde::{Json, Serde};
pub(crate) use self::syntax::Syntax;
use crate::{Error, ErrorKind, Result};

// These numbers are stored in segments and checkpoints.
const BYTES: u8 = 0;
const TEXT: u8 = 1;
const INTEGER: u8 = 2;
const FLOAT: u8 = 3;
const JSON: u8 = 4;
pub(crate) const ARRAY: u8 = 5;

/// How to read a value's bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Type {
    Bytes,
    /// UTF-8.
    Text,
    /// Little-endian two's complement: 8 bytes, or as many more as it takes.
    Integer,
    /// A little-endian `f64`.
    Float,
    /// JSON text.
    Json,
    /// Elements in row-major order. `dtype` is a NumPy type string, such as `<f8`. One that starts
    /// with `=` marks a little-endian NumPy scalar, as opposed to an array of no dimensions.
    Array {
        dtype: String,
        shape: Vec<u64>,
    },
}

impl Type {
    /// `bytes`, `text`, `integer`, `float`, `json` or `array`.
    pub fn name(&self) -> &'static str {
        kind_name(self.kind())
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Bytes => BYTES,
            Self::Text => TEXT,
            Self::Integer => INTEGER,
            Self::Float => FLOAT,
            Self::Json => JSON,
            Self::Array { .. } => ARRAY,
        }
    }

    #[inline]
    pub(crate) fn syntax(&self) -> Option<Syntax> {
        Syntax::of(self.kind())
    }

    pub(crate) fn of(tag: Tag) -> Result<Self> {
        Ok(match tag.kind {
            BYTES => Self::Bytes,
            TEXT => Self::Text,
            INTEGER => Self::Integer,
            FLOAT => Self::Float,
            JSON => Self::Json,
            ARRAY => array::parse_detail(tag.detail)?,
            kind => {
                let message = format!("a value has type {kind}, which only a newer release knows");
                return Err(Error::new(ErrorKind::Format, message));
            }
        })
    }

    /// Lends the stored form of this type, once `len` is known to be a length that it can have.
    pub(crate) fn with_tag<R>(&self, len: usize, take: impl FnOnce(Tag) -> R) -> Result<R> {
        let kind = self.kind();
        match self {
            Self::Array { dtype, shape } => array::with_tag(dtype, shape, len, take),
            Self::Integer | Self::Float if len < 8 || (kind == FLOAT && len > 8) => {
                Err(Error::new(ErrorKind::Invalid, format!("no {} has {len} bytes", self.name())))
            }
            _ => Ok(take(Tag { kind, detail: &[] })),
        }
    }
}

impl Syntax {
    #[inline]
    pub(crate) fn of(kind: u8) -> Option<Self> {
        match kind {
            TEXT => Some(Self::Text),
            JSON => Some(Self::Json),
            _ => None,
        }
    }
}

/// The name, and for an array `<f8[3, 4]`.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Array { dtype, shape } => write!(f, "array {dtype}{shape:?}"),
            _ => f.write_str(self.name()),
        }
    }
}

fn kind_name(kind: u8) -> &'static str {
    ["bytes", "text", "integer", "float", "json", "array"]
        .get(usize::from(kind))
        .unwrap_or(&"unknown")
}

/// A value of any type, borrowed from wherever it lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    pub(crate) tag: Tag<'a>,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Value<'a> {
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn value_type(&self) -> Result<Type> {
        Type::of(self.tag)
    }

    pub fn to<T: FromValue<'a>>(self) -> Result<T> {
        T::from_value(self)
    }

    #[inline(always)]
    fn plain(kind: u8, bytes: &'a [u8]) -> Self {
        Self { tag: Tag { kind, detail: &[] }, bytes }
    }

    /// The bytes, if the value is of this kind.
    fn expect(self, kind: u8) -> Result<&'a [u8]> {
        if self.tag.kind != kind {
            let (found, wanted) = (kind_name(self.tag.kind), kind_name(kind));
            return Err(mismatch(format!(
                "the value has the type {found}, and was read as {wanted}"
            )));
        }
        Ok(self.bytes)
    }
}

fn mismatch(message: impl ToString) -> Error {
    Error::new(ErrorKind::Type, message.to_string())
}

/// What can be committed: bytes, strings, numbers, slices of numbers, [`Array`], [`Json`],
/// [`Serde`] and [`Typed`]. Implement it for your own type by passing `take` on to one of those.
pub trait ToValue {
    /// Lends the value to `take`.
    fn with_value<R>(&self, take: impl FnOnce(Value) -> R) -> Result<R>;
}

/// What a value can be read as. `&[u8]`, `&str` and slices of numbers borrow it in place.
pub trait FromValue<'a>: Sized {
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
