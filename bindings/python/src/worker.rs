//! The worker.
//!
//! Whoever holds the worker's lock runs no Python and never waits for the GIL, and whoever holds
//! the GIL never waits for the lock. So threads, signal handlers and finalisers cannot deadlock.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use job::{ErrorKind, SharedWorker, Trusted, Value};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyMapping, PyString};
use smallvec::SmallVec;

use crate::array::Elements;
use crate::change::{self, Change};
use crate::cut::Cut;
use crate::decode;
use crate::encode::{Data, Encoded};
use crate::error::{Failure, Result, class_of};
use crate::global;
use crate::limits::LARGE;

/// How long a wait goes without looking for Ctrl-C.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

/// Most commits need no allocation.
type Few<T> = SmallVec<[T; 4]>;

/// Becomes the worker that `checkpointd run` started this process as. Attach once, and share the
/// result among threads.
#[pyfunction]
pub fn attach() -> Result<Worker> {
    // This takes locks that a child needs too. Under the GIL, no thread forks meanwhile.
    let worker = job::attach()?;
    Ok(Worker {
        rank: worker.rank(),
        workers: worker.workers(),
        incarnation: worker.incarnation(),
        shared: Arc::new(worker.into()),
    })
}

/// One worker of a job. It writes its own keys, and reads everyone's through `snapshot()`.
#[pyclass(frozen, module = "checkpointd")]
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
    shared: Arc<SharedWorker>,
}

impl Worker {
    /// Releases the GIL if the operation may copy many `bytes`, or has to wait for its turn.
    #[inline(always)]
    fn locked<R: Send>(
        &self,
        py: Python,
        bytes: usize,
        operation: impl FnOnce(&mut job::Worker) -> job::Result<R> + Send,
    ) -> job::Result<R> {
        if bytes < LARGE
            && let Some(mut worker) = self.shared.try_lock()
        {
            return operation(&mut worker);
        }
        py.detach(|| operation(&mut *self.shared.lock()?))
    }

    #[inline(always)]
    fn apply(&self, py: Python, changes: &[(&str, Change)]) -> Result<u64> {
        if let Some(mut worker) = self.shared.try_lock()
            && change::is_small(&worker, changes)?
        {
            return Ok(change::commit(&mut worker, changes)?);
        }
        self.apply_without_gil(py, changes)
    }

    #[inline(never)]
    fn apply_without_gil(&self, py: Python, changes: &[(&str, Change)]) -> Result<u64> {
        let copies = changes.iter().map(|(_, change)| change.copy_small_array());
        let copies = copies.collect::<job::Result<Vec<_>>>()?;
        let mut changes = changes.to_vec();
        for ((_, change), copy) in changes.iter_mut().zip(&copies) {
            if let Some(copy) = copy {
                *change = change.reading(copy);
            }
        }
        Ok(py.detach(|| change::commit(&mut *self.shared.lock()?, &changes))?)
    }

    fn read_into(&self, py: Python, targets: &[(String, Bound<PyAny>)]) -> Result<Vec<String>> {
        global::read_into(targets, |reads| {
            self.locked(py, LARGE, |worker| global::run_all(reads, &worker.arrays()))
        })
    }

    fn read<'py>(&self, py: Python<'py>, key: &str) -> Result<Option<Bound<'py, PyAny>>> {
        loop {
            let look = |value: Value| {
                let size = value.bytes().len();
                let small = (size < LARGE).then(|| value.bytes().to_vec());
                decode::type_of(value).map(|found| (found, size, small))
            };
            let Some(found) = self.locked(py, 0, |w| w.read(key, look))? else { return Ok(None) };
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
            if self.locked(py, size, |w| w.read(key, fill))?.flatten().is_some() {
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
        &self,
        py: Python<'py>,
        key: &str,
        default: Option<Bound<'py, PyAny>>,
    ) -> Result<Option<Bound<'py, PyAny>>> {
        Ok(self.read(py, key).map_err(|failure| failure.about_key(key))?.or(default))
    }

    /// Restores an array, or a `Piece` of one, in place: from this worker's last commit, and beyond
    /// that from the other ranks' pieces, also after a resize. Returns False if there is no such array.
    fn read_array(&self, key: String, into: Bound<PyAny>) -> Result<bool> {
        Ok(self.read_into(into.py(), &[(key, into)])?.is_empty())
    }

    /// As `read_array`, for each key and array of a dict. Returns the keys that are absent.
    fn read_arrays(&self, targets: &Bound<PyMapping>) -> Result<Vec<String>> {
        self.read_into(targets.py(), &global::targets_of(targets)?)
    }

    /// The job as it was before its last resize, or None if there has been none.
    fn previous(&self, py: Python) -> Result<Option<Cut>> {
        Ok(self.locked(py, LARGE, job::Worker::previous)?.map(Cut::new))
    }

    /// This worker's keys, in order.
    fn keys(&self, py: Python) -> Result<Vec<String>> {
        Ok(self.locked(py, 0, |worker| Ok(worker.keys()))?)
    }

    /// Changes any number of keys at once, or raises and changes none. Returns the commit's number.
    ///
    /// It removes the keys in `delete`, then sets `values`, then applies each `(key, offset, data)`
    /// in `patch`. Other keys stay as they are.
    #[pyo3(signature = (values, *, patch = Vec::new(), delete = Vec::new()))]
    fn commit<'py>(
        &self,
        values: &Bound<'py, PyAny>,
        patch: Vec<(PyBackedStr, i64, Bound<'py, PyAny>)>,
        delete: Vec<PyBackedStr>,
    ) -> Result<u64> {
        // Encoding may run Python, and with it a thread that changes the dict.
        let mut items = Few::new();
        match values.cast_exact::<PyDict>() {
            Ok(dict) => dict.iter().for_each(|item| items.push(item)),
            Err(_) => items.extend(items_of(values)?),
        }
        let mut puts = Few::new();
        for (key, value) in &items {
            let key = key_of(key)?;
            puts.push((key, Encoded::of(value).map_err(|failure| failure.about_key(key))?));
        }
        let mut patches = Vec::new();
        for (key, offset, data) in &patch {
            patches.push((&**key, patch_of(key, *offset, data)?));
        }

        let mut changes = Few::new();
        for key in &delete {
            changes.push((&**key, Change::Delete));
        }
        for (key, value) in &puts {
            changes.push((*key, Change::Put(value.value_type(), value.data())));
        }
        for (key, (offset, data)) in &patches {
            changes.push((*key, Change::Patch(*offset, data.data())));
        }
        self.apply(values.py(), &changes)
    }

    /// Commits `data`, which is bytes or an array, over part of a value, from a byte `offset` on.
    fn patch(&self, key: &str, offset: i64, data: &Bound<PyAny>) -> Result<u64> {
        let (offset, encoded) = patch_of(key, offset, data)?;
        self.apply(data.py(), &[(key, Change::Patch(offset, encoded.data()))])
    }

    /// Commits the removal of a key, if it exists. This works even when memory is full.
    fn delete(&self, py: Python, key: &str) -> Result<u64> {
        self.apply(py, &[(key, Change::Delete)])
    }

    /// Commits a key that every worker may write, and that `cut.shared` shows. The last write wins.
    fn put_shared(&self, key: &str, value: &Bound<PyAny>) -> Result<u64> {
        let encoded = Encoded::of(value).map_err(|failure| failure.about_key(key))?;
        let value_type = encoded.value_type();
        // The wait for the worker may release the GIL.
        let copy = encoded.data().small_array().map(Elements::to_vec).transpose()?;
        let data = copy.as_deref().map_or(encoded.data(), Data::Fixed);
        Ok(self.locked(value.py(), data.size(), |worker| {
            data.with_bytes(|bytes| worker.put_shared(key, Trusted(value_type, bytes)))?
        })?)
    }

    /// All workers as they are now. Use it in a `with` block.
    fn snapshot(&self, py: Python) -> Result<Cut> {
        // Other protocols than the default copy everything, and may wait for a turn.
        Ok(Cut::new(self.locked(py, LARGE, job::Worker::snapshot)?))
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
        let began = Instant::now();
        loop {
            let left = patience.saturating_sub(began.elapsed());
            let turn = Some(left.min(SIGNAL_CHECK));
            let changed = py.detach(|| self.shared.wait_for_change(&since.commits, turn))?;
            if changed || left <= SIGNAL_CHECK {
                return Ok(changed);
            }
            py.check_signals()?;
        }
    }

    /// Returns once the last commit is on disk, with the id of that checkpoint.
    fn checkpoint(&self, py: Python) -> Result<u64> {
        // The request cannot be interrupted, so a thread makes it, and Ctrl-C leaves that behind.
        let shared = self.shared.clone();
        let (sender, mut receiver) = channel();
        let request = std::thread::Builder::new().spawn(move || sender.send(shared.checkpoint()));
        let request = request.map_err(PyErr::from)?;
        loop {
            let waiting = &mut receiver;
            match py.detach(move || waiting.recv_timeout(SIGNAL_CHECK)) {
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                reply => {
                    // Its share of the worker must not keep the rank past our return.
                    let _ = request.join();
                    return Ok(reply.expect("the request panicked")?);
                }
            }
        }
    }

    /// A number larger than any that a call by any worker returned before this one began, also
    /// across restarts and restores.
    fn timestamp(&self, py: Python) -> Result<u64> {
        Ok(self.locked(py, 0, |worker| worker.timestamp())?)
    }

    fn __repr__(&self) -> String {
        let Self { rank, workers, incarnation, .. } = self;
        format!("<checkpointd.Worker rank={rank} workers={workers} incarnation={incarnation}>")
    }
}

#[cold]
fn items_of<'py>(
    values: &Bound<'py, PyAny>,
) -> Result<Vec<(Bound<'py, PyAny>, Bound<'py, PyAny>)>> {
    let Ok(mapping) = values.cast::<PyMapping>() else {
        let message = format!("commit takes a dict of keys and values, not {}", class_of(values));
        return Err(Failure::new(ErrorKind::Type, message));
    };
    Ok(mapping.items()?.extract()?)
}

#[inline(always)]
fn key_of<'a>(key: &'a Bound<PyAny>) -> Result<&'a str> {
    match key.cast_exact::<PyString>().or_else(|_| key.cast()) {
        Ok(text) => Ok(text.to_str()?),
        Err(_) => {
            Err(Failure::new(ErrorKind::Type, format!("a key is a str, not {}", class_of(key))))
        }
    }
}

fn patch_of<'py>(key: &str, offset: i64, data: &Bound<'py, PyAny>) -> Result<(u64, Encoded<'py>)> {
    let negative = |_| Failure::new(ErrorKind::Invalid, format!("the offset {offset} is negative"));
    let about_key = |failure: Failure| failure.about_key(key);
    let offset = u64::try_from(offset).map_err(negative).map_err(about_key)?;
    let data = Encoded::of_patch(data).map_err(about_key)?;
    Ok((offset, data))
}
