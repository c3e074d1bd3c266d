//! Reading many arrays at once, as a restore does.

use std::cmp::Reverse;

use job_core::source::copy_runs;
use shm_registers::stream_slice;

use super::{Arrays, Plan, Reader};
use crate::{ArrayType, Error, ErrorKind, Result, parallel};

impl Arrays<'_> {
    /// As [`Arrays::read`] for each key, on several threads. Nothing is copied unless all can be read.
    #[doc(hidden)]
    pub fn read_all(
        &self,
        reads: Vec<(&str, &ArrayType, &mut [u8])>,
        threads: usize,
    ) -> Result<()> {
        let mut planned = Vec::new();
        for (key, wanted, into) in reads {
            let plan = self.plan_present(key, wanted, into.len());
            planned.push((key, plan.map_err(|error| error.about_key(key))?, into));
        }
        // So that no thread is left with a large one at the end.
        planned.sort_by_key(|(_, _, into)| Reverse(into.len()));
        let bytes = planned.iter().map(|(_, _, into)| into.len()).sum();

        let worker = match &self.reader {
            Reader::Worker(worker) => Some(worker.borrow()),
            Reader::Cut(_) => None,
        };
        let mut tasks = Vec::new();
        for (key, plan, into) in planned {
            let own = match &worker {
                Some(worker) if !plan.from_own.is_empty() => worker.own_bytes(key)?,
                _ => None,
            };
            tasks.push((own, plan, into));
        }
        let source = self.pieces.get().map(|pieces| &*pieces.source);
        parallel::run_all(tasks, bytes, threads, |(own, plan, into)| {
            let mut runs = plan.from_own.into_iter().flatten();
            match own {
                Some(own) if bytes >= parallel::UNCACHED => {
                    for (offset, range) in runs {
                        stream_slice(&own[offset..][..range.len()], &mut into[range]);
                    }
                }
                Some(own) => copy_runs(&own, &mut runs, into),
                None => {}
            }
            for (entry, transfers) in plan.from_others {
                let source = source.expect("the plan has listed the pieces");
                if !transfers.is_empty() {
                    source.read_runs(entry, &mut transfers.into_iter().flatten(), into)?;
                }
            }
            Ok(())
        })
    }

    fn plan_present(&self, key: &str, wanted: &ArrayType, len: usize) -> Result<Plan<'_>> {
        wanted.check_size(len as u64)?;
        let absent = || Error::new(ErrorKind::NotFound, "there is no such array");
        self.plan(key, wanted)?.ok_or_else(absent)
    }
}
