//! JSON text, for exactly the objects that `json.loads` gives back unchanged.

use job::ErrorKind;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyString};

use crate::error::{Failure, Result, class_of};
use crate::refusal::{refusal, utf8};

/// Readers in Rust stop at 128 levels.
const MAX_DEPTH: usize = 100;

pub fn encode(value: &Bound<PyAny>) -> Result<Vec<u8>> {
    let mut encoder = Encoder { text: Vec::new(), path: Vec::new() };
    match encoder.write(value) {
        Ok(()) => Ok(encoder.text),
        Err(Failure::Job(error)) if (1..=MAX_DEPTH).contains(&encoder.path.len()) => {
            let path: String = encoder.path.iter().map(PathPart::to_text).collect();
            Err(Failure::new(error.kind(), format!("at {path}: {error}")))
        }
        Err(failure) => Err(failure),
    }
}

enum PathPart<'py> {
    Index(usize),
    Key(Bound<'py, PyString>),
}

impl PathPart<'_> {
    fn to_text(&self) -> String {
        match self {
            Self::Index(index) => format!("[{index}]"),
            Self::Key(key) => format!("[{key:?}]"),
        }
    }
}

struct Encoder<'py> {
    text: Vec<u8>,
    /// The way to the value being written, which stays after a failure.
    path: Vec<PathPart<'py>>,
}

impl<'py> Encoder<'py> {
    fn write(&mut self, value: &Bound<'py, PyAny>) -> Result<()> {
        if value.is_none() {
            self.text.extend(b"null");
        } else if let Ok(truth) = value.cast_exact::<PyBool>() {
            self.scalar(|text| serde_json::to_writer(text, &truth.is_true()));
        } else if value.is_exact_instance_of::<PyInt>() {
            match value.extract::<i64>() {
                Ok(number) => self.scalar(|text| serde_json::to_writer(text, &number)),
                Err(_) => self.text.extend(value.str()?.to_str()?.as_bytes()),
            }
        } else if let Ok(number) = value.cast_exact::<PyFloat>() {
            if !number.value().is_finite() {
                let message = format!(
                    "lists and dicts are kept as JSON, which has no {number}: give the number a key \
                     of its own, or use an array"
                );
                return Err(Failure::new(ErrorKind::Invalid, message));
            }
            self.scalar(|text| serde_json::to_writer(text, &number.value()));
        } else if let Ok(string) = value.cast_exact::<PyString>() {
            self.string(string)?;
        } else if let Ok(list) = value.cast_exact::<PyList>() {
            self.list(list)?;
        } else if let Ok(dict) = value.cast_exact::<PyDict>() {
            self.dict(dict)?;
        } else {
            return Err(refusal(value, !self.path.is_empty()));
        }
        Ok(())
    }

    fn scalar(&mut self, write: impl FnOnce(&mut Vec<u8>) -> serde_json::Result<()>) {
        write(&mut self.text).expect("writing to memory cannot fail");
    }

    fn string(&mut self, string: &Bound<PyString>) -> Result<()> {
        let string = utf8(string)?;
        self.scalar(|text| serde_json::to_writer(text, string));
        Ok(())
    }

    fn list(&mut self, list: &Bound<'py, PyList>) -> Result<()> {
        self.text.push(b'[');
        for (index, item) in list.iter().enumerate() {
            if index > 0 {
                self.text.push(b',');
            }
            self.descend(PathPart::Index(index), &item)?;
        }
        self.text.push(b']');
        Ok(())
    }

    fn dict(&mut self, dict: &Bound<'py, PyDict>) -> Result<()> {
        self.text.push(b'{');
        for (index, (key, item)) in dict.iter().enumerate() {
            let Ok(key) = key.cast_exact::<PyString>() else {
                let class = class_of(&key);
                let message = format!(
                    "a dict is kept as JSON, whose keys are str, not {class}: use a list of [key, \
                     value] pairs"
                );
                return Err(Failure::new(ErrorKind::Type, message));
            };
            if index > 0 {
                self.text.push(b',');
            }
            self.string(key)?;
            self.text.push(b':');
            self.descend(PathPart::Key(key.clone()), &item)?;
        }
        self.text.push(b'}');
        Ok(())
    }

    fn descend(&mut self, part: PathPart<'py>, item: &Bound<'py, PyAny>) -> Result<()> {
        self.path.push(part);
        if self.path.len() > MAX_DEPTH {
            let message = format!("the value contains itself, or has over {MAX_DEPTH} levels");
            return Err(Failure::new(ErrorKind::Invalid, message));
        }
        self.write(item)?;
        self.path.pop();
        Ok(())
    }
}
