//! The native part of the Python module `checkpointd`.

mod array;
mod cut;
mod decode;
mod encode;
mod error;
mod json;
mod worker;

use pyo3::prelude::*;

/// From this many bytes on, a copy releases the GIL and an array from a cut is a view.
const LARGE: usize = 64 << 10;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::cut::{Cut, Job, State, open};
    #[pymodule_export]
    use crate::worker::{Worker, attach};

    #[pymodule_export]
    #[allow(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
