//! The calls that protect regions, restore them and save them.

use std::ffi::{c_char, c_int, c_void};

use job::{ArrayType, Order, Part, Result, Type};

use crate::arguments::{invalid, out, path, put, required, slice, step_number, text};
use crate::regions::{Memory, Region, about_region, is_piece};
use crate::state::Info;
use crate::status::Status::{self, CheckpointdAbsent, CheckpointdOk};
use crate::status::guard;
use crate::worker::{Worker, lock};

/// The last index changes fastest, as in C.
pub const CHECKPOINTD_ROW_MAJOR: c_int = 0;
/// The first index changes fastest, as in Fortran.
pub const CHECKPOINTD_COLUMN_MAJOR: c_int = 1;

/// # Safety
/// The crate's contract holds for `name`.
unsafe fn protect(
    worker: Option<&Worker>,
    name: *const c_char,
    make: impl FnOnce() -> Result<Region>,
) -> Status {
    guard(|| {
        let worker = required(worker, "the worker")?;
        // SAFETY: the caller's promise.
        let name = unsafe { text(name, "the name") }?;
        let region = make().map_err(|error| about_region(name, error))?;
        let (_turn, mut regions) = worker.lock_with_regions()?;
        regions.protect(name, region);
        Ok(CheckpointdOk)
    })
}

/// # Safety
/// The crate's contract holds for both pointers.
unsafe fn array_type(
    dtype: *const c_char,
    order: c_int,
    dimensions: usize,
    shape: *const u64,
) -> Result<ArrayType> {
    // SAFETY: the caller's promise.
    let dtype = unsafe { text(dtype, "the dtype") }?;
    // SAFETY: the caller's promise.
    let shape = unsafe { slice(shape, dimensions, "the shape") }?;
    let mut array = ArrayType::new(dtype, shape);
    array.order = match order {
        CHECKPOINTD_ROW_MAJOR | CHECKPOINTD_COLUMN_MAJOR if dimensions < 2 => Order::RowMajor,
        CHECKPOINTD_ROW_MAJOR => Order::RowMajor,
        CHECKPOINTD_COLUMN_MAJOR => Order::ColumnMajor,
        _ => return Err(invalid("the order is CHECKPOINTD_ROW_MAJOR or CHECKPOINTD_COLUMN_MAJOR")),
    };
    Ok(array)
}

/// # Safety
/// As for [`Memory::new`].
unsafe fn array_region(data: *mut c_void, size: usize, array: ArrayType) -> Result<Region> {
    let needed = array.size()?;
    let value_type = Type::from(array);
    if needed != size as u64 {
        return Err(invalid(format!("{value_type} takes {needed} bytes, and the size is {size}")));
    }
    // SAFETY: the caller's promise.
    unsafe { Memory::new(data.cast(), size, value_type) }.map(Region::Memory)
}

/// Makes `size` bytes a region, which checkpointd_restore fills and checkpointd_save commits under
/// the key `name`. The name is copied; the bytes must be valid at each of those calls. Again with
/// the same name, this moves or resizes the region.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_protect(
    worker: Option<&Worker>,
    name: *const c_char,
    data: *mut c_void,
    size: usize,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe {
        protect(worker, name, || Memory::new(data.cast(), size, Type::Bytes).map(Region::Memory))
    }
}

/// As checkpointd_protect, for an array that ctl and Python can show. `dtype` is as in
/// checkpointd_set_array, and `order` is CHECKPOINTD_ROW_MAJOR or CHECKPOINTD_COLUMN_MAJOR. The
/// dtype and the shape are copied.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_protect_array(
    worker: Option<&Worker>,
    name: *const c_char,
    data: *mut c_void,
    size: usize,
    dtype: *const c_char,
    order: c_int,
    dimensions: usize,
    shape: *const u64,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe {
        protect(worker, name, || {
            array_region(data, size, array_type(dtype, order, dimensions, shape)?)
        })
    }
}

/// As checkpointd_protect_array, for this rank's piece of an array of `global_shape`. It starts at
/// `offset`, and may be empty. A restore fills it from whichever ranks saved those elements, so
/// pieces survive a resize. For a value that all ranks have alike, each protects the whole array.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_protect_piece(
    worker: Option<&Worker>,
    name: *const c_char,
    data: *mut c_void,
    size: usize,
    dtype: *const c_char,
    order: c_int,
    dimensions: usize,
    shape: *const u64,
    global_shape: *const u64,
    offset: *const u64,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe {
        protect(worker, name, || {
            let mut array = array_type(dtype, order, dimensions, shape)?;
            let offset = slice(offset, dimensions, "the offset")?.into();
            array.part = Part::Box { offset, shape: array.shape };
            array.shape = slice(global_shape, dimensions, "the global shape")?.into();
            array_region(data, size, array)
        })
    }
}

/// Makes a file, or a folder of files and folders, a region. A save reads it, so close the files
/// first. A restore writes it, and removes whatever else the folder holds: give each rank a folder
/// of its own. The path is copied.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_protect_path(
    worker: Option<&Worker>,
    name: *const c_char,
    file_or_folder: *const c_char,
) -> Status {
    let make = || {
        // SAFETY: the crate's contract.
        let path = unsafe { path(file_or_folder, "the path") }?;
        // A later change of directory must not aim a restore at another folder.
        let absolute = std::path::absolute(path);
        absolute.map(Region::Path).map_err(|cause| invalid(format!("the path {path:?}: {cause}")))
    };
    // SAFETY: the crate's contract.
    unsafe { protect(worker, name, make) }
}

/// Forgets a region, and has the next save remove its key. Returns CHECKPOINTD_ABSENT if there is
/// none of this name.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_unprotect(
    worker: Option<&Worker>,
    name: *const c_char,
) -> Status {
    guard(|| {
        // SAFETY: the crate's contract.
        let name = unsafe { text(name, "the name") }?;
        let (_turn, mut regions) = required(worker, "the worker")?.lock_with_regions()?;
        Ok(if regions.unprotect(name) { CheckpointdOk } else { CheckpointdAbsent })
    })
}

/// Tells the type and size of what was saved under a name, so that a program can allocate before it
/// protects. For a piece it describes the whole array, also after a resize.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_describe_saved(
    worker: Option<&Worker>,
    name: *const c_char,
    info: *mut Info,
) -> Status {
    guard(|| {
        // SAFETY: the crate's contract.
        let name = unsafe { text(name, "the name") }?;
        let mut worker = lock(worker)?;
        let own = worker.read(name, |value| (value.value_type(), value.bytes().len()))?;
        let found = match own {
            Some((Err(error), _)) => return Err(about_region(name, error)),
            Some((Ok(value_type), size)) if !is_piece(&value_type) => Info::new(&value_type, size)?,
            _ if worker.step().is_none() => return Ok(CheckpointdAbsent),
            _ => {
                let Some(whole) = worker.arrays().whole_type(name)? else {
                    return Ok(CheckpointdAbsent);
                };
                let size = whole.size()? as usize;
                Info::new(&whole.into(), size)?
            }
        };
        // SAFETY: the crate's contract.
        unsafe { put(info, found) }?;
        Ok(CheckpointdOk)
    })
}

/// Fills every region from the step that this worker goes on from, and sets `step` to it. At the
/// first start it returns CHECKPOINTD_ABSENT, and changes nothing. A region that was not saved, or
/// with another type or size, is an error, and then none is changed.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_restore(worker: Option<&Worker>, step: *mut i64) -> Status {
    guard(|| {
        // SAFETY: the crate's contract. The step may lie in a region, so no reference to it is kept.
        unsafe { out(step) }?;
        let (mut worker, regions) = required(worker, "the worker")?.lock_with_regions()?;
        let Some(restored) = regions.restore(&mut worker)? else { return Ok(CheckpointdAbsent) };
        // SAFETY: the crate's contract.
        unsafe { put(step, restored as i64) }?;
        Ok(CheckpointdOk)
    })
}

/// Commits every region under a step, which is larger than the last. All ranks save the same steps.
/// It costs about a copy, and waits for no other rank.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_save(worker: Option<&Worker>, step: i64) -> Status {
    guard(|| {
        let (mut worker, mut regions) = required(worker, "the worker")?.lock_with_regions()?;
        regions.save(&mut worker, step_number(step)?)?;
        Ok(CheckpointdOk)
    })
}
