//! Python objects as values. Classes must match exactly: a subclass would come back as its base.

use job::{ErrorKind, Type};
use pyo3::prelude::*;
use pyo3::types::{
    IntoPyDict, PyByteArray, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PyMemoryView,
    PySet, PyString, PyTuple,
};

use crate::array::{Elements, Lent, NumPy};
use crate::error::{Failure, Result, class_of};
use crate::json;

/// A value's type, and whatever keeps its bytes alive.
pub struct Encoded<'py> {
    value_type: Type,
    keeper: Keeper<'py>,
}

enum Keeper<'py> {
    Word([u8; 8]),
    Bytes(Bound<'py, PyBytes>),
    Text(Bound<'py, PyString>),
    Json(Vec<u8>),
    Array(Box<Lent<'py>>),
}

/// The bytes of an [`Encoded`], which can be read without the GIL.
#[derive(Clone, Copy)]
pub enum Data<'a> {
    Contiguous(&'a [u8]),
    Strided(&'a Elements),
}

impl Data<'_> {
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Contiguous(bytes) => bytes.len(),
            Self::Strided(elements) => elements.size(),
        }
    }

    /// Lends the bytes in one piece, which takes a copy if they are strided.
    pub fn with_bytes<R>(self, take: impl FnOnce(&[u8]) -> R) -> job::Result<R> {
        match self {
            Self::Contiguous(bytes) => Ok(take(bytes)),
            Self::Strided(elements) => {
                let (mut bytes, size) = (Vec::new(), elements.size());
                bytes.try_reserve_exact(size).map_err(|_| {
                    job::Error::new(ErrorKind::Full, format!("there is no memory for {size} bytes"))
                })?;
                bytes.resize(size, 0);
                elements.gather(&mut bytes);
                Ok(take(&bytes))
            }
        }
    }
}

impl<'py> Encoded<'py> {
    #[inline(always)]
    pub fn of(value: &Bound<'py, PyAny>) -> Result<Self> {
        let (value_type, keeper) = if let Ok(bytes) = value.cast_exact::<PyBytes>() {
            (Type::Bytes, Keeper::Bytes(bytes.clone()))
        } else if let Ok(number) = value.cast_exact::<PyInt>() {
            let word = number.extract().map(|small: i64| Keeper::Word(small.to_le_bytes()));
            (Type::Integer, word.or_else(|_| wide_integer(number).map(Keeper::Bytes))?)
        } else if let Ok(number) = value.cast_exact::<PyFloat>() {
            (Type::Float, Keeper::Word(number.value().to_le_bytes()))
        } else if let Ok(text) = value.cast_exact::<PyString>() {
            utf8(text)?;
            (Type::Text, Keeper::Text(text.clone()))
        } else {
            return Self::of_compound(value);
        };
        Ok(Self { value_type, keeper })
    }

    fn of_compound(value: &Bound<'py, PyAny>) -> Result<Self> {
        let is_json =
            value.is_exact_instance_of::<PyList>() || value.is_exact_instance_of::<PyDict>();
        if !is_json
            && let Some(numpy) = NumPy::if_imported(value.py())?
            && let Some((value_type, lent)) = numpy.lend(value)?
        {
            return Ok(Self { value_type, keeper: Keeper::Array(Box::new(lent)) });
        }
        Ok(Self { value_type: Type::Json, keeper: Keeper::Json(json::encode(value)?) })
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
        Data::Contiguous(match &self.keeper {
            Keeper::Word(word) => word,
            Keeper::Bytes(bytes) => bytes.as_bytes(),
            Keeper::Text(text) => text.to_str().expect("checked, and cached since").as_bytes(),
            Keeper::Json(text) => text,
            Keeper::Array(lent) => match lent.elements.contiguous() {
                Some(bytes) => bytes,
                None => return Data::Strided(&lent.elements),
            },
        })
    }
}

#[cold]
fn wide_integer<'py>(number: &Bound<'py, PyInt>) -> PyResult<Bound<'py, PyBytes>> {
    let len = number.call_method0("bit_length")?.extract::<usize>()? / 8 + 1;
    let signed = [("signed", true)].into_py_dict(number.py())?;
    Ok(number.call_method("to_bytes", (len, "little"), Some(&signed))?.cast_into()?)
}

#[inline]
pub fn utf8<'a>(text: &'a Bound<PyString>) -> Result<&'a str> {
    text.to_str().map_err(|_| {
        let message =
            "the text has a lone surrogate, so it is not UTF-8: commit os.fsencode() of it";
        Failure::new(ErrorKind::Invalid, message)
    })
}

/// Why a value, perhaps `nested` in a list or a dict, cannot be committed, and what can.
#[cold]
pub fn refusal(value: &Bound<PyAny>, nested: bool) -> Failure {
    let numpy = NumPy::if_imported(value.py()).ok().flatten();
    let is_array = numpy.is_some_and(|numpy| numpy.is_array(value).unwrap_or(false));
    let is_buffer = value.is_instance_of::<PyByteArray>() || value.is_instance_of::<PyMemoryView>();
    let advice = if numpy.is_some_and(|numpy| numpy.is_scalar(value).unwrap_or(false)) {
        "commit value.item()"
    } else if nested && (is_array || is_buffer || value.is_instance_of::<PyBytes>()) {
        "lists and dicts are kept as JSON, so give it a key of its own"
    } else if is_array {
        "commit numpy.asarray(value)"
    } else if is_buffer {
        "commit bytes(value)"
    } else if value.is_instance_of::<PyDict>() {
        "commit dict(value)"
    } else if value.is_instance_of::<PyTuple>()
        || value.is_instance_of::<PySet>()
        || value.is_instance_of::<PyFrozenSet>()
    {
        "commit list(value)"
    } else {
        "nothing is pickled, so turn it into bytes, str, int, float, bool, None, a list, a dict or \
         a NumPy array"
    };
    let class = class_of(value);
    Failure::new(
        ErrorKind::Type,
        format!("the type {class} would not come back as it is: {advice}"),
    )
}
