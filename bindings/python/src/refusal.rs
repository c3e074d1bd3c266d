//! Why a value cannot be committed, and what can.

use job::ErrorKind;
use pyo3::prelude::*;
use pyo3::types::{
    PyByteArray, PyBytes, PyDict, PyFrozenSet, PyMemoryView, PySet, PyString, PyTuple,
};

use crate::array::NumPy;
use crate::error::{Failure, Result, class_of};

/// The text, which is refused unless it can be UTF-8.
#[inline]
pub fn utf8<'a>(text: &'a Bound<PyString>) -> Result<&'a str> {
    text.to_str().map_err(|_| {
        let message =
            "the text has a lone surrogate, so it is not UTF-8: commit os.fsencode() of it";
        Failure::new(ErrorKind::Invalid, message)
    })
}

/// For a value of a type that is not kept, perhaps `nested` in a list or a dict.
#[cold]
pub fn refusal(value: &Bound<PyAny>, nested: bool) -> Failure {
    let numpy = NumPy::if_imported(value.py()).ok().flatten();
    let is_array = numpy.is_some_and(|numpy| numpy.is_array(value).unwrap_or(false));
    let is_buffer = value.is_instance_of::<PyByteArray>() || value.is_instance_of::<PyMemoryView>();
    let advice = if numpy.is_some_and(|numpy| numpy.is_scalar(value).unwrap_or(false)) {
        "commit value.item()"
    } else if nested && (is_array || is_buffer || value.is_instance_of::<PyBytes>()) {
        "a shared key holds lists and dicts as JSON, so give it a key of its own"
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
        "nothing is pickled, so turn it into bytes, str, int, float, bool, None, a list, a dict, \
         a NumPy array or a tensor"
    };
    let class = class_of(value);
    Failure::new(
        ErrorKind::Type,
        format!("the type {class} would not come back as it is: {advice}"),
    )
}
