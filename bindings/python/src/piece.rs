//! Pieces of global arrays.

use job::{ArrayType, ErrorKind, Part, Type};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::array::{BorrowedArray, NumPy};
use crate::error::{Failure, Result, class_of};

/// An `array` that lies at `offset` in a global array of this `shape`.
///
/// If `offset` is one number, `array` has one dimension, and holds the global array's elements from
/// that one on, in row-major order.
#[pyclass(frozen, module = "checkpointd")]
pub struct Piece {
    #[pyo3(get)]
    pub array: Py<PyAny>,
    shape: Vec<u64>,
    offset: Offset,
}

#[derive(FromPyObject)]
enum Offset {
    Box(Vec<u64>),
    Flat(u64),
}

#[pymethods]
impl Piece {
    #[new]
    fn new(array: Py<PyAny>, shape: &Bound<PyAny>, offset: &Bound<PyAny>) -> Result<Self> {
        match (shape.extract(), offset.extract()) {
            (Ok(shape), Ok(offset)) => Ok(Self { array, shape, offset }),
            _ => {
                let message = format!(
                    "a piece's shape and offset are tuples of integers from 0 on, not {shape:?} and \
                     {offset:?}"
                );
                Err(Failure::new(ErrorKind::Invalid, message))
            }
        }
    }

    #[getter]
    fn shape<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, &self.shape)
    }

    #[getter]
    fn offset<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        Ok(match &self.offset {
            Offset::Box(offset) => PyTuple::new(py, offset)?.into_any(),
            Offset::Flat(start) => start.into_pyobject(py)?.into_any(),
        })
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        let array = self.array.bind(py);
        Ok(format!("Piece({array:?}, shape={}, offset={})", self.shape(py)?, self.offset(py)?))
    }
}

impl Piece {
    /// The piece's type, given that of its array alone.
    pub fn place(&self, mut array: ArrayType) -> Result<ArrayType> {
        let own_shape = std::mem::replace(&mut array.shape, self.shape.clone());
        array.part = match (&self.offset, &own_shape[..]) {
            (Offset::Box(offset), _) => Part::Box { offset: offset.clone(), shape: own_shape },
            (&Offset::Flat(start), &[len]) => Part::Flat { start, len },
            (Offset::Flat(_), _) => {
                let message = format!(
                    "the piece has the shape {own_shape:?}, so its offset must be a tuple with a \
                     number for each dimension"
                );
                return Err(Failure::new(ErrorKind::Invalid, message));
            }
        };
        Ok(array)
    }

    pub fn lend<'py>(&self, py: Python<'py>) -> Result<(Type, BorrowedArray<'py>)> {
        let (array, lent) = lend_array(self.array.bind(py))?;
        Ok((self.place(array)?.into(), lent))
    }
}

/// Refuses all but a plain NumPy array.
pub fn lend_array<'py>(value: &Bound<'py, PyAny>) -> Result<(ArrayType, BorrowedArray<'py>)> {
    if let Some(numpy) = NumPy::if_imported(value.py())?
        && numpy.is_array(value)?
        && let Some((Type::Array { dtype, shape }, lent)) = numpy.lend(value)?
    {
        return Ok((ArrayType::new(dtype, shape), lent));
    }
    let message = format!("a plain NumPy array is needed here, not {}", class_of(value));
    Err(Failure::new(ErrorKind::Type, message))
}

/// The shape of the elements that a value of this type holds.
pub fn own_shape(array: &ArrayType) -> &[u64] {
    match &array.part {
        Part::Box { shape, .. } => shape,
        Part::Flat { len, .. } => std::slice::from_ref(len),
        _ => &array.shape,
    }
}

/// The elements of a value as what was committed: a [`Piece`], or else just the array.
pub fn wrap<'py>(elements: Bound<'py, PyAny>, array: &ArrayType) -> Result<Bound<'py, PyAny>> {
    let offset = match &array.part {
        Part::Box { offset, .. } => Offset::Box(offset.clone()),
        Part::Flat { start, .. } => Offset::Flat(*start),
        _ => return Ok(elements),
    };
    let py = elements.py();
    let piece = Piece { array: elements.unbind(), shape: array.shape.clone(), offset };
    Ok(Bound::new(py, piece)?.into_any())
}
