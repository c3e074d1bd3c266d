//! Exit codes, and how an error reaches the user.

use std::fmt;
use std::io::{self, Write};

use job::ErrorKind;

use crate::show::{self, Tone};

pub const HELP: &str = "Exit codes: 0 success, 1 failure, 2 bad arguments, 3 no such job, checkpoint or key, \
                        4 no daemon, 5 damage or a failed check.";

pub const FAILED_CHECK: u8 = 5;

/// Ends the program with this exit code, and no message.
#[derive(Debug)]
pub struct Code(pub u8);

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "exit code {}", self.0)
    }
}

impl std::error::Error for Code {}

pub fn kind(error: &anyhow::Error) -> Option<ErrorKind> {
    error.downcast_ref().map(job::Error::kind)
}

/// An error that ends with the exit code of its kind.
pub fn error(kind: ErrorKind, message: impl Into<String>) -> anyhow::Error {
    job::Error::new(kind, message).into()
}

pub fn report(error: &anyhow::Error) -> u8 {
    if let Some(&Code(code)) = error.downcast_ref() {
        return code;
    }
    // Our reader has all that it wants, as with `| head`.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
    {
        return 0;
    }
    let prefix = Tone::Bad.paint_for(&io::stderr(), "error:");
    let _ = writeln!(
        io::stderr(),
        "{prefix} {}",
        show::printable_lines(&cli_help::describe_error(error))
    );
    match kind(error) {
        Some(ErrorKind::Invalid | ErrorKind::NotInJob) => 2,
        Some(ErrorKind::NotFound) => 3,
        Some(ErrorKind::NoDaemon) => 4,
        Some(ErrorKind::Damaged) => FAILED_CHECK,
        _ => 1,
    }
}
