//! The changes of one commit, in a form that needs no Python.

use job::{Commit, Result, Trusted, Type, Worker};

use crate::encode::Data;
use crate::limits::LARGE;

#[derive(Clone, Copy)]
pub enum Change<'a> {
    Delete,
    Put(&'a Type, Data<'a>),
    Patch(u64, Data<'a>),
}

impl<'a> Change<'a> {
    /// A copy of the data, if it is an array that has to be copied before the GIL is released.
    pub fn copy_small_array(self) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Delete => Ok(None),
            Self::Put(_, data) | Self::Patch(_, data) => {
                data.small_array().map(|elements| elements.to_vec()).transpose()
            }
        }
    }

    /// The same change, with its data taken from a copy.
    pub fn reading(self, copy: &'a [u8]) -> Self {
        match self {
            Self::Delete => self,
            Self::Put(value_type, _) => Self::Put(value_type, Data::Fixed(copy)),
            Self::Patch(offset, _) => Self::Patch(offset, Data::Fixed(copy)),
        }
    }
}

/// Whether a commit has too little to do without the GIL for releasing it to be worth while.
#[inline(always)]
pub fn is_small(worker: &Worker, changes: &[(&str, Change)]) -> Result<bool> {
    let mut bytes = 0usize;
    for (key, change) in changes {
        let size = match change {
            Change::Put(_, data) if data.small_array().is_some() => 0,
            Change::Put(_, data) => data.size(),
            // A patch may have to copy the whole value first, and a delete gives its pages back.
            Change::Patch(..) | Change::Delete => worker.size(key)?.unwrap_or(0) as usize,
        };
        bytes = bytes.saturating_add(size);
    }
    Ok(bytes < LARGE)
}

#[inline(always)]
pub fn commit(worker: &mut Worker, changes: &[(&str, Change)], step: Option<u64>) -> Result<u64> {
    let mut commit = worker.begin();
    stage(&mut commit, changes)?;
    if let Some(step) = step {
        commit.step(step);
    }
    commit.commit()
}

#[inline(always)]
pub fn stage(commit: &mut Commit, changes: &[(&str, Change)]) -> Result<()> {
    for &(key, change) in changes {
        match change {
            Change::Delete => commit.delete(key),
            Change::Put(value_type, Data::Fixed(bytes)) => {
                commit.put(key, Trusted(value_type, bytes))
            }
            Change::Put(value_type, Data::Array(elements)) => match elements.contiguous() {
                Some(bytes) => commit.put(key, Trusted(value_type, bytes)),
                None => commit.write(key, value_type, elements.size(), |to| elements.gather(to)),
            },
            Change::Patch(offset, data) => {
                data.with_bytes(|bytes| commit.patch(key, offset, bytes))?
            }
        };
    }
    Ok(())
}
