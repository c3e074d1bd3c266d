//! Cuts, and reading a job from outside.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use job::{ErrorKind, Order, Type};
use pyo3::exceptions::{PyIndexError, PyKeyError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyIterator, PyList, PyMapping, PyTuple};

use crate::array::NumPy;
use crate::error::{Failure, Result};
use crate::limits::LARGE;
use crate::nested::{self, Tree};
use crate::span::{self, Span, WholeTypes};
use crate::{decode, global, piece};

/// Opens the job in a directory for reading, whether or not it is running.
#[pyfunction]
pub fn open(directory: PathBuf) -> Result<Job> {
    Ok(Job(job::open(directory)?))
}

/// A job, seen from outside.
#[pyclass(frozen, module = "checkpointd")]
pub struct Job(job::Job);

#[pymethods]
impl Job {
    /// The last commits, or the newest checkpoint if the job's memory is gone. With `at`, the
    /// checkpoint that has this id, or the "latest", or the "line": the newest step of all ranks.
    #[pyo3(signature = (at = None))]
    fn snapshot(&self, py: Python, at: Option<&Bound<PyAny>>) -> Result<Cut> {
        Ok(Cut::new(match at {
            // This takes locks that a child needs too. Under the GIL, no thread forks meanwhile.
            None => self.0.snapshot(),
            Some(at) if at.eq("line")? => self.0.snapshot_at_line(),
            Some(at) if at.eq("latest")? => py.detach(|| self.0.latest_checkpoint()),
            Some(at) => {
                let id = at.extract().map_err(|_| {
                    let message =
                        format!("at={at:?} is neither a checkpoint's id nor 'latest' nor 'line'");
                    Failure::new(ErrorKind::Invalid, message)
                })?;
                py.detach(|| self.0.snapshot_at(id))
            }
        }?))
    }
}

/// All workers at one instant: `cut[rank]` has one worker's keys, and `cut.shared` the shared ones.
///
/// A live cut takes one of the job's seats until its `with` block ends, or nothing refers to it.
#[pyclass(frozen, module = "checkpointd")]
pub struct Cut {
    held: Mutex<Option<Arc<job::Cut>>>,
    /// Each rank's commit number, which a wait needs after the `with` block too.
    pub commits: Vec<u64>,
}

impl Cut {
    pub fn new(cut: job::Cut) -> Self {
        let commits = cut.workers().iter().map(job::State::commit).collect();
        Self { held: Mutex::new(Some(Arc::new(cut))), commits }
    }

    fn read_into(this: &Bound<Self>, targets: &[(String, Bound<PyAny>)]) -> Result<Vec<String>> {
        let py = this.py();
        if global::has_tensor(targets)? {
            return Ok(nested::call(py, "read_arrays", (this, targets))?.extract()?);
        }
        let cut = this.get().held()?;
        global::read_into(targets, |reads| py.detach(|| global::run_all(reads, &cut.arrays())))
    }

    fn held(&self) -> Result<Arc<job::Cut>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner).clone().ok_or_else(|| {
            let message =
                "this cut's `with` block has ended: read inside it, or take a new snapshot()";
            Failure::new(ErrorKind::Invalid, message)
        })
    }
}

#[pymethods]
impl Cut {
    /// The shared keys, each with its last write.
    #[getter]
    fn shared(this: Py<Self>) -> State {
        State { cut: this, rank: None }
    }

    /// The global array that the workers' pieces of a key make up, or None.
    fn array<'py>(this: &Bound<'py, Self>, key: &str) -> Result<Option<Bound<'py, PyAny>>> {
        let py = this.py();
        let cut = this.get().held()?;
        let Some(whole) = py.detach(|| cut.arrays().covered_type(key))? else { return Ok(None) };
        let size = whole.size()? as usize;
        let (array, _) =
            decode::allocate(py, &Type::from(whole), size).map_err(|it| it.about_key(key))?;
        Self::read_array(this, key.into(), array.clone())?;
        Ok(Some(array))
    }

    /// Fills an array, or a `Piece` of one, from the workers' pieces of a key. Returns False if there
    /// are none.
    fn read_array(this: &Bound<Self>, key: String, into: Bound<PyAny>) -> Result<bool> {
        Ok(Self::read_into(this, &[(key, into)])?.is_empty())
    }

    /// As `read_array`, for each key and array of a dict. Returns the keys that have no pieces.
    fn read_arrays(this: &Bound<Self>, targets: &Bound<PyMapping>) -> Result<Vec<String>> {
        Self::read_into(this, &global::targets_of(targets)?)
    }

    /// The step that all workers are on in this cut. None if they have none, or differ.
    #[getter]
    fn step(&self) -> Result<Option<u64>> {
        Ok(self.held()?.step())
    }

    fn _previous(&self, py: Python) -> Result<Option<Self>> {
        let cut = self.held()?;
        Ok(py.detach(|| cut.previous())?.map(Self::new))
    }

    /// Of those keys that have pieces.
    fn _whole_types<'py>(&self, py: Python<'py>, keys: Vec<String>) -> Result<WholeTypes<'py>> {
        let cut = self.held()?;
        let found = py.detach(|| -> job::Result<_> {
            let arrays = cut.arrays();
            let mut found = Vec::new();
            for key in keys {
                found.extend(arrays.covered_type(&key)?.map(|array| (key, array)));
            }
            Ok(found)
        });
        span::whole_types_for_python(py, found?)
    }

    fn _read_spans(&self, py: Python, spans: Vec<Span>, threads: usize) -> Result<()> {
        let cut = self.held()?;
        Ok(py.detach(|| span::read_all(&cut.arrays(), &spans, threads))?)
    }

    fn __len__(&self) -> usize {
        self.commits.len()
    }

    fn __getitem__(this: Py<Self>, rank: isize) -> PyResult<State> {
        let workers = this.get().commits.len();
        let from_start =
            if rank < 0 { workers.checked_add_signed(rank) } else { Some(rank as usize) };
        match from_start {
            Some(rank) if rank < workers => Ok(State { cut: this, rank: Some(rank) }),
            _ => Err(PyIndexError::new_err(job::internal::no_rank(rank, workers).to_string())),
        }
    }

    fn __iter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyIterator>> {
        let state = |rank| State { cut: this.clone().unbind(), rank: Some(rank) };
        PyList::new(this.py(), (0..this.get().commits.len()).map(state))?.try_iter()
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<PyTuple>) {
        *self.held.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    fn __repr__(&self) -> String {
        format!("<checkpointd.Cut at commits {:?}>", self.commits)
    }
}

/// One worker's keys in a cut, or the shared ones.
#[pyclass(frozen, mapping, module = "checkpointd")]
pub struct State {
    cut: Py<Cut>,
    /// `None` for the shared keys.
    rank: Option<usize>,
}

impl State {
    fn within<'a>(&self, cut: &'a job::Cut) -> &'a job::State {
        self.rank.map_or(cut.shared(), |rank| &cut[rank])
    }

    fn read<'py>(&self, py: Python<'py>, key: &str) -> Result<Option<Bound<'py, PyAny>>> {
        let cut = self.cut.get().held()?;
        let is_viewed = |is_array, size| is_array && size >= LARGE as u64;
        let find = || self.within(&cut).view(key, is_viewed);
        let found = if cut.checkpoint().is_some() { py.detach(find) } else { find() };
        let Some(value) = found? else { return Ok(None) };
        let object = decode::type_of(value).map_err(Failure::from).and_then(|found| {
            match found.as_array() {
                Some(array) if value.bytes().len() >= LARGE && !decode::is_tensor(&array) => {
                    let address = value.bytes().as_ptr().expose_provenance();
                    let mut shape = piece::own_shape(&array).to_vec();
                    let is_transposed = array.order == Order::ColumnMajor;
                    if is_transposed {
                        shape.reverse();
                    }
                    let base =
                        ViewBase { _cut: cut.clone(), address, dtype: array.dtype.clone(), shape };
                    let view =
                        NumPy::import(py)?.module.bind(py).call_method1("asarray", (base,))?;
                    piece::wrap(if is_transposed { view.getattr("T")? } else { view }, &array)
                }
                _ => decode::copy(py, &found, value.bytes()),
            }
        });
        object.map(Some).map_err(|failure| failure.about_key(key))
    }
}

#[pymethods]
impl State {
    /// A key's value, or `default`. An array of 64 KiB or more is a read-only view, which holds the
    /// cut for as long as it lives.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        this: &Bound<'py, Self>,
        key: &str,
        default: Option<Bound<'py, PyAny>>,
    ) -> Result<Option<Bound<'py, PyAny>>> {
        nested::resolve(this, key, this.get().read(this.py(), key)?, default)
    }

    /// The worker's newest step in the cut: None before its first, and for the shared keys.
    #[getter]
    fn step(&self) -> Result<Option<u64>> {
        let cut = self.cut.get().held()?;
        Ok(self.within(&cut).step())
    }

    fn _tree(&self, key: &str) -> Result<Option<Tree>> {
        let cut = self.cut.get().held()?;
        let found = self.within(&cut).items()?.find(|item| item.key() == key);
        match found {
            // From a checkpoint, reading anything else would take long.
            Some(item) if item.value_type()? == Type::Json => Ok(item.read(Tree::in_value)?),
            _ => Ok(None),
        }
    }

    /// The keys, in order.
    fn keys(&self) -> Result<Vec<String>> {
        let cut = self.cut.get().held()?;
        Ok(self.within(&cut).items()?.map(|item| item.key().into()).collect())
    }

    fn __getitem__<'py>(this: &Bound<'py, Self>, key: &str) -> PyResult<Bound<'py, PyAny>> {
        Self::get(this, key, None)?.ok_or_else(|| PyKeyError::new_err(key.to_owned()))
    }

    fn __contains__(&self, key: &str) -> Result<bool> {
        let cut = self.cut.get().held()?;
        Ok(self.within(&cut).items()?.any(|item| item.key() == key))
    }

    fn __iter__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyIterator>> {
        PyList::new(py, self.keys()?)?.try_iter()
    }
}

/// The base of an array that views a cut. It offers no buffer, so NumPy refuses to make the array
/// writable. Some of its functions ignore that, so the pages cannot be written either.
#[pyclass(frozen, module = "checkpointd")]
pub struct ViewBase {
    _cut: Arc<job::Cut>,
    address: usize,
    dtype: String,
    shape: Vec<u64>,
}

#[pymethods]
impl ViewBase {
    #[getter]
    fn __array_interface__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let interface = PyDict::new(py);
        let read_only = true;
        interface.set_item("version", 3)?;
        interface.set_item("data", (self.address, read_only))?;
        interface.set_item("typestr", &self.dtype)?;
        interface.set_item("shape", PyTuple::new(py, &self.shape)?)?;
        Ok(interface)
    }
}
