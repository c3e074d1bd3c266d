//! NumPy arrays, through the array interface: NumPy is needed neither to build nor to import this.

use std::ffi::{c_char, c_int};
use std::{ptr, slice};

use job::{ErrorKind, Order, Type};
use once_cell::race::OnceBox;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyDict, PyString, PyTuple};
use smallvec::SmallVec;

use crate::error::{Failure, Result};

/// Replaces the byte order in the type string of a NumPy scalar: see [`Type::Array`].
pub const SCALAR_MARK: &str = "=";

pub struct NumPy {
    pub module: Py<PyModule>,
    array: Py<PyAny>,
    scalar: Py<PyAny>,
    /// The type string of each element type that has passed [`NumPy::type_string`].
    accepted: Py<PyDict>,
    dtype_name: Py<PyString>,
    metadata_name: Py<PyString>,
    interface_name: Py<PyString>,
}

/// PyO3's cells, and so its `intern!`, give up the GIL while they hold a lock. A fork at that moment
/// would leave the lock taken in the child. This cell has none.
static NUMPY: OnceBox<NumPy> = OnceBox::new();

impl NumPy {
    pub fn import(py: Python<'_>) -> PyResult<&Self> {
        NUMPY.get_or_try_init(|| {
            let module = py.import("numpy")?;
            Ok(Box::new(Self {
                array: module.getattr("ndarray")?.into(),
                scalar: module.getattr("generic")?.into(),
                module: module.into(),
                accepted: PyDict::new(py).into(),
                dtype_name: PyString::intern(py, "dtype").into(),
                metadata_name: PyString::intern(py, "metadata").into(),
                interface_name: PyString::intern(py, "__array_struct__").into(),
            }))
        })
    }

    /// `None` if the program has not imported NumPy, and so has no arrays.
    pub fn if_imported(py: Python<'_>) -> PyResult<Option<&Self>> {
        if NUMPY.get().is_none() {
            let modules = py.import("sys")?.getattr("modules")?;
            if modules.call_method1("get", ("numpy",))?.is_none() {
                return Ok(None);
            }
        }
        Self::import(py).map(Some)
    }

    /// Subclasses count too.
    pub fn is_array(&self, value: &Bound<PyAny>) -> PyResult<bool> {
        value.get_type().is_subclass(self.array.bind(value.py()))
    }

    pub fn is_scalar(&self, value: &Bound<PyAny>) -> PyResult<bool> {
        value.get_type().is_subclass(self.scalar.bind(value.py()))
    }

    /// The type and the elements of a plain array, or of a scalar that is a number or a time.
    pub fn lend<'py>(
        &self,
        value: &Bound<'py, PyAny>,
    ) -> Result<Option<(Type, BorrowedArray<'py>)>> {
        let scalar = !value.get_type().is(&self.array);
        if scalar && !self.is_scalar(value)? {
            return Ok(None);
        }
        let mut dtype = self.type_string(&value.getattr(&self.dtype_name)?)?;
        let lent = if scalar {
            let numpy = self.module.bind(value.py());
            let comes_back_as = numpy.call_method1("dtype", (&dtype,))?.getattr("type")?;
            // An array drops the zeros at the end of a string.
            if !value.get_type().is(&comes_back_as) || dtype[1..].starts_with(['S', 'U', 'V']) {
                return Ok(None);
            }
            dtype.replace_range(..1, SCALAR_MARK);
            self.elements_of(&numpy.call_method1("asarray", (value,))?)?
        } else {
            self.elements_of(value)?
        };
        let shape = lent.elements.axes.iter().map(|axis| axis.len as u64).collect();
        Ok(Some((Type::Array { dtype, shape }, lent)))
    }

    /// A new array whose elements are not set. `numpy.empty` would widen `S0` and `U0`.
    pub fn allocate<'py>(
        &self,
        shape: Bound<'py, PyTuple>,
        dtype: &str,
        order: Order,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = shape.py();
        match order {
            Order::RowMajor => self.array.bind(py).call1((shape, dtype)),
            Order::ColumnMajor => {
                self.array.bind(py).call1((shape, dtype, py.None(), 0, py.None(), "F"))
            }
        }
    }

    /// `array` must be a `numpy.ndarray`, and not of a subclass.
    pub fn elements_of<'py>(&self, array: &Bound<'py, PyAny>) -> PyResult<BorrowedArray<'py>> {
        let capsule = array.getattr(&self.interface_name)?.cast_into::<PyCapsule>()?;
        // SAFETY: NumPy documents this as the contents of the capsule, which is alive.
        let interface = unsafe { capsule.pointer_checked(None)?.cast::<Interface>().as_ref() };
        assert_eq!(interface.two, 2, "NumPy's array interface has changed");
        // SAFETY: the shape and the strides have an entry for each dimension.
        let axes = (0..interface.dimensions as usize).map(|axis| unsafe {
            Axis { len: *interface.shape.add(axis) as usize, stride: *interface.strides.add(axis) }
        });
        let elements = Elements {
            data: interface.data,
            element_size: interface.element_size as usize,
            axes: axes.collect(),
        };
        Ok(BorrowedArray { elements, _capsule: capsule })
    }

    /// Refuses an element type that its string does not describe in full.
    fn type_string(&self, dtype: &Bound<PyAny>) -> Result<String> {
        let accepted = self.accepted.bind(dtype.py());
        // Element types that differ only in their metadata are equal.
        let has_metadata = !dtype.getattr(&self.metadata_name)?.is_none();
        if !has_metadata && let Some(string) = accepted.get_item(dtype)? {
            return Ok(string.extract()?);
        }
        let string = dtype.getattr("str")?;
        let rebuilt = self.module.bind(dtype.py()).call_method1("dtype", (&string,));
        let advice = if dtype.getattr("hasobject")?.is_truthy()? {
            "it holds pointers, and nothing is pickled: use .tolist(), or .astype() a plain type"
        } else if has_metadata {
            "it has metadata, so commit array.view(array.dtype.str)"
        } else if !rebuilt.and_then(|rebuilt| rebuilt.eq(dtype)).unwrap_or(false) {
            "give each field a key of its own, or commit a .view() with a plain type"
        } else {
            accepted.set_item(dtype, &string)?;
            return Ok(string.extract()?);
        };
        let message = format!("the element type {dtype} cannot be kept: {advice}");
        Err(Failure::new(ErrorKind::Type, message))
    }
}

/// The start of NumPy's `PyArrayInterface`.
#[repr(C)]
struct Interface {
    two: c_int,
    dimensions: c_int,
    kind: c_char,
    element_size: c_int,
    flags: c_int,
    shape: *const isize,
    strides: *const isize,
    data: *mut u8,
}

/// An array's elements, and the reference that keeps them alive.
pub struct BorrowedArray<'py> {
    pub elements: Elements,
    _capsule: Bound<'py, PyCapsule>,
}

struct Axis {
    len: usize,
    stride: isize,
}

/// Where an array's elements lie. It is only ever borrowed from a [`BorrowedArray`].
pub struct Elements {
    pub data: *mut u8,
    element_size: usize,
    axes: SmallVec<[Axis; 3]>,
}

// SAFETY: through a shared reference the elements are only copied, as NumPy does without the GIL.
unsafe impl Sync for Elements {}

impl Elements {
    pub fn size(&self) -> usize {
        self.axes.iter().map(|axis| axis.len).product::<usize>() * self.element_size
    }

    /// The bytes, if they lie in row-major order.
    pub fn contiguous(&self) -> Option<&[u8]> {
        match self.runs() {
            _ if self.size() == 0 => Some(&[]),
            // SAFETY: one run covers the array, which the `BorrowedArray` keeps alive.
            ([], size) => Some(unsafe { slice::from_raw_parts(self.data, size) }),
            _ => None,
        }
    }

    /// Copies an array that is not [`Elements::contiguous`] into row-major order.
    pub fn gather(&self, into: &mut [u8]) {
        assert_eq!(into.len(), self.size());
        let (axes, run) = self.runs();
        // SAFETY: the axes are NumPy's own, and `into` has the array's size.
        unsafe { gather(self.data, axes, run, into) }
    }

    /// A copy in row-major order.
    pub fn to_vec(&self) -> job::Result<Vec<u8>> {
        let size = self.size();
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(size).map_err(|_| {
            job::Error::new(ErrorKind::Full, format!("there is no memory for {size} bytes"))
        })?;
        if let Some(contiguous) = self.contiguous() {
            bytes.extend_from_slice(contiguous);
        } else {
            bytes.resize(size, 0);
            self.gather(&mut bytes);
        }
        Ok(bytes)
    }

    /// The axes that have to be walked, and the bytes that lie together at each stop.
    fn runs(&self) -> (&[Axis], usize) {
        let mut axes = &self.axes[..];
        let mut run = self.element_size;
        while let [outer @ .., last] = axes
            && (last.len == 1 || last.stride == run as isize)
        {
            axes = outer;
            run *= last.len;
        }
        (axes, run)
    }
}

/// # Safety
/// `run` bytes must be readable at every stop of `axes` from `from`, and together fill `into`.
unsafe fn gather(from: *const u8, axes: &[Axis], run: usize, into: &mut [u8]) {
    let (axis, inner) = axes.split_first().expect("the array is not contiguous");
    let stop = |index: usize| from.wrapping_offset(index as isize * axis.stride);
    if !inner.is_empty() {
        for (index, part) in into.chunks_exact_mut(into.len() / axis.len).enumerate() {
            // SAFETY: these are the caller's stops with one index fixed.
            unsafe { gather(stop(index), inner, run, part) };
        }
        return;
    }
    macro_rules! copy_runs {
        ($size:expr) => {
            for (index, part) in into.chunks_exact_mut($size).enumerate() {
                // SAFETY: a run is readable at each stop, and `into` is borrowed exclusively.
                unsafe { ptr::copy_nonoverlapping(stop(index), part.as_mut_ptr(), $size) };
            }
        };
    }
    // A constant size makes each copy one instruction.
    match run {
        1 => copy_runs!(1),
        2 => copy_runs!(2),
        4 => copy_runs!(4),
        8 => copy_runs!(8),
        _ => copy_runs!(run),
    }
}
