//! Becoming a worker. `_attach.py` has the public function.

use std::ffi::OsString;
use std::path::PathBuf;

use job::Attach;
use pyo3::prelude::*;

use crate::error::Result;
use crate::worker::Worker;

#[pyfunction(name = "_attach")]
pub fn attach(
    py: Python,
    directory: Option<PathBuf>,
    placement: Option<(usize, usize)>,
    settings: Vec<(String, String)>,
    daemon_command: Option<Vec<OsString>>,
) -> Result<Worker> {
    let may_wait = directory.is_some() || std::env::var_os("CHECKPOINTD_RANK").is_none();
    let mut interruption = None;
    let mut attach = Attach::new(directory);
    if let Some((rank, workers)) = placement {
        attach = attach.rank(rank, workers);
    }
    for (name, value) in settings {
        attach = attach.setting(&name, value);
    }
    if let Some(words) = daemon_command {
        attach = attach.daemon_command(words);
    }
    let attached = if may_wait {
        let attach = attach.interrupted_by(|| {
            interruption = Python::attach(|py| py.check_signals()).err();
            interruption.is_some()
        });
        py.detach(|| attach.attach())
    } else {
        // This takes locks that a child needs too. Under the GIL, no thread forks meanwhile.
        attach.attach()
    };
    if let Some(exception) = interruption {
        return Err(exception.into());
    }
    Worker::new(attached?)
}

/// Has the process exit with 1 once the interpreter has shut down.
#[pyfunction(name = "_exit_with_failure")]
pub fn exit_with_failure() {
    extern "C" fn exit() {
        std::process::exit(1);
    }
    // SAFETY: the function calls no Python, and an extension module is never unloaded.
    unsafe { pyo3::ffi::Py_AtExit(Some(exit)) };
}
