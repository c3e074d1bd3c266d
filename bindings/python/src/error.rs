//! The library's errors as the exceptions of `_errors.py`.

use job::ErrorKind;
use pyo3::prelude::*;

pub type Result<T> = std::result::Result<T, Failure>;

/// An exception, or an error that becomes one on its way out.
pub enum Failure {
    Job(job::Error),
    Python(Box<PyErr>),
}

impl Failure {
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::Job(job::Error::new(kind, message))
    }

    #[cold]
    pub fn about_key(self, key: &str) -> Self {
        match self {
            Self::Job(error) => Self::new(error.kind(), format!("key {key:?}: {error}")),
            other => other,
        }
    }
}

impl From<job::Error> for Failure {
    fn from(error: job::Error) -> Self {
        Self::Job(error)
    }
}

impl From<PyErr> for Failure {
    fn from(exception: PyErr) -> Self {
        Self::Python(Box::new(exception))
    }
}

impl From<Failure> for PyErr {
    #[cold]
    fn from(failure: Failure) -> Self {
        let error = match failure {
            Failure::Job(error) => error,
            Failure::Python(exception) => return *exception,
        };
        let class = match error.kind() {
            ErrorKind::NotInJob => "NotInJobError",
            ErrorKind::NotFound => "NotFoundError",
            ErrorKind::NoDaemon => "NoDaemonError",
            ErrorKind::NotOwner => "NotOwnerError",
            ErrorKind::Full => "FullError",
            ErrorKind::NoSeat => "NoSeatError",
            ErrorKind::Type => "WrongTypeError",
            ErrorKind::Invalid => "InvalidError",
            ErrorKind::Damaged => "DamagedError",
            ErrorKind::Format => "FormatError",
            ErrorKind::Io => "IoError",
            _ => "Error",
        };
        Python::attach(|py| {
            py.import("checkpointd._errors")
                .and_then(|errors| errors.call_method1(class, (error.to_string(),)))
                .map_or_else(|other| other, PyErr::from_value)
        })
    }
}

/// The name of an object's class, for messages.
pub fn class_of(object: &Bound<PyAny>) -> String {
    object.get_type().fully_qualified_name().map_or_else(|_| "?".into(), |name| name.to_string())
}
