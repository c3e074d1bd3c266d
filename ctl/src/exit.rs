//! Exit codes, and how an error reaches the user.

use std::io::{self, Write};
use std::process::ExitCode;

use job::ErrorKind;

use crate::show;

pub const HELP: &str = "Exit codes: 0 success, 1 failure, 2 bad arguments, 3 no such job, checkpoint or key, \
                        4 no daemon, 5 damage or a failed check.";

/// An error that ends with the exit code of its kind.
pub fn error(kind: ErrorKind, message: impl Into<String>) -> anyhow::Error {
    job::Error::new(kind, message).into()
}

pub fn report(error: &anyhow::Error) -> ExitCode {
    // Our reader has all that it wants, as with `| head`.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {}", show::printable_lines(&format!("{error:#}")));
    ExitCode::from(match error.downcast_ref::<job::Error>().map(job::Error::kind) {
        Some(ErrorKind::Invalid | ErrorKind::NotInJob) => 2,
        Some(ErrorKind::NotFound) => 3,
        Some(ErrorKind::NoDaemon) => 4,
        Some(ErrorKind::Damaged) => 5,
        _ => 1,
    })
}
