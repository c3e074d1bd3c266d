//! The native part of the Python module `checkpointd`.

mod array;
mod attach;
mod bulk;
mod change;
mod cut;
mod decode;
mod encode;
mod error;
mod global;
mod handle;
mod json;
mod limits;
mod nested;
mod piece;
mod refusal;
mod replicas;
mod request;
mod span;
mod worker;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::attach::{attach, exit_with_failure};
    #[pymodule_export]
    use crate::cut::{Cut, Job, State, open};
    #[pymodule_export]
    use crate::nested::{Tree, check, is_plain};
    #[pymodule_export]
    use crate::piece::Piece;
    #[pymodule_export]
    use crate::span::{check_part, prefer_huge_pages, sample};
    #[pymodule_export]
    use crate::worker::Worker;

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
