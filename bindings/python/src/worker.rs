//! The worker, as Python sees it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use job::{ErrorKind, Trusted, Value};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyMapping};

use crate::array::Elements;
use crate::bulk::Bulk;
use crate::change::Change;
use crate::cut::Cut;
use crate::encode::{Data, Encoded};
use crate::error::{Failure, Result};
use crate::handle::{Handle, SIGNAL_CHECK};
use crate::limits::LARGE;
use crate::nested::{self, MARK_KEY, Tree};
use crate::request::{self, Few, Patch};
use crate::span::{self, Span, WholeTypes};
use crate::{decode, global, replicas};

/// One worker of a job. It writes its own keys, and reads everyone's through `snapshot()`.
#[pyclass(frozen, weakref, module = "checkpointd")]
pub struct Worker {
    /// This worker's number, from 0.
    #[pyo3(get)]
    rank: usize,
    /// How many workers the job has.
    #[pyo3(get)]
    workers: usize,
    /// 0 at this rank's first start, and larger after each restart.
    #[pyo3(get)]
    incarnation: u64,
    handle: Handle,
    /// Whether any key may hold a tree, whose arrays have to go when it is replaced.
    has_trees: AtomicBool,
}

impl Worker {
    pub fn new(worker: job::Worker) -> Result<Self> {
        Ok(Self {
            rank: worker.rank(),
            workers: worker.workers(),
            incarnation: worker.incarnation(),
            has_trees: worker.get_reserved::<bool>(MARK_KEY)?.is_some().into(),
            handle: Handle::new(worker),
        })
    }

    #[inline(always)]
    fn holds_tree(&self, py: Python, key: &str) -> Result<bool> {
        if !self.has_trees.load(Relaxed) {
            return Ok(false);
        }
        Ok(self.handle.locked(py, 0, |worker| worker.read(key, nested::is_tree))? == Some(true))
    }

    /// `None` if the commit involves a nested value or a tensor, which `_values.py` takes apart.
    #[inline(always)]
    fn commit_plain(
        &self,
        py: Python,
        items: &[(Bound<PyAny>, Bound<PyAny>)],
        patch: &[Patch],
        delete: &[PyBackedStr],
        step: Option<u64>,
    ) -> Result<Option<u64>> {
        let mut puts = Few::new();
        for (key, value) in items {
            let key = request::key_of(key)?;
            match Encoded::of(value) {
                Ok(_) if self.holds_tree(py, key)? => return Ok(None),
                Ok(encoded) => puts.push((key, encoded)),
                Err(failure) if nested::may_be_nested(&failure) => return Ok(None),
                Err(failure) => return Err(failure.about_key(key)),
            }
        }
        let patches = request::encode_patches(patch)?;
        let mut changes = Few::new();
        for key in delete {
            if self.holds_tree(py, key)? {
                return Ok(None);
            }
            changes.push((&**key, Change::Delete));
        }
        for (key, value) in &puts {
            changes.push((*key, Change::Put(value.value_type(), value.data())));
        }
        for (key, offset, data) in &patches {
            changes.push((*key, Change::Patch(*offset, data.data())));
        }
        self.handle.apply(py, &changes, step).map(Some)
    }

    fn read_into(this: &Bound<Self>, targets: &[(String, Bound<PyAny>)]) -> Result<Vec<String>> {
        let py = this.py();
        if global::has_tensor(targets)? {
            return Ok(nested::call(py, "read_arrays", (this, targets))?.extract()?);
        }
        let handle = &this.get().handle;
        global::read_into(targets, |reads| {
            handle.locked(py, LARGE, |worker| global::run_all(reads, &worker.arrays()))
        })
    }

    fn read<'py>(&self, py: Python<'py>, key: &str) -> Result<Option<Bound<'py, PyAny>>> {
        loop {
            let look = |value: Value| {
                let size = value.bytes().len();
                let small = (size < LARGE).then(|| value.bytes().to_vec());
                decode::type_of(value).map(|found| (found, size, small))
            };
            let Some(found) = self.handle.locked(py, 0, |w| w.read(key, look))? else {
                return Ok(None);
            };
            let (value_type, size, small) = found?;
            if let Some(bytes) = small {
                return decode::copy(py, &value_type, &bytes).map(Some);
            }
            // Allocating may run Python, so it comes between two turns at the lock. Another thread
            // may change the value's shape meanwhile.
            let (object, mut contents) = decode::allocate(py, &value_type, size)?;
            let fill = |value: Value| {
                let alike = value.bytes().len() == size
                    && value.value_type().is_ok_and(|now| now == value_type);
                alike.then(|| contents.fill(value.bytes()))
            };
            if self.handle.locked(py, size, |w| w.read(key, fill))?.flatten().is_some() {
                return decode::finish(object, &value_type).map(Some);
            }
        }
    }
}

#[pymethods]
impl Worker {
    /// Your own copy of the last committed value of one of this worker's keys, or `default`.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        this: &Bound<'py, Self>,
        key: &str,
        default: Option<Bound<'py, PyAny>>,
    ) -> Result<Option<Bound<'py, PyAny>>> {
        let found = this.get().read(this.py(), key).map_err(|failure| failure.about_key(key))?;
        nested::resolve(this, key, found, default)
    }

    /// This worker's newest step, which after a restart is the one to go on from. None before the
    /// first.
    #[getter]
    fn step(&self, py: Python) -> Result<Option<u64>> {
        Ok(self.handle.locked(py, 0, |worker| Ok(worker.step()))?)
    }

    /// Restores an array, or a `Piece` of one, in place: from this worker's last commit, and beyond
    /// that from the other ranks' pieces, also after a resize. Returns False if there is no such array.
    fn read_array(this: &Bound<Self>, key: String, into: Bound<PyAny>) -> Result<bool> {
        Ok(Self::read_into(this, &[(key, into)])?.is_empty())
    }

    /// As `read_array`, for each key and array of a dict. Returns the keys that are absent.
    fn read_arrays(this: &Bound<Self>, targets: &Bound<PyMapping>) -> Result<Vec<String>> {
        Self::read_into(this, &global::targets_of(targets)?)
    }

    /// The job as it was before its last resize, or None if there has been none.
    fn previous(&self, py: Python) -> Result<Option<Cut>> {
        Ok(self.handle.locked(py, LARGE, job::Worker::previous)?.map(Cut::new))
    }

    /// This worker's keys, in order.
    fn keys(&self, py: Python) -> Result<Vec<String>> {
        Ok(self.handle.locked(py, 0, |worker| Ok(worker.keys()))?)
    }

    /// Changes any number of keys at once, or raises and changes none. Returns the commit's number.
    ///
    /// It removes the keys in `delete`, then sets `values`, then applies each `(key, offset, data)`
    /// in `patch`. Other keys stay as they are. With `step`, it is that step of a job in lock step.
    #[pyo3(signature = (values, *, step = None, patch = Vec::new(), delete = Vec::new()))]
    fn commit<'py>(
        this: &Bound<'py, Self>,
        values: &Bound<'py, PyAny>,
        step: Option<&Bound<'py, PyAny>>,
        patch: Vec<Patch<'py>>,
        delete: Vec<PyBackedStr>,
    ) -> Result<u64> {
        let py = this.py();
        let step = step.map(request::step_of).transpose()?;
        let mut items = Few::new();
        request::list_items(values, &mut items)?;
        if let Some(number) = this.get().commit_plain(py, &items, &patch, &delete, step)? {
            return Ok(number);
        }
        items.iter().try_for_each(|(key, _)| request::key_of(key).map(drop))?;
        Ok(nested::call(py, "commit", (this, &items[..], patch, delete, step))?.extract()?)
    }

    /// Commits `data`, which is bytes or an array, over part of a value, from a byte `offset` on.
    fn patch(&self, key: &str, offset: i64, data: &Bound<PyAny>) -> Result<u64> {
        let (offset, encoded) = request::patch_of(key, offset, data)?;
        self.handle.apply(data.py(), &[(key, Change::Patch(offset, encoded.data()))], None)
    }

    /// Commits the removal of a key, if it exists. This works even when memory is full.
    fn delete(this: &Bound<Self>, key: PyBackedStr) -> Result<u64> {
        Self::commit(this, &PyDict::new(this.py()), None, Vec::new(), vec![key])
    }

    /// Commits a key that every worker may write, and that `cut.shared` shows. The last write wins.
    fn put_shared(&self, key: &str, value: &Bound<PyAny>) -> Result<u64> {
        let encoded = Encoded::of(value).map_err(|failure| failure.about_key(key))?;
        let value_type = encoded.value_type();
        // The wait for the worker may release the GIL.
        let copy = encoded.data().small_array().map(Elements::to_vec).transpose()?;
        let data = copy.as_deref().map_or(encoded.data(), Data::Fixed);
        Ok(self.handle.locked(value.py(), data.size(), |worker| {
            data.with_bytes(|bytes| worker.put_shared(key, Trusted(value_type, bytes)))?
        })?)
    }

    /// All workers as they are now. Use it in a `with` block.
    fn snapshot(&self, py: Python) -> Result<Cut> {
        // Other protocols than the default copy everything, and may wait for a turn.
        Ok(Cut::new(self.handle.locked(py, LARGE, job::Worker::snapshot)?))
    }

    /// Sleeps until another worker has committed after the cut `since`, whose `with` block may have
    /// ended. Returns False if `timeout` seconds passed first.
    #[pyo3(signature = (since, timeout = None))]
    fn wait_for_change(&self, py: Python, since: &Cut, timeout: Option<f64>) -> Result<bool> {
        if timeout.is_some_and(f64::is_nan) {
            return Err(Failure::new(ErrorKind::Invalid, "the timeout is not a number"));
        }
        let patience =
            timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok());
        let patience = patience.unwrap_or(Duration::MAX);
        let shared = self.handle.shared(py)?;
        let began = Instant::now();
        loop {
            let left = patience.saturating_sub(began.elapsed());
            let turn = Some(left.min(SIGNAL_CHECK));
            let changed = py.detach(|| shared.wait_for_change(&since.commits, turn))?;
            if changed || left <= SIGNAL_CHECK {
                return Ok(changed);
            }
            py.check_signals()?;
        }
    }

    /// Returns once the last commit is on disk, with the id of that checkpoint. One that has a label
    /// is never pruned. In a job with steps, call this on all ranks after the same step.
    #[pyo3(signature = (label = None))]
    fn checkpoint(&self, py: Python, label: Option<String>) -> Result<u64> {
        self.handle.checkpoint(py, label)
    }

    /// A number larger than any that a call by any worker returned before this one began, also
    /// across restarts and restores.
    fn timestamp(&self, py: Python) -> Result<u64> {
        Ok(self.handle.locked(py, 0, |worker| worker.timestamp())?)
    }

    fn __repr__(&self) -> String {
        let Self { rank, workers, incarnation, .. } = self;
        format!("<checkpointd.Worker rank={rank} workers={workers} incarnation={incarnation}>")
    }

    // The rest is for the package's own Python.

    fn _leave(&self, py: Python) -> Result<()> {
        Ok(self.handle.leave(py)?)
    }

    fn _has(&self, py: Python, key: &str) -> Result<bool> {
        Ok(self.handle.locked(py, 0, |worker| worker.size(key))?.is_some())
    }

    fn _tree(&self, py: Python, key: &str) -> Result<Option<Tree>> {
        if !self.has_trees.load(Relaxed) {
            return Ok(None);
        }
        Ok(self.handle.locked(py, 0, |worker| worker.read(key, Tree::in_value))?.flatten())
    }

    #[pyo3(signature = (values, spans, patch, delete, step, threads, later = None))]
    #[allow(clippy::too_many_arguments)]
    fn _commit_spans(
        &self,
        values: &Bound<PyDict>,
        spans: Vec<Span>,
        patch: Vec<Patch>,
        delete: Vec<PyBackedStr>,
        step: Option<u64>,
        threads: usize,
        later: Option<(Vec<Span>, Py<PyAny>)>,
    ) -> Result<u64> {
        let py = values.py();
        let items: Vec<_> = values.iter().collect();
        let mut puts = Vec::new();
        for (key, value) in &items {
            let key = request::key_of(key)?;
            puts.push((key, Encoded::of(value).map_err(|failure| failure.about_key(key))?));
        }
        let patches = request::encode_patches(&patch)?;
        let deletions = delete.iter().map(|key| (&**key, Change::Delete));
        let puts = puts.iter().map(|(key, it)| (*key, Change::Put(it.value_type(), it.data())));
        let patches = patches.iter().map(|(key, at, it)| (*key, Change::Patch(*at, it.data())));
        let has_tree = items.iter().any(|(_, value)| value.is_exact_instance_of::<Tree>());
        let bulk = Bulk {
            changes: &deletions.chain(puts).collect::<Vec<_>>(),
            spans: &spans,
            patches: &patches.collect::<Vec<_>>(),
            has_tree,
            step,
            threads,
            later: later.as_ref(),
        };
        self.has_trees.fetch_or(has_tree, Relaxed);
        self.handle.locked(py, LARGE, |worker| Ok(bulk.commit(worker)))?
    }

    /// Of those keys that are arrays of this worker, or have pieces.
    fn _whole_types<'py>(&self, py: Python<'py>, keys: Vec<String>) -> Result<WholeTypes<'py>> {
        let found = self.handle.locked(py, LARGE, |worker| span::whole_types(worker, keys))?;
        span::whole_types_for_python(py, found)
    }

    fn _read_spans(&self, py: Python, spans: Vec<Span>, threads: usize) -> Result<()> {
        Ok(self
            .handle
            .locked(py, LARGE, |worker| span::read_all(&worker.arrays(), &spans, threads))?)
    }

    fn _exchange_samples(&self, py: Python, ours: &[u8]) -> Result<Vec<(usize, Vec<u8>)>> {
        Ok(self.handle.locked(py, LARGE, |worker| replicas::exchange_samples(worker, ours))?)
    }
}
