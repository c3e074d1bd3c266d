//! Reading values, from a worker or from a cut.

use std::ffi::{CString, c_char, c_void};
use std::ptr;
use std::sync::Arc;

use job::{Error, ErrorKind, FromValue, Order, Part, Result, SharedWorker, Type, Value};

use crate::arguments::{invalid, out, put, required, text};
use crate::status::Status::{self, CheckpointdAbsent, CheckpointdOk};
use crate::status::guard;

/// Keys to read: a worker's own, one worker's in a cut, or a cut's shared ones.
pub enum State {
    Own(Arc<SharedWorker>),
    /// Without a rank, the shared keys.
    InCut(Arc<job::Cut>, Option<usize>),
}

/// How to read a value's bytes.
#[repr(C)]
#[allow(clippy::enum_variant_names, reason = "C has no namespaces")]
pub enum ValueType {
    CheckpointdBytes = 0,
    /// UTF-8, with no NUL after it.
    CheckpointdText = 1,
    /// Little-endian two's complement: 8 bytes, or as many more as it takes.
    CheckpointdInt = 2,
    CheckpointdFloat = 3,
    CheckpointdJson = 4,
    /// Elements in row-major order.
    CheckpointdArray = 5,
    /// Elements in column-major order, as from Fortran.
    CheckpointdColumnMajorArray = 6,
}

/// A value's type and size. A piece is described as an array of its own shape.
#[repr(C)]
pub struct Info {
    value_type: ValueType,
    /// In bytes.
    size: usize,
    /// An array's NumPy type string, such as "<f8"; otherwise "".
    dtype: [c_char; 32],
    dimensions: usize,
    shape: [u64; 64],
}

impl Info {
    pub(crate) fn new(found: &Type, size: usize) -> Result<Self> {
        let (value_type, dtype, shape) = match (found, found.as_array()) {
            (Type::Bytes, _) => (ValueType::CheckpointdBytes, String::new(), Vec::new()),
            (Type::Text, _) => (ValueType::CheckpointdText, String::new(), Vec::new()),
            (Type::Integer, _) => (ValueType::CheckpointdInt, String::new(), Vec::new()),
            (Type::Float, _) => (ValueType::CheckpointdFloat, String::new(), Vec::new()),
            (Type::Json, _) => (ValueType::CheckpointdJson, String::new(), Vec::new()),
            (_, Some(array)) if array.dtype.len() < 32 && array.shape.len() <= 64 => {
                let value_type = match array.order {
                    Order::ColumnMajor => ValueType::CheckpointdColumnMajorArray,
                    _ => ValueType::CheckpointdArray,
                };
                let shape = match array.part {
                    Part::Box { shape, .. } => shape,
                    Part::Flat { len, .. } => vec![len],
                    _ => array.shape,
                };
                (value_type, array.dtype, shape)
            }
            _ => return Err(Error::new(ErrorKind::Format, format!("C has no form for {found}"))),
        };
        Ok(Self {
            value_type,
            size,
            dtype: std::array::from_fn(|at| dtype.as_bytes().get(at).map_or(0, |&c| c as c_char)),
            dimensions: shape.len(),
            shape: std::array::from_fn(|at| shape.get(at).copied().unwrap_or(0)),
        })
    }
}

fn part(cut: &job::Cut, rank: Option<usize>) -> &job::State {
    rank.map_or(cut.shared(), |rank| &cut[rank])
}

fn state_of(state: Option<&State>) -> Result<&State> {
    state
        .ok_or_else(|| invalid("the state is NULL, as it is for a rank that the job does not have"))
}

/// Lends a value to `look`, if the key exists.
///
/// # Safety
/// The crate's contract holds for `key`.
unsafe fn read(
    state: Option<&State>,
    key: *const c_char,
    look: impl FnOnce(Value) -> Result<()>,
) -> Status {
    guard(|| {
        // SAFETY: the caller's promise.
        let key = unsafe { text(key, "the key") }?;
        let seen = match state_of(state)? {
            State::Own(worker) => worker.lock()?.read(key, look)?,
            State::InCut(cut, rank) => part(cut, *rank).get(key)?.map(look),
        };
        match seen {
            None => Ok(CheckpointdAbsent),
            Some(Ok(())) => Ok(CheckpointdOk),
            Some(Err(error)) => Err(Error::new(error.kind(), format!("key {key:?}: {error}"))),
        }
    })
}

/// # Safety
/// The crate's contract holds for `key` and `place`.
unsafe fn read_into<T>(state: Option<&State>, key: *const c_char, place: *mut T) -> Status
where
    T: for<'a> FromValue<'a>,
{
    // SAFETY: the caller's promise.
    unsafe { read(state, key, |value| put(place, value.to()?)) }
}

/// # Safety
/// `buffer` is NULL, or has room for `bytes` and does not overlap them.
unsafe fn copy(bytes: &[u8], buffer: *mut u8) -> Result<()> {
    if !bytes.is_empty() {
        let buffer = required(ptr::NonNull::new(buffer), "the buffer")?;
        // SAFETY: the caller's promise.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), buffer.as_ptr(), bytes.len()) };
    }
    Ok(())
}

fn misfit(needed: usize, size: usize) -> Error {
    Error::new(
        ErrorKind::Type,
        format!("the value takes {needed} bytes, and the buffer has {size}"),
    )
}

/// Reads the worker's newest step: after a restart, the one that it goes on from. Before the first
/// it returns CHECKPOINTD_ABSENT.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_get_step(state: Option<&State>, step: *mut i64) -> Status {
    guard(|| {
        let found = match state_of(state)? {
            State::Own(worker) => worker.lock()?.step(),
            State::InCut(cut, rank) => part(cut, *rank).step(),
        };
        let Some(found) = found else { return Ok(CheckpointdAbsent) };
        // SAFETY: the crate's contract.
        unsafe { put(step, found as i64) }?;
        Ok(CheckpointdOk)
    })
}

/// Reads an integer.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_get_int(
    state: Option<&State>,
    key: *const c_char,
    value: *mut i64,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { read_into(state, key, value) }
}

/// Reads a float.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_get_float(
    state: Option<&State>,
    key: *const c_char,
    value: *mut f64,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { read_into(state, key, value) }
}

/// Copies text or JSON, and a NUL after it, into a buffer of `capacity` bytes.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_get_text(
    state: Option<&State>,
    key: *const c_char,
    buffer: *mut c_char,
    capacity: usize,
) -> Status {
    let look = |value: Value| {
        let is_json = value.value_type()? == Type::Json;
        let bytes = if is_json { value.bytes() } else { value.to::<&str>()?.as_bytes() };
        let string = CString::new(bytes).map_err(|_| {
            Error::new(ErrorKind::Type, "the text has a NUL in it: use checkpointd_get_bytes")
        })?;
        match string.as_bytes_with_nul() {
            // SAFETY: the crate's contract, and the string fits.
            string if string.len() <= capacity => unsafe { copy(string, buffer.cast()) },
            string => Err(misfit(string.len(), capacity)),
        }
    };
    // SAFETY: the crate's contract.
    unsafe { read(state, key, look) }
}

/// Copies the bytes of a value of any type, such as a struct or an array. It is an error unless
/// there are exactly `size`, which catches a struct that has changed since the commit.
/// checkpointd_describe tells a size that is not known.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_get_bytes(
    state: Option<&State>,
    key: *const c_char,
    buffer: *mut c_void,
    size: usize,
) -> Status {
    // SAFETY: the crate's contract, and the bytes fit.
    unsafe {
        read(state, key, |value| match value.bytes() {
            bytes if bytes.len() == size => copy(bytes, buffer.cast()),
            bytes => Err(misfit(bytes.len(), size)),
        })
    }
}

/// Tells a value's type and size.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_describe(
    state: Option<&State>,
    key: *const c_char,
    info: *mut Info,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe {
        read(state, key, |value| put(info, Info::new(&value.value_type()?, value.bytes().len())?))
    }
}

/// Points to the bytes of a value in a cut, without a copy. They stay as they are until the cut is
/// freed. A write to them raises SIGSEGV.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_view(
    state: Option<&State>,
    key: *const c_char,
    data: *mut *const c_void,
    size: *mut usize,
) -> Status {
    guard(|| {
        // SAFETY: the crate's contract.
        let key = unsafe { text(key, "the key") }?;
        let value = match state_of(state)? {
            State::InCut(cut, rank) => part(cut, *rank).view(key, |_, _| true)?,
            State::Own(worker) if worker.lock()?.size(key)?.is_none() => None,
            State::Own(_) => {
                return Err(invalid(format!(
                    "key {key:?}: only a cut keeps a value in place: take a snapshot, or copy it"
                )));
            }
        };
        let Some(value) = value else { return Ok(CheckpointdAbsent) };
        // SAFETY: the crate's contract.
        let data = unsafe { out(data) }?;
        // SAFETY: the crate's contract.
        let size = unsafe { out(size) }?;
        data.write(value.bytes().as_ptr().cast());
        size.write(value.bytes().len());
        Ok(CheckpointdOk)
    })
}

/// Calls `visit` with each key in order, and `context`. It may call this library, but must return:
/// no exception and no longjmp. The key is valid until then.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_keys(
    state: Option<&State>,
    visit: Option<unsafe extern "C" fn(key: *const c_char, context: *mut c_void)>,
    context: *mut c_void,
) -> Status {
    guard(|| {
        let visit = required(visit, "the function to call")?;
        let keys = match state_of(state)? {
            State::Own(worker) => worker.lock()?.keys(),
            State::InCut(cut, rank) => {
                part(cut, *rank).items()?.map(|item| item.key().into()).collect()
            }
        };
        let keys: Result<Vec<_>, _> = keys.into_iter().map(CString::new).collect();
        for key in keys.map_err(|_| invalid("a key has a NUL in it, so C cannot name it"))? {
            // SAFETY: the crate's contract.
            unsafe { visit(key.as_ptr(), context) };
        }
        Ok(CheckpointdOk)
    })
}
