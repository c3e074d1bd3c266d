//! From a checkpoint to a new segment.

use std::sync::Arc;

use job_core::{JobSegment, Plan, Reader, Result, Role};
use snapshot::Error::StateTooLarge;
use snapshot::keyed::adapter::State;
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Layout, Steps, Writer};
use store::{Checkpoint, Entry, Store};

use super::contents::{Contents, Named, RankContents};
use super::resize;

/// Fills a segment that nobody else has opened, verifying every byte. Each worker's values become
/// one commit with the number that it had reached. `progress` gets the bytes done since its last call.
pub fn restore(
    segment: &Arc<JobSegment>,
    store: &mut Store,
    checkpoint: &Checkpoint,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let contents = if checkpoint.summary().workers.len() == segment.workers() {
        Contents::as_stored(checkpoint)
    } else {
        resize::deal(checkpoint, segment.workers())?
    };
    let started = || (0..segment.workers()).filter(|&rank| contents.ranks[rank].commit > 0);
    match segment.plan {
        Plan::Stamped(layout) => {
            let writers = started().map(|rank| stage(segment, layout, &contents, rank));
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
            for rank in started() {
                let RankContents { commit, values: ref named, .. } = contents.ranks[rank];
                let _lease = segment.take_rank(rank)?;
                let mut writer = reader.adapter(reader.object(rank)?, rank, State::before(commit));
                let entries: Vec<_> = named.iter().map(|value| value.entry).collect();
                // Before allocating: what `stamped` saved may be most of the machine's memory.
                let bytes = entries.iter().map(|entry| entry.size() as usize).sum();
                if bytes > shape.value_bytes {
                    return Err(StateTooLarge { bytes, limit: shape.value_bytes }.into());
                }
                let mut values: Vec<_> =
                    entries.iter().map(|entry| vec![0; entry.size() as usize]).collect();
                let targets = entries.into_iter().zip(values.iter_mut().map(Vec::as_mut_slice));
                store.restore(checkpoint, targets.collect(), progress)?;
                for (Named { name, entry }, bytes) in named.iter().zip(values) {
                    writer.put(name, tag_of(entry), &bytes)?;
                }
                contents.note_resize(rank, &mut writer)?;
                segment.announce(rank, writer.commit()?)?;
            }
        }
    }
    for (rank, contents) in contents.ranks.iter().enumerate() {
        segment.set_progress(rank, contents.progress)?;
    }
    Ok(())
}

type Staged<'a> = (Writer<shm_registers::Mapped>, Vec<(&'a Entry, u64)>);

fn stage<'a>(
    segment: &JobSegment,
    layout: Layout,
    contents: &Contents<'a>,
    rank: usize,
) -> snapshot::Result<Staged<'a>> {
    let RankContents { commit, ref values, .. } = contents.ranks[rank];
    let mut writer = Writer::join_at(segment.memory.mapping_on_touch(), layout, rank, commit)?;
    contents.note_resize(rank, &mut writer)?;
    let mut places = Vec::new();
    for &Named { ref name, entry } in values {
        places.push((entry, writer.reserve(name, tag_of(entry), entry.size())?));
    }
    Ok((writer, places))
}

fn tag_of(entry: &Entry) -> Tag<'_> {
    Tag { kind: entry.kind(), detail: entry.detail() }
}
