//! Error codes and messages, and the guard that keeps a panic out of the caller.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use job::ErrorKind;

/// How a call ended. Errors are negative, and later releases may add more of them.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::enum_variant_names, reason = "C has no namespaces")]
pub enum Status {
    CheckpointdOk = 0,
    /// There is no such key or step. The result is left as it was, so it can hold a default.
    CheckpointdAbsent = 1,
    /// The timeout passed.
    CheckpointdTimeout = 2,
    /// This process was not started as a worker.
    CheckpointdErrorNotInJob = -1,
    /// There is no such job or checkpoint.
    CheckpointdErrorNotFound = -2,
    /// The job's daemon is not running, or does not answer.
    CheckpointdErrorNoDaemon = -3,
    /// The rank, or the directory, belongs to another process. A forked child gets this too.
    CheckpointdErrorNotOwner = -4,
    /// There is no room for the commit. The last one stands.
    CheckpointdErrorFull = -5,
    /// Too many cuts are held at once.
    CheckpointdErrorNoSeat = -6,
    /// A value is not of the type, or the size, asked for.
    CheckpointdErrorType = -7,
    /// An argument is malformed, or past a limit.
    CheckpointdErrorInvalid = -8,
    /// A segment or a checkpoint is damaged.
    CheckpointdErrorDamaged = -9,
    /// A newer release wrote the data.
    CheckpointdErrorFormat = -10,
    /// A file or a connection failed.
    CheckpointdErrorIo = -11,
    /// A bug in this library.
    CheckpointdErrorInternal = -12,
}

use Status::*;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Runs the body of an exported function.
#[inline(always)]
pub fn guard(body: impl FnOnce() -> job::Result<Status>) -> Status {
    // A commit that a panic cuts short is abandoned, so the handles stay usable.
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(status)) => status,
        Ok(Err(error)) => fail(status_of(error.kind()), &error.to_string()),
        Err(panic) => {
            let formatted = panic.downcast_ref::<String>().map(String::as_str);
            let cause = formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
            fail(CheckpointdErrorInternal, &format!("a bug in checkpointd: {cause}"))
        }
    }
}

#[cold]
fn fail(status: Status, message: &str) -> Status {
    let message = CString::new(message.replace('\0', "\\0")).unwrap_or_default();
    // The variable is gone while its thread exits, and `atexit` handlers may still call us.
    let _ = LAST_ERROR.try_with(|last| last.replace(message));
    status
}

fn status_of(kind: ErrorKind) -> Status {
    match kind {
        ErrorKind::NotInJob => CheckpointdErrorNotInJob,
        ErrorKind::NotFound => CheckpointdErrorNotFound,
        ErrorKind::NoDaemon => CheckpointdErrorNoDaemon,
        ErrorKind::NotOwner => CheckpointdErrorNotOwner,
        ErrorKind::Full => CheckpointdErrorFull,
        ErrorKind::NoSeat => CheckpointdErrorNoSeat,
        ErrorKind::Type => CheckpointdErrorType,
        ErrorKind::Invalid => CheckpointdErrorInvalid,
        ErrorKind::Damaged => CheckpointdErrorDamaged,
        ErrorKind::Format => CheckpointdErrorFormat,
        ErrorKind::Io => CheckpointdErrorIo,
        _ => CheckpointdErrorInternal,
    }
}

/// The message of this thread's last error, or "". It is valid until the thread's next error.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// A few words for a status. They are valid for ever.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_status_text(status: c_int) -> *const c_char {
    let texts = [
        (CheckpointdOk, c"success"),
        (CheckpointdAbsent, c"no such key"),
        (CheckpointdTimeout, c"the timeout passed"),
        (CheckpointdErrorNotInJob, c"not a worker of a job"),
        (CheckpointdErrorNotFound, c"no such job or checkpoint"),
        (CheckpointdErrorNoDaemon, c"no daemon"),
        (CheckpointdErrorNotOwner, c"owned by another process"),
        (CheckpointdErrorFull, c"no room for the commit"),
        (CheckpointdErrorNoSeat, c"too many cuts are held"),
        (CheckpointdErrorType, c"a value of another type or size"),
        (CheckpointdErrorInvalid, c"invalid argument"),
        (CheckpointdErrorDamaged, c"damaged data"),
        (CheckpointdErrorFormat, c"data of a newer release"),
        (CheckpointdErrorIo, c"a file or a connection failed"),
        (CheckpointdErrorInternal, c"a bug in checkpointd"),
    ];
    let found = texts.iter().find(|(known, _)| *known as c_int == status);
    found.map_or(c"unknown status", |(_, text)| text).as_ptr()
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;

    #[test]
    fn a_panic_becomes_a_status_and_a_message() {
        assert_eq!(guard(|| panic!("{} went wrong", "a\0b")), CheckpointdErrorInternal);
        // SAFETY: the message lives until this thread's next error.
        let message = unsafe { CStr::from_ptr(checkpointd_last_error()) };
        assert_eq!(message, c"a bug in checkpointd: a\\0b went wrong");
    }
}
