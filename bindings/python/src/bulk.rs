//! A commit of many arrays, of which some may be copied while the program goes on.

use job::{Commit, Type};
use pyo3::prelude::*;

use crate::change::{self, Change};
use crate::error::Result;
use crate::nested::MARK_KEY;
use crate::span::Span;

pub struct Bulk<'a> {
    pub changes: &'a [(&'a str, Change<'a>)],
    pub spans: &'a [Span],
    /// They come last, since they may be of any of the above.
    pub patches: &'a [(&'a str, Change<'a>)],
    pub has_tree: bool,
    pub step: Option<u64>,
    pub threads: usize,
    /// The spans that the program does not wait for, and the `Watch` of `_background.py`.
    pub later: Option<&'a (Vec<Span>, Py<PyAny>)>,
}

impl Bulk<'_> {
    /// Call this without the GIL.
    pub fn commit(&self, worker: &mut job::Worker) -> Result<u64> {
        let mut commit = worker.begin();
        change::stage(&mut commit, self.changes)?;
        put_all(&mut commit, self.spans, self.threads);
        change::stage(&mut commit, self.patches)?;
        if self.has_tree {
            commit.put_reserved(MARK_KEY, true);
        }
        if let Some((spans, watch)) = self.later {
            // The program computes meanwhile.
            let threads = self.threads.div_ceil(2);
            put_watched(&mut commit, spans, threads, watch)?;
        }
        if let Some(step) = self.step {
            commit.step(step);
        }
        Ok(commit.commit()?)
    }
}

fn put_all(commit: &mut Commit, spans: &[Span], threads: usize) {
    let types: Vec<_> = spans.iter().map(|span| Type::from(span.array.clone())).collect();
    let values = spans.iter().zip(&types).map(|(span, kind)| (&*span.key, kind, span.bytes()));
    commit.put_all(&values.collect::<Vec<_>>(), threads);
}

/// The watch compares the tensors' versions. The samples show changes that torch does not count,
/// such as those through `.data`.
fn put_watched(
    commit: &mut Commit,
    spans: &[Span],
    threads: usize,
    watch: &Py<PyAny>,
) -> PyResult<()> {
    let samples: Vec<_> = spans.iter().map(Span::sample).collect();
    Python::attach(|py| watch.call_method0(py, "started").map(drop))?;
    put_all(commit, spans, threads);
    Python::attach(|py| watch.call_method0(py, "copied").map(drop))?;
    for (span, before) in spans.iter().zip(samples) {
        if span.sample() != before {
            Python::attach(|py| watch.call_method1(py, "changed", (&*span.key,)).map(drop))?;
        }
    }
    Ok(())
}
