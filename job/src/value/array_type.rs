//! The full description of an array, or of a piece of one.

use std::fmt;

use super::dtype::{MAX_DIMENSIONS, is_addressable, named_size, numpy_size};
use super::kind::{ARRAY, ND_ARRAY, PIECE};
use crate::{Error, ErrorKind, Result};

/// A box takes three numbers for each, and a stored type has 1 KiB.
const MAX_BOX_DIMENSIONS: usize = 32;

/// An array in either order, or a piece of a global array that all ranks hold together.
///
/// ```no_run
/// use job::{ArrayType, Part, Type, Typed};
///
/// # let mut w = job::attach()?;
/// let mut rows = ArrayType::new("|u1", [100, 64]);
/// rows.part = Part::Box { offset: vec![25, 0], shape: vec![25, 64] };
/// let mut pixels = vec![0; 25 * 64];
/// w.arrays().read("image", &rows, &mut pixels)?;
/// w.put("image", Typed(&Type::from(rows), &pixels))?;
/// # Ok::<(), job::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArrayType {
    /// A NumPy type string, such as `<f8`, or one of `bfloat16`, `complex32`, `float8_e4m3fn`,
    /// `float8_e4m3fnuz`, `float8_e5m2`, `float8_e5m2fnuz` and `float8_e8m0fnu`.
    pub dtype: String,
    /// The length of each dimension of the whole array.
    pub shape: Vec<u64>,
    /// How the value's elements lie. Shapes and offsets mean the same in both orders.
    pub order: Order,
    /// Whether Python committed it as a tensor.
    pub is_tensor: bool,
    /// Which elements the value holds.
    pub part: Part,
}

/// Which index changes from one element to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// The last, as in C.
    #[default]
    RowMajor,
    /// The first, as in Fortran.
    ColumnMajor,
}

/// Some of an array's elements. All but `Whole` are pieces, and may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// All of an array that belongs to one rank.
    #[default]
    Whole,
    /// A range in each dimension.
    Box {
        /// Its first index in each dimension, from 0.
        offset: Vec<u64>,
        /// Its length in each dimension.
        shape: Vec<u64>,
    },
    /// A range of the elements, counted in the array's order.
    Flat {
        /// The number of its first element, from 0.
        start: u64,
        /// How many elements it has.
        len: u64,
    },
}

impl ArrayType {
    /// A whole array in row-major order.
    pub fn new(dtype: impl Into<String>, shape: impl Into<Vec<u64>>) -> Self {
        Self {
            dtype: dtype.into(),
            shape: shape.into(),
            order: Order::RowMajor,
            is_tensor: false,
            part: Part::Whole,
        }
    }

    /// The length in bytes of a value of this type.
    ///
    /// # Errors
    /// `Invalid` for an unknown `dtype`, too large a shape, or a part that is not in the array.
    pub fn size(&self) -> Result<u64> {
        let element = self.element_size()?;
        let whole = &self.shape;
        if whole.len() > MAX_DIMENSIONS {
            return Err(invalid(format!("an array has at most {MAX_DIMENSIONS} dimensions")));
        }
        if !is_addressable(element, whole) {
            return Err(invalid(format!("the shape {whole:?} is too large")));
        }
        let total = whole.iter().product();
        let count = match &self.part {
            Part::Whole => total,
            Part::Box { offset, shape } => {
                check_box(whole, offset, shape)?;
                shape.iter().product()
            }
            &Part::Flat { start, len } if ends_within(start, len, total) => len,
            Part::Flat { start, len } => {
                return Err(invalid(format!(
                    "{len} elements from {start} on end outside an array of the shape {whole:?}"
                )));
            }
        };
        Ok(count * element)
    }

    pub(crate) fn element_size(&self) -> Result<u64> {
        let dtype = &self.dtype;
        numpy_size(dtype).or_else(|| named_size(dtype)).ok_or_else(|| {
            invalid(format!(
                "{dtype:?} is not an element type: use a NumPy type string such as <f8"
            ))
        })
    }

    pub(crate) fn check_size(&self, len: u64) -> Result<()> {
        let size = self.size()?;
        if size != len {
            return Err(invalid(format!("{self} takes {size} bytes, not {len}")));
        }
        Ok(())
    }

    /// The oldest kind that can describe it, so that as many releases as possible read it.
    pub(super) fn kind(&self) -> u8 {
        if self.part != Part::Whole {
            return PIECE;
        }
        let has_numpy_type = named_size(&self.dtype).is_none();
        if has_numpy_type && self.order == Order::RowMajor && !self.is_tensor {
            ARRAY
        } else {
            ND_ARRAY
        }
    }
}

fn check_box(whole: &[u64], offset: &[u64], shape: &[u64]) -> Result<()> {
    if whole.len() > MAX_BOX_DIMENSIONS {
        return Err(invalid(format!("a piece has at most {MAX_BOX_DIMENSIONS} dimensions")));
    }
    let has_all_dimensions = offset.len() == whole.len() && shape.len() == whole.len();
    let fits = |axis: usize| ends_within(offset[axis], shape[axis], whole[axis]);
    if has_all_dimensions && (0..whole.len()).all(fits) {
        return Ok(());
    }
    Err(invalid(format!(
        "a piece of the shape {shape:?} at the offset {offset:?} is not inside an array of the \
         shape {whole:?}"
    )))
}

fn ends_within(start: u64, len: u64, limit: u64) -> bool {
    start.checked_add(len).is_some_and(|end| end <= limit)
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// Such as `<f8[3, 4]`, `<f8[0:2, 0:4] of [3, 4]` or `<f8[0:6] of flat [3, 4]`.
impl fmt::Display for ArrayType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let range = |(start, len): (&u64, &u64)| format!("{start}:{}", start.saturating_add(*len));
        f.write_str(&self.dtype)?;
        match &self.part {
            Part::Whole => {}
            Part::Box { offset, shape } => {
                let ranges: Vec<_> = offset.iter().zip(shape).map(range).collect();
                write!(f, "[{}] of ", ranges.join(", "))?;
            }
            Part::Flat { start, len } => write!(f, "[{}] of flat ", range((start, len)))?,
        }
        write!(f, "{:?}", self.shape)?;
        if self.order == Order::ColumnMajor {
            f.write_str(" column-major")?;
        }
        Ok(())
    }
}
