//! The caller's pointers as references. Each function relies on the crate's contract.

use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use job::{Error, ErrorKind, Result};

use crate::status::{Status, guard};

#[cold]
pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

#[inline]
pub fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| invalid(format!("{name} is NULL")))
}

/// # Safety
/// `start` is NULL, or points to a string that ends with a NUL and lives for `'a`.
#[inline]
pub unsafe fn string<'a>(start: *const c_char, name: &str) -> Result<&'a CStr> {
    // SAFETY: the caller's promise.
    required((!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }), name)
}

/// # Safety
/// As for [`string`].
#[inline]
pub unsafe fn text<'a>(start: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: the caller's promise.
    let string = unsafe { string(start, name) }?;
    string.to_str().map_err(|_| invalid(format!("{name} is not UTF-8")))
}

/// # Safety
/// As for [`string`].
pub unsafe fn path<'a>(start: *const c_char, name: &str) -> Result<&'a Path> {
    // SAFETY: the caller's promise.
    let string = unsafe { string(start, name) }?;
    Ok(Path::new(OsStr::from_bytes(string.to_bytes())))
}

#[inline]
pub fn step_number(step: i64) -> Result<u64> {
    u64::try_from(step).map_err(|_| invalid(format!("the step is {step}, and steps start at 0")))
}

/// # Safety
/// `start` is NULL, or points to `count` items that live for `'a`.
#[inline]
pub unsafe fn slice<'a, T>(start: *const T, count: usize, name: &str) -> Result<&'a [T]> {
    if count == 0 {
        return Ok(&[]);
    }
    if count > isize::MAX as usize / size_of::<T>() {
        return Err(invalid(format!("{name} cannot have a length of {count}")));
    }
    // SAFETY: the caller's promise.
    required((!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start, count) }), name)
}

/// The place for a result, which may hold anything so far.
///
/// # Safety
/// `place` is NULL, or can be written for `'a`.
pub unsafe fn out<'a, T>(place: *mut T) -> Result<&'a mut MaybeUninit<T>> {
    // SAFETY: the caller's promise.
    required(unsafe { place.cast::<MaybeUninit<T>>().as_mut() }, "the place for the result")
}

/// # Safety
/// As for [`out`].
pub unsafe fn put<T>(place: *mut T, result: T) -> Result<()> {
    // SAFETY: the caller's promise.
    unsafe { out(place) }?.write(result);
    Ok(())
}

/// Gives the caller a new handle, to hand back to [`release`].
///
/// # Safety
/// As for [`out`].
pub unsafe fn give<T>(place: *mut *mut T, make: impl FnOnce() -> Result<T>) -> Status {
    guard(|| {
        // SAFETY: the caller's promise.
        unsafe { out(place) }?.write(Box::into_raw(Box::new(make()?)));
        Ok(Status::CheckpointdOk)
    })
}

/// # Safety
/// `handle` is NULL, or came from [`give`] and is not used again.
pub unsafe fn release<T>(handle: *mut T) {
    guard(|| {
        // SAFETY: the caller's promise.
        drop((!handle.is_null()).then(|| unsafe { Box::from_raw(handle) }));
        Ok(Status::CheckpointdOk)
    });
}
