//! What the native module knows of nested values. `_nested.py` takes them apart and rebuilds them.

use job::{ErrorKind, Type, Value};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;

use crate::encode::Encoded;
use crate::error::{Failure, Result};

/// How a tree's JSON begins. No plain dict does, since those are written without spaces.
const OPENING: &str = r#"{"checkpointd.nested": 1, "value": "#;
const CLOSING: &str = "}";

/// The reserved key of a rank that has committed a tree. Other ranks need not look for any.
pub const MARK_KEY: &str = "nested";

/// The JSON of a nested value, in which keys stand for its arrays.
#[pyclass(frozen, name = "_Tree", module = "checkpointd._native")]
pub struct Tree {
    #[pyo3(get)]
    text: String,
}

#[pymethods]
impl Tree {
    #[new]
    fn new(text: String) -> Self {
        Self { text }
    }
}

impl Tree {
    pub fn in_json(json: &[u8]) -> Option<Self> {
        let inner = json.strip_prefix(OPENING.as_bytes())?.strip_suffix(CLOSING.as_bytes())?;
        Some(Self { text: str::from_utf8(inner).ok()?.into() })
    }

    pub fn in_value(value: Value) -> Option<Self> {
        if is_tree(value) { Self::in_json(value.bytes()) } else { None }
    }

    pub fn to_json(&self) -> Vec<u8> {
        [OPENING, &self.text, CLOSING].concat().into_bytes()
    }
}

pub fn is_tree(value: Value) -> bool {
    value.bytes().starts_with(OPENING.as_bytes()) && matches!(value.value_type(), Ok(Type::Json))
}

/// Whether a value that failed to be encoded so may yet be kept as a tree or a tensor.
pub fn may_be_nested(failure: &Failure) -> bool {
    matches!(failure, Failure::Job(error) if matches!(error.kind(), ErrorKind::Type | ErrorKind::Invalid))
}

/// Raises unless the native module keeps the value by itself.
#[pyfunction(name = "_check")]
pub fn check(value: &Bound<PyAny>) -> Result<()> {
    Encoded::of(value).map(drop)
}

#[pyfunction(name = "_is_plain")]
pub fn is_plain(value: &Bound<PyAny>) -> Result<bool> {
    match Encoded::of(value) {
        Ok(_) => Ok(true),
        Err(failure) if may_be_nested(&failure) => Ok(false),
        Err(failure) => Err(failure),
    }
}

/// Calls a function of `_values.py`.
#[cold]
pub fn call<'py>(
    py: Python<'py>,
    function: &str,
    arguments: impl PyCallArgs<'py>,
) -> Result<Bound<'py, PyAny>> {
    Ok(py.import("checkpointd._values")?.call_method1(function, arguments)?)
}

/// What `get` returns for an object that was read from a key of `source`.
#[inline]
pub fn resolve<'py>(
    source: &Bound<'py, PyAny>,
    key: &str,
    found: Option<Bound<'py, PyAny>>,
    default: Option<Bound<'py, PyAny>>,
) -> Result<Option<Bound<'py, PyAny>>> {
    match found {
        Some(found) if found.is_exact_instance_of::<Tree>() => {
            call(source.py(), "get", (source, key, default)).map(Some)
        }
        found => Ok(found.or(default)),
    }
}
