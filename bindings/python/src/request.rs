//! The arguments of a commit.

use job::ErrorKind;
use pyo3::exceptions::PyOverflowError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyMapping, PyString};
use smallvec::SmallVec;

use crate::encode::Encoded;
use crate::error::{Failure, Result, class_of};

/// Most commits need no allocation.
pub type Few<T> = SmallVec<[T; 4]>;

/// A key, a byte offset and data.
pub type Patch<'py> = (PyBackedStr, i64, Bound<'py, PyAny>);

type Item<'py> = (Bound<'py, PyAny>, Bound<'py, PyAny>);

/// Encoding may run Python, and with it a thread that changes the dict, so its items are listed first.
#[inline(always)]
pub fn list_items<'py>(values: &Bound<'py, PyAny>, items: &mut Few<Item<'py>>) -> Result<()> {
    match values.cast_exact::<PyDict>() {
        Ok(dict) => dict.iter().for_each(|item| items.push(item)),
        Err(_) => items.extend(items_of_mapping(values)?),
    }
    Ok(())
}

#[cold]
fn items_of_mapping<'py>(values: &Bound<'py, PyAny>) -> Result<Vec<Item<'py>>> {
    let Ok(mapping) = values.cast::<PyMapping>() else {
        let message = format!("commit takes a dict of keys and values, not {}", class_of(values));
        return Err(Failure::new(ErrorKind::Type, message));
    };
    Ok(mapping.items()?.extract()?)
}

#[inline(always)]
pub fn key_of<'a>(key: &'a Bound<PyAny>) -> Result<&'a str> {
    match key.cast_exact::<PyString>().or_else(|_| key.cast()) {
        Ok(text) => Ok(text.to_str()?),
        Err(_) => {
            Err(Failure::new(ErrorKind::Type, format!("a key is a str, not {}", class_of(key))))
        }
    }
}

#[inline]
pub fn step_of(step: &Bound<PyAny>) -> Result<u64> {
    step.extract().map_err(|cause: PyErr| {
        if cause.is_instance_of::<PyOverflowError>(step.py()) {
            Failure::new(ErrorKind::Invalid, format!("the step {step} is not between 0 and 10^18"))
        } else {
            Failure::new(ErrorKind::Type, format!("a step is an int, not {}", class_of(step)))
        }
    })
}

#[inline(always)]
pub fn encode_patches<'a, 'py>(
    patches: &'a [Patch<'py>],
) -> Result<Vec<(&'a str, u64, Encoded<'py>)>> {
    let mut encoded = Vec::new();
    for (key, offset, data) in patches {
        let (offset, data) = patch_of(key, *offset, data)?;
        encoded.push((&**key, offset, data));
    }
    Ok(encoded)
}

pub fn patch_of<'py>(
    key: &str,
    offset: i64,
    data: &Bound<'py, PyAny>,
) -> Result<(u64, Encoded<'py>)> {
    let negative = |_| Failure::new(ErrorKind::Invalid, format!("the offset {offset} is negative"));
    let about_key = |failure: Failure| failure.about_key(key);
    let offset = u64::try_from(offset).map_err(negative).map_err(about_key)?;
    let data = Encoded::of_patch(data).map_err(about_key)?;
    Ok((offset, data))
}
