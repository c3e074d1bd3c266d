//! The native part of the Python module `checkpointd`.

mod array;
mod change;
mod cut;
mod decode;
mod encode;
mod error;
mod global;
mod json;
mod limits;
mod piece;
mod refusal;
mod worker;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::cut::{Cut, Job, State, open};
    #[pymodule_export]
    use crate::piece::Piece;
    #[pymodule_export]
    use crate::worker::{Worker, attach};

    #[pymodule_export]
    #[allow(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");

    /// PyO3 would make this class on first use, under a lock that a fork could leave taken.
    #[pymodule_init]
    fn init(module: &pyo3::Bound<pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        module.py().get_type::<crate::cut::ViewBase>();
        Ok(())
    }
}
