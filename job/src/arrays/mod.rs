//! Global arrays: reading any part of one, from whichever pieces cover it.

mod blocks;
mod many;
mod pieces;

use std::cell::{OnceCell, RefCell};

use job_core::source::{Entry, copy_runs};

use self::blocks::{Transfer, Wanted};
use self::pieces::{Layer, Pieces};
use crate::engine::Engine;
use crate::{ArrayType, Cut, Error, ErrorKind, Part, Result, Value, Worker};

/// The global arrays of a [cut](Cut::arrays), or those that a [worker](Worker::arrays) resumes from.
///
/// Until every rank has committed a key after a resize, the old job's pieces stand in for what is
/// missing. Where pieces overlap, a worker's own counts, and otherwise that of the lowest rank.
pub struct Arrays<'a> {
    reader: Reader<'a>,
    /// Listed when they are first needed. A worker's own commit often has all that it asks for.
    pieces: OnceCell<Pieces>,
}

enum Reader<'a> {
    Cut(&'a Cut),
    Worker(RefCell<&'a mut Worker>),
}

/// The copies that make up a read.
struct Plan<'a> {
    from_own: Vec<Transfer>,
    from_others: Vec<(&'a Entry, Vec<Transfer>)>,
}

impl Cut {
    /// The global arrays that the workers' pieces make up.
    pub fn arrays(&self) -> Arrays<'_> {
        Arrays { reader: Reader::Cut(self), pieces: OnceCell::new() }
    }
}

impl Worker {
    /// The arrays that this rank resumes from: its own last commit, and beyond that the other ranks'
    /// pieces at its step, even if they have gone on since. Read them before committing another step.
    pub fn arrays(&mut self) -> Arrays<'_> {
        Arrays { reader: Reader::Worker(RefCell::new(self)), pieces: OnceCell::new() }
    }

    /// The line stays at a resumed rank's step until that rank has committed another.
    pub(crate) fn snapshot_at_line(&mut self) -> Result<Cut> {
        self.check_lease()?;
        match self.engine {
            Engine::Native(_) => self.cuts.take_at_line(),
            Engine::Remote(_) | Engine::Adapted(_) => self.snapshot(),
        }
    }
}

impl Arrays<'_> {
    /// Copies the part that `wanted` names, in its order, straight into a buffer of its size.
    /// Returns false if there is no such array.
    ///
    /// # Errors
    /// `Type`, before anything is copied, if the array has another element type or shape, or its pieces
    /// disagree or leave a gap in that part. `Invalid` if `wanted` is malformed or `into` does not fit
    /// it, or if a worker needs pieces of a step that the others do not hold. Also those
    /// of [`Worker::snapshot`] and [`Item::value`](crate::Item::value).
    pub fn read(&self, key: &str, wanted: &ArrayType, into: &mut [u8]) -> Result<bool> {
        self.fill(key, wanted, into).map_err(|error| error.about_key(key))
    }

    /// The type of the whole array, if there is one.
    ///
    /// # Errors
    /// `Type` if the key is not an array or its pieces disagree, and those of [`Worker::snapshot`].
    pub fn whole_type(&self, key: &str) -> Result<Option<ArrayType>> {
        let array = self.any_type(key).map_err(|error| error.about_key(key))?;
        Ok(array.map(|array| ArrayType { part: Part::Whole, ..array }))
    }

    /// As [`Arrays::whole_type`], but it fails as a read of the whole would. So nobody allocates for
    /// an array that is mostly missing.
    #[doc(hidden)]
    pub fn covered_type(&self, key: &str) -> Result<Option<ArrayType>> {
        let Some(whole) = self.whole_type(key)? else { return Ok(None) };
        self.plan(key, &whole).map_err(|error| error.about_key(key))?;
        Ok(Some(whole))
    }

    /// The keys that have pieces, in order.
    ///
    /// # Errors
    /// Those of [`Worker::snapshot`].
    pub fn keys(&self) -> Result<Vec<String>> {
        Ok(self.pieces()?.keys())
    }

    fn any_type(&self, key: &str) -> Result<Option<ArrayType>> {
        if let Some(own) = self.own_type(key)? {
            return Ok(Some(own));
        }
        Ok(self.layers(key, false)?.first().map(|layer| layer[0].array.clone()))
    }

    fn fill(&self, key: &str, wanted: &ArrayType, into: &mut [u8]) -> Result<bool> {
        wanted.check_size(into.len() as u64)?;
        let Some(Plan { from_own, from_others }) = self.plan(key, wanted)? else {
            return Ok(false);
        };
        let mut runs = from_own.into_iter().flatten();
        self.with_own(key, |value| copy_runs(value.bytes(), &mut runs, into))?;
        for (entry, transfers) in from_others {
            if !transfers.is_empty() {
                let mut runs = transfers.into_iter().flatten();
                self.pieces()?.source.read_runs(entry, &mut runs, into)?;
            }
        }
        Ok(true)
    }

    /// `None` if there is no such array.
    fn plan(&self, key: &str, wanted: &ArrayType) -> Result<Option<Plan<'_>>> {
        let mut missing = Wanted::new(wanted, wanted.element_size()?);

        let own = self.own_type(key)?;
        let mut from_own = Vec::new();
        if let Some(own) = &own {
            check_same_array(own, wanted)?;
            from_own = missing.take_from(own);
        }
        let mut from_others = Vec::new();
        if own.is_none() || missing.gap().is_some() {
            let layers = self.layers(key, own.is_some())?;
            if own.is_none() && layers.is_empty() {
                return Ok(None);
            }
            for layer in layers {
                check_same_array(&layer[0].array, wanted)?;
                for piece in layer {
                    from_others.push((piece.entry, missing.take_from(&piece.array)));
                }
                if missing.gap().is_none() {
                    break;
                }
            }
        }
        if let Some(index) = missing.gap() {
            let shape = &wanted.shape;
            return Err(Error::new(
                ErrorKind::Type,
                format!(
                    "no piece holds the element {index:?} of the array of the shape {shape:?}: the \
                     ranks' pieces must cover all that is read"
                ),
            ));
        }

        Ok(Some(Plan { from_own, from_others }))
    }

    fn with_own<R>(&self, key: &str, look: impl FnOnce(Value) -> R) -> Result<Option<R>> {
        match &self.reader {
            Reader::Cut(_) => Ok(None),
            Reader::Worker(worker) => worker.borrow().read(key, look),
        }
    }

    fn own_type(&self, key: &str) -> Result<Option<ArrayType>> {
        let describe = |value: Value| {
            let value_type = value.value_type()?;
            let Some(array) = value_type.as_array() else {
                let message = format!("the value has the type {value_type}, and was read as array");
                return Err(Error::new(ErrorKind::Type, message));
            };
            array.check_size(value.bytes().len() as u64)?;
            Ok(array)
        };
        self.with_own(key, describe)?.transpose()
    }

    fn layers(&self, key: &str, has_own: bool) -> Result<Vec<Layer<'_>>> {
        let pieces = self.pieces()?;
        let Reader::Worker(worker) = &self.reader else { return pieces.layers(key, false) };
        let Some(step) = worker.borrow().step() else {
            // Pieces of a key that this rank has yet to commit are from ranks that started sooner.
            // They are not what it resumes from.
            return pieces.layers(key, !has_own);
        };
        if pieces.step != Some(step) && (has_own || pieces.has_new_pieces(key)) {
            let message = format!(
                "the other ranks do not all hold step {step}, which this rank is on: read their \
                 pieces before committing a step, and do not run the job with --restart one"
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        pieces.layers(key, false)
    }

    fn pieces(&self) -> Result<&Pieces> {
        if let Some(pieces) = self.pieces.get() {
            return Ok(pieces);
        }
        let source = match &self.reader {
            Reader::Cut(cut) => cut.source.clone(),
            Reader::Worker(worker) => worker.borrow_mut().snapshot_at_line()?.source,
        };
        let pieces = Pieces::of(source)?;
        Ok(self.pieces.get_or_init(|| pieces))
    }
}

fn check_same_array(stored: &ArrayType, wanted: &ArrayType) -> Result<()> {
    if stored.dtype == wanted.dtype && stored.shape == wanted.shape {
        return Ok(());
    }
    let message = format!(
        "the array was committed as {}{:?}, and is read as {}{:?}",
        stored.dtype, stored.shape, wanted.dtype, wanted.shape
    );
    Err(Error::new(ErrorKind::Type, message))
}
