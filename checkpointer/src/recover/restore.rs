//! From a checkpoint to a new segment.

use std::sync::Arc;

use job_core::{JobSegment, Plan, Progress, Reader, Result, Role};
use snapshot::Error::StateTooLarge;
use snapshot::keyed::adapter::State;
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Layout, Steps, Writer};
use store::{Checkpoint, Entry, Store, WorkerInfo};

/// Fills a segment that nobody else has opened, verifying every byte. Each worker's values become
/// one commit with the number that it had reached. `progress` gets the bytes done since its last call.
pub fn restore(
    segment: &Arc<JobSegment>,
    store: &mut Store,
    checkpoint: &Checkpoint,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let workers = &checkpoint.summary().workers;
    let started =
        || workers.iter().map(|worker| worker.commit).enumerate().filter(|&(_, commit)| commit > 0);
    match segment.plan {
        Plan::Stamped(layout) => {
            let writers =
                started().map(|(rank, commit)| stage(segment, layout, checkpoint, rank, commit));
            let writers = writers
                .collect::<snapshot::Result<Vec<_>>>()
                .map_err(|error| segment.explain(error))?;
            let mut targets = Vec::new();
            for &(entry, at) in writers.iter().flat_map(|(_, places)| places) {
                // SAFETY: reserved ranges do not overlap, and are ours alone until the commits below.
                #[allow(unsafe_code)]
                targets.push((entry, unsafe { segment.memory.lend_mut(at, entry.size()) }?));
            }
            store.restore(checkpoint, targets, progress)?;
            let step = job_core::stored_step(checkpoint)?;
            for (mut writer, _) in writers {
                match step {
                    Some(step) => writer.commit_step(step),
                    None => writer.commit(),
                }
                .map_err(|error| segment.explain(error))?;
            }
            // This makes the step the line, and moves no rank.
            Steps::new(&segment.memory, &layout).roll_back()?;
        }
        Plan::Adapted(_, shape) => {
            let reader = Reader::new(segment.clone(), Role::Daemon);
            for (rank, commit) in started() {
                let _lease = segment.take_rank(rank)?;
                let mut writer = reader.adapter(reader.object(rank)?, rank, State::before(commit));
                let entries = checkpoint.entries(rank);
                // Before allocating: what `stamped` saved may be most of the machine's memory.
                let bytes = entries.iter().map(|entry| entry.size() as usize).sum();
                if bytes > shape.value_bytes {
                    return Err(StateTooLarge { bytes, limit: shape.value_bytes }.into());
                }
                let mut values: Vec<_> =
                    entries.iter().map(|entry| vec![0; entry.size() as usize]).collect();
                let targets = entries.iter().zip(values.iter_mut().map(Vec::as_mut_slice));
                store.restore(checkpoint, targets.collect(), progress)?;
                for (entry, bytes) in entries.iter().zip(values) {
                    writer.put(entry.name(), tag_of(entry), &bytes)?;
                }
                segment.announce(rank, writer.commit()?)?;
            }
        }
    }
    for (rank, &WorkerInfo { incarnation, finished, .. }) in workers.iter().enumerate() {
        segment.set_progress(rank, Progress { incarnation, finished })?;
    }
    Ok(())
}

type Staged<'a> = (Writer<shm_registers::Mapped>, Vec<(&'a Entry, u64)>);

fn stage<'a>(
    segment: &JobSegment,
    layout: Layout,
    checkpoint: &'a Checkpoint,
    rank: usize,
    commit: u64,
) -> snapshot::Result<Staged<'a>> {
    let mut writer = Writer::join_at(segment.memory.mapping_on_touch(), layout, rank, commit)?;
    let reserve =
        |entry: &'a Entry| Ok((entry, writer.reserve(entry.name(), tag_of(entry), entry.size())?));
    let places = checkpoint.entries(rank).iter().map(reserve).collect::<snapshot::Result<_>>()?;
    Ok((writer, places))
}

fn tag_of(entry: &Entry) -> Tag<'_> {
    Tag { kind: entry.kind(), detail: entry.detail() }
}
