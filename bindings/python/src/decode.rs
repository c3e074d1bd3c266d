//! Values as Python objects.

use std::ptr;

use job::{ArrayType, ErrorKind, Order, ToValue, Trusted, Type, Value};
use pyo3::exceptions::PyValueError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyFloat, PyInt, PyString, PyTuple};

use crate::array::{NumPy, SCALAR_MARK};
use crate::error::{Failure, Result};
use crate::limits::LARGE;
use crate::nested::{self, Tree};
use crate::piece;

/// A value's type, checked against its size.
pub fn type_of(value: Value) -> job::Result<Type> {
    let value_type = value.value_type()?;
    match Trusted(&value_type, value.bytes()).with_value(|_| ()) {
        Ok(()) => Ok(value_type),
        Err(error) => Err(job::Error::new(ErrorKind::Damaged, error.to_string())),
    }
}

/// The caller's own copy of a value whose type came from [`type_of`].
pub fn copy<'py>(py: Python<'py>, value_type: &Type, bytes: &[u8]) -> Result<Bound<'py, PyAny>> {
    let damaged = |cause: &dyn std::fmt::Display| {
        Failure::new(ErrorKind::Damaged, format!("the value is not valid {value_type}: {cause}"))
    };
    let text = || str::from_utf8(bytes).map_err(|cause| damaged(&cause));
    if *value_type == Type::Json
        && let Some(tree) = Tree::in_json(bytes)
    {
        return Ok(Bound::new(py, tree)?.into_any());
    }
    Ok(match (value_type, bytes.try_into()) {
        (Type::Integer, Ok(word)) => PyInt::new(py, i64::from_le_bytes(word)).into_any(),
        (Type::Integer, _) => {
            let signed = [("signed", true)].into_py_dict(py)?;
            py.get_type::<PyInt>().call_method("from_bytes", (bytes, "little"), Some(&signed))?
        }
        (Type::Float, Ok(word)) => PyFloat::new(py, f64::from_le_bytes(word)).into_any(),
        (Type::Text, _) => PyString::new(py, text()?).into_any(),
        (Type::Json, _) => match py.import("json")?.call_method1("loads", (text()?,)) {
            Err(cause) if cause.is_instance_of::<PyValueError>(py) => {
                Err(damaged(cause.value(py)))?
            }
            parsed => parsed?,
        },
        (Type::Bytes | Type::Array { .. } | Type::NdArray(_), _) => {
            let (object, mut contents) = allocate(py, value_type, bytes.len())?;
            if bytes.len() < LARGE {
                contents.fill(bytes)
            } else {
                py.detach(|| contents.fill(bytes))
            }
            match value_type {
                Type::Array { dtype, .. } if dtype.starts_with(SCALAR_MARK) => {
                    object.get_item(())?
                }
                Type::NdArray(array) => piece::wrap(object, array)?,
                _ => object,
            }
        }
        _ => {
            let message = format!("only a newer release of this module reads {value_type}");
            return Err(Failure::new(ErrorKind::Format, message));
        }
    })
}

/// The contents of a new object, which nobody else has seen yet.
pub struct NewContents {
    start: *mut u8,
    size: usize,
}

// SAFETY: nothing else refers to the contents.
unsafe impl Send for NewContents {}

impl NewContents {
    /// Call this while the object is alive, and before it is used.
    pub fn fill(&mut self, bytes: &[u8]) {
        assert_eq!(bytes.len(), self.size);
        // SAFETY: the object has `size` bytes, and is newer than `bytes`.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.start, self.size) };
    }
}

/// Whether it was committed as one, or has an element type that NumPy lacks.
pub fn is_tensor(array: &ArrayType) -> bool {
    array.is_tensor || !array.dtype.starts_with(['<', '>', '|', '='])
}

fn allocate_tensor<'py>(
    py: Python<'py>,
    array: &ArrayType,
    size: usize,
) -> Result<(Bound<'py, PyAny>, NewContents)> {
    let shape = PyTuple::new(py, piece::own_shape(array))?;
    let is_transposed = array.order == Order::ColumnMajor;
    let made = nested::call(py, "new_tensor", (&array.dtype, shape, is_transposed))?;
    let (tensor, address, made_size): (_, usize, usize) = made.extract()?;
    assert_eq!(made_size, size, "torch has another size for {array}");
    let start = match size {
        0 => ptr::dangling_mut(),
        _ => ptr::with_exposed_provenance_mut(address),
    };
    Ok((tensor, NewContents { start, size }))
}

/// A new array for an array, and a new `bytes` for any other type.
pub fn allocate<'py>(
    py: Python<'py>,
    value_type: &Type,
    size: usize,
) -> Result<(Bound<'py, PyAny>, NewContents)> {
    if let Some(array) = value_type.as_array() {
        if is_tensor(&array) {
            return allocate_tensor(py, &array, size);
        }
        let numpy = NumPy::import(py)?;
        let shape = PyTuple::new(py, piece::own_shape(&array))?;
        let array = numpy.allocate(shape, &array.dtype, array.order)?;
        let elements = &numpy.elements_of(&array)?.elements;
        if elements.size() != size {
            return Err(Failure::new(ErrorKind::Type, format!("NumPy has no {value_type}")));
        }
        return Ok((array, NewContents { start: elements.data, size }));
    }
    // SAFETY: without a source, Python leaves the contents to us. PyO3 would zero them under the GIL.
    unsafe {
        let bytes = ffi::PyBytes_FromStringAndSize(ptr::null(), size as ffi::Py_ssize_t);
        let bytes = Bound::from_owned_ptr_or_err(py, bytes)?;
        let start = ffi::PyBytes_AsString(bytes.as_ptr()).cast();
        Ok((bytes, NewContents { start, size }))
    }
}

/// The value in an object from [`allocate`], once that is filled.
pub fn finish<'py>(object: Bound<'py, PyAny>, value_type: &Type) -> Result<Bound<'py, PyAny>> {
    if let Type::NdArray(array) = value_type {
        return piece::wrap(object, array);
    }
    match object.cast::<PyBytes>() {
        Ok(bytes) if *value_type != Type::Bytes => copy(object.py(), value_type, bytes.as_bytes()),
        _ => Ok(object),
    }
}
