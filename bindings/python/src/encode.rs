//! Python objects as values. Classes must match exactly: a subclass would come back as its base.

use job::{ErrorKind, Type};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMemoryView, PyString};

use crate::array::{BorrowedArray, Elements, NumPy};
use crate::error::{Failure, Result, class_of};
use crate::json;
use crate::limits::LARGE;
use crate::nested::Tree;
use crate::piece::Piece;
use crate::refusal::utf8;

/// A value's type, and whatever keeps its bytes alive.
pub struct Encoded<'py> {
    value_type: Type,
    owner: Owner<'py>,
}

enum Owner<'py> {
    Word([u8; 8]),
    Bytes(Bound<'py, PyBytes>),
    Text(Bound<'py, PyString>),
    Json(Vec<u8>),
    Array(Box<BorrowedArray<'py>>),
}

/// The bytes of an [`Encoded`], which can be read without the GIL.
#[derive(Clone, Copy)]
pub enum Data<'a> {
    /// Bytes that no thread can change.
    Fixed(&'a [u8]),
    Array(&'a Elements),
}

impl<'a> Data<'a> {
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Fixed(bytes) => bytes.len(),
            Self::Array(elements) => elements.size(),
        }
    }

    /// The elements of an array that is copied only under the GIL, so that no Python code can write
    /// to it meanwhile.
    #[inline]
    pub fn small_array(self) -> Option<&'a Elements> {
        match self {
            Self::Array(elements) if elements.size() < LARGE => Some(elements),
            _ => None,
        }
    }

    /// Lends the bytes in one piece, which takes a copy if they are strided.
    pub fn with_bytes<R>(self, take: impl FnOnce(&[u8]) -> R) -> job::Result<R> {
        match self {
            Self::Fixed(bytes) => Ok(take(bytes)),
            Self::Array(elements) => match elements.contiguous() {
                Some(bytes) => Ok(take(bytes)),
                None => Ok(take(&elements.to_vec()?)),
            },
        }
    }
}

impl<'py> Encoded<'py> {
    #[inline(always)]
    pub fn of(value: &Bound<'py, PyAny>) -> Result<Self> {
        let (value_type, owner) = if let Ok(bytes) = value.cast_exact::<PyBytes>() {
            (Type::Bytes, Owner::Bytes(bytes.clone()))
        } else if let Ok(number) = value.cast_exact::<PyInt>() {
            let word = number.extract().map(|small: i64| Owner::Word(small.to_le_bytes()));
            let owner = word.or_else(|_| wide_integer(number).map(Owner::Bytes))?;
            (Type::Integer, owner)
        } else if let Ok(number) = value.cast_exact::<PyFloat>() {
            (Type::Float, Owner::Word(number.value().to_le_bytes()))
        } else if let Ok(text) = value.cast_exact::<PyString>() {
            utf8(text)?;
            (Type::Text, Owner::Text(text.clone()))
        } else {
            return Self::of_compound(value);
        };
        Ok(Self { value_type, owner })
    }

    fn of_compound(value: &Bound<'py, PyAny>) -> Result<Self> {
        let is_json =
            value.is_exact_instance_of::<PyList>() || value.is_exact_instance_of::<PyDict>();
        if !is_json
            && let Some(numpy) = NumPy::if_imported(value.py())?
            && let Some((value_type, lent)) = numpy.lend(value)?
        {
            return Ok(Self { value_type, owner: Owner::Array(Box::new(lent)) });
        }
        if let Ok(tree) = value.cast_exact::<Tree>() {
            return Ok(Self { value_type: Type::Json, owner: Owner::Json(tree.get().to_json()) });
        }
        if let Ok(piece) = value.cast_exact::<Piece>() {
            let (value_type, lent) = piece.get().lend(value.py())?;
            return Ok(Self { value_type, owner: Owner::Array(Box::new(lent)) });
        }
        Ok(Self { value_type: Type::Json, owner: Owner::Json(json::encode(value)?) })
    }

    /// The bytes of a patch: an array's in row-major order, or any buffer's.
    pub fn of_patch(data: &Bound<'py, PyAny>) -> Result<Self> {
        if data.is_exact_instance_of::<PyBytes>() {
            return Self::of(data);
        }
        if let Some(numpy) = NumPy::if_imported(data.py())?
            && (numpy.is_array(data)? || numpy.is_scalar(data)?)
        {
            return Self::of(data);
        }
        let buffer = PyMemoryView::from(data).map_err(|_| {
            let message = format!("a patch takes bytes or an array, not {}", class_of(data));
            Failure::new(ErrorKind::Type, message)
        })?;
        Self::of(&buffer.call_method0("tobytes")?)
    }

    pub fn value_type(&self) -> &Type {
        &self.value_type
    }

    #[inline(always)]
    pub fn data(&self) -> Data<'_> {
        Data::Fixed(match &self.owner {
            Owner::Word(word) => word,
            Owner::Bytes(bytes) => bytes.as_bytes(),
            Owner::Text(text) => text.to_str().expect("checked, and cached since").as_bytes(),
            Owner::Json(text) => text,
            Owner::Array(lent) => return Data::Array(&lent.elements),
        })
    }
}

#[cold]
fn wide_integer<'py>(number: &Bound<'py, PyInt>) -> PyResult<Bound<'py, PyBytes>> {
    let len = number.call_method0("bit_length")?.extract::<usize>()? / 8 + 1;
    let signed = [("signed", true)].into_py_dict(number.py())?;
    Ok(number.call_method("to_bytes", (len, "little"), Some(&signed))?.cast_into()?)
}
