//! The changes that a commit is made of.

use std::ffi::{CStr, c_char, c_void};
use std::ptr;

use job::{Result, Type, Typed};

use crate::arguments::{invalid, slice, step_number, string, text};

// Programs store these in a `Change` only through the functions below.
const BYTES: u32 = 1;
const TEXT: u32 = 2;
const INTEGER: u32 = 3;
const FLOAT: u32 = 4;
const JSON: u32 = 5;
const ARRAY: u32 = 6;
const PATCH: u32 = 7;
const DELETE: u32 = 8;
const STEP: u32 = 9;

/// One change to one key, made by checkpointd_set_*, checkpointd_patch or checkpointd_delete. Its
/// fields are private. It borrows its key and data, and does nothing until it is committed.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Change {
    action: u32,
    key: *const c_char,
    data: *const c_void,
    size: usize,
    number: u64,
    dtype: *const c_char,
    shape: *const u64,
    dimensions: usize,
}

/// What a [`Change`] does to its key.
pub enum Action<'a> {
    Put(Typed<'a>),
    Patch(u64, &'a [u8]),
    Delete,
    /// It has no key.
    Step(u64),
}

impl Change {
    fn new(action: u32, key: *const c_char, data: *const c_void, size: usize) -> Self {
        Self {
            action,
            key,
            data,
            size,
            number: 0,
            dtype: ptr::null(),
            shape: ptr::null(),
            dimensions: 0,
        }
    }

    fn with_number(action: u32, key: *const c_char, number: u64) -> Self {
        Self { number, ..Self::new(action, key, ptr::null(), 0) }
    }

    /// Checks the change, and lends `apply` its key and action.
    ///
    /// # Safety
    /// What the change borrows is still valid.
    #[inline(always)]
    pub(crate) unsafe fn open<R>(&self, apply: impl FnOnce(&str, Action) -> R) -> Result<R> {
        let number;
        let array;
        // SAFETY: the caller's promise covers every pointer in the change.
        unsafe {
            if self.action == STEP {
                return Ok(apply("", Action::Step(step_number(self.number as i64)?)));
            }
            if !(BYTES..=DELETE).contains(&self.action) {
                return Err(invalid("a change was not made by a checkpointd_ function"));
            }
            let key = text(self.key, "a key")?;
            let about_key = |error| invalid(format!("key {key:?}: {error}"));
            let bytes = || slice(self.data.cast(), self.size, "the data").map_err(about_key);
            // The commit checks that this is UTF-8, or JSON.
            let characters =
                || string(self.data.cast(), "the text").map(CStr::to_bytes).map_err(about_key);
            number = self.number.to_le_bytes();
            let action = match self.action {
                BYTES => Action::Put(Typed(&Type::Bytes, bytes()?)),
                TEXT => Action::Put(Typed(&Type::Text, characters()?)),
                INTEGER => Action::Put(Typed(&Type::Integer, &number)),
                FLOAT => Action::Put(Typed(&Type::Float, &number)),
                JSON => Action::Put(Typed(&Type::Json, characters()?)),
                ARRAY => {
                    let dtype = text(self.dtype, "the dtype").map_err(about_key)?.into();
                    let shape =
                        slice(self.shape, self.dimensions, "the shape").map_err(about_key)?;
                    array = Type::Array { dtype, shape: shape.into() };
                    Action::Put(Typed(&array, bytes()?))
                }
                PATCH => Action::Patch(self.number, bytes()?),
                _ => Action::Delete,
            };
            Ok(apply(key, action))
        }
    }
}

/// Sets a key to `size` bytes, such as a struct without pointers. `data` may be NULL if `size` is 0.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_bytes(
    key: *const c_char,
    data: *const c_void,
    size: usize,
) -> Change {
    Change::new(BYTES, key, data, size)
}

/// Sets a key to text.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_text(key: *const c_char, text: *const c_char) -> Change {
    Change::new(TEXT, key, text.cast(), 0)
}

/// Sets a key to an integer.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_int(key: *const c_char, value: i64) -> Change {
    Change::with_number(INTEGER, key, value as u64)
}

/// Sets a key to a float.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_float(key: *const c_char, value: f64) -> Change {
    Change::with_number(FLOAT, key, value.to_bits())
}

/// Sets a key to JSON text, which the commit checks.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_json(key: *const c_char, json: *const c_char) -> Change {
    Change::new(JSON, key, json.cast(), 0)
}

/// Sets a key to an array of `size` bytes in row-major order. `dtype` is a NumPy type string: "<f8"
/// for double, "<f4" for float, "<i4" for int32_t, "|u1" for uint8_t. The commit checks that `size`
/// matches it and `shape`.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_array(
    key: *const c_char,
    dtype: *const c_char,
    shape: *const u64,
    dimensions: usize,
    data: *const c_void,
    size: usize,
) -> Change {
    Change { dtype, shape, dimensions, ..Change::new(ARRAY, key, data, size) }
}

/// Overwrites `size` bytes of a value, from the byte `offset` on. The value's size and type stay.
/// The commit checks that text and JSON are still valid.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_patch(
    key: *const c_char,
    offset: u64,
    data: *const c_void,
    size: usize,
) -> Change {
    Change { number: offset, ..Change::new(PATCH, key, data, size) }
}

/// Removes a key, if it exists.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_delete(key: *const c_char) -> Change {
    Change::with_number(DELETE, key, 0)
}

/// Gives the commit a step, which is larger than the last. Once a job commits steps, all its ranks
/// go on from the same one after a failure.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_set_step(step: i64) -> Change {
    Change::with_number(STEP, ptr::null(), step as u64)
}
