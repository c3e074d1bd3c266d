//! A value's type, as programs see it.

use std::fmt;

use snapshot::keyed::Tag;

use super::kind::{ARRAY, BYTES, FLOAT, INTEGER, JSON, ND_ARRAY, PIECE, TEXT, kind_name};
use super::{ArrayType, Syntax, array_tag, dtype};
use crate::{Error, ErrorKind, Result};

/// How to read a value's bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Type {
    /// Bytes with no further meaning.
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
        /// The type of each element.
        dtype: String,
        /// The length of each dimension.
        shape: Vec<u64>,
    },
    /// Any other array, or a piece of a global one. What `Array` can describe is read back as that.
    NdArray(ArrayType),
}

impl From<ArrayType> for Type {
    fn from(array: ArrayType) -> Self {
        match array.kind() {
            ARRAY => Self::Array { dtype: array.dtype, shape: array.shape },
            _ => Self::NdArray(array),
        }
    }
}

impl Type {
    /// `bytes`, `text`, `integer`, `float`, `json`, `array` or `piece`.
    pub fn name(&self) -> &'static str {
        kind_name(self.kind())
    }

    /// One description for both kinds of array. `None` for any other type.
    pub fn as_array(&self) -> Option<ArrayType> {
        match self {
            Self::Array { dtype, shape } => Some(ArrayType::new(dtype, shape.as_slice())),
            Self::NdArray(array) => Some(array.clone()),
            _ => None,
        }
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Bytes => BYTES,
            Self::Text => TEXT,
            Self::Integer => INTEGER,
            Self::Float => FLOAT,
            Self::Json => JSON,
            Self::Array { .. } => ARRAY,
            Self::NdArray(array) => array.kind(),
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
            ARRAY => {
                let (dtype, dimensions) = dtype::split_detail(tag.detail)?;
                let shape = dimensions.as_chunks().0.iter().copied().map(u64::from_le_bytes);
                Self::Array { dtype: dtype.into(), shape: shape.collect() }
            }
            ND_ARRAY | PIECE => Self::NdArray(array_tag::decode(tag)?),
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
            Self::Array { dtype, shape } => dtype::with_tag(dtype, shape, len, take),
            Self::NdArray(array) if kind == ARRAY => {
                dtype::with_tag(&array.dtype, &array.shape, len, take)
            }
            Self::NdArray(array) => Ok(take(Tag { kind, detail: &array_tag::encode(array, len)? })),
            Self::Integer | Self::Float if len < 8 || (kind == FLOAT && len > 8) => {
                Err(Error::new(ErrorKind::Invalid, format!("no {} has {len} bytes", self.name())))
            }
            _ => Ok(take(Tag { kind, detail: &[] })),
        }
    }
}

/// The name, and for an array `<f8[3, 4]`.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Array { dtype, shape } => write!(f, "array {dtype}{shape:?}"),
            Self::NdArray(array) => write!(f, "{} {array}", self.name()),
            _ => f.write_str(self.name()),
        }
    }
}
