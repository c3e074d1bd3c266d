//! Dealing a checkpoint out to another number of ranks. See [`job_core::previous`].
//!
//! Only the new segment is written. A kill leaves the old job's checkpoint as it was, and every
//! checkpoint of the new job has all that is still needed of the old one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use job_core::previous::{Carried, PIECE, RESIZE_KEY, Resize};
use job_core::{Progress, Result};
use snapshot::keyed::{reserved, shared};
use store::{Checkpoint, Entry};
use tracing::{info, warn};

use super::contents::{Contents, Named, RankContents};

/// The warning names this many keys.
const MOST_NAMED: usize = 20;

/// A checkpoint's values, by what a resize does with them.
#[derive(Default)]
struct Sorted<'a> {
    /// Each with its rank. Reserved keys are among them.
    own: Vec<(usize, &'a Entry)>,
    /// The last write of each shared key.
    shared: BTreeMap<&'a [u8], (usize, &'a Entry)>,
    carried: Vec<(Carried<'a>, &'a Entry)>,
    last_resize: Option<Resize>,
}

pub(super) fn deal(checkpoint: &Checkpoint, workers: usize) -> Result<Contents<'_>> {
    let old_ranks = &checkpoint.summary().workers;
    info!("resizing the job from {} workers to {workers}", old_ranks.len());
    let mut old = Sorted::of(checkpoint)?;
    let mut contents = empty_ranks(checkpoint, workers);
    if old_ranks.iter().all(|rank| rank.commit == 0) {
        return Ok(contents);
    }

    let mut loose: Vec<_> =
        old.shared.values().map(|&(_, entry)| Named::as_stored(entry)).collect();
    // A job that has committed nothing of its own must not displace the one before it.
    let has_keys = old.own.iter().any(|(_, entry)| key_of(entry.name()).is_some());
    match old.last_resize.take().filter(|_| !has_keys) {
        Some(last) if last.commits.len() == workers && old.is_at_step_of(&last, checkpoint)? => {
            loose.extend(old.undo(&last, &mut contents));
        }
        Some(last) => {
            loose.extend(old.carried.iter().map(|&(_, entry)| Named::as_stored(entry)));
            contents.resize = Some(last);
        }
        None => {
            let generations = old.carried.iter().map(|(carried, _)| carried.generation);
            let generation = generations.max().unwrap_or(0).saturating_add(1);
            loose.extend(old.as_generation(generation));
            loose.extend(old.unreplaced_pieces(old_ranks.len()));
            let commits = old_ranks.iter().map(|rank| rank.commit).collect();
            contents.resize = Some(Resize { generation, commits });
        }
    }
    if let Some(resize) = &contents.resize {
        warn_of_own_keys(&loose, resize);
    }
    spread(loose, &mut contents.ranks);
    Ok(contents)
}

/// Commit numbers and incarnations go on rising, and a complete job stays so.
fn empty_ranks<'a>(checkpoint: &Checkpoint, workers: usize) -> Contents<'a> {
    let old_ranks = &checkpoint.summary().workers;
    let commit = old_ranks.iter().map(|rank| rank.commit).max().unwrap_or(0);
    let progress = Progress {
        incarnation: old_ranks.iter().map(|rank| rank.incarnation).max().unwrap_or(0),
        finished: old_ranks.iter().all(|rank| rank.finished),
    };
    let ranks = (0..workers).map(|_| RankContents { commit, progress, values: Vec::new() });
    Contents { ranks: ranks.collect(), resize: None }
}

/// The key that users know a rank's own value by. Shared and reserved names are not text.
fn key_of(name: &[u8]) -> Option<&str> {
    str::from_utf8(name).ok()
}

fn is_shared(name: &[u8]) -> bool {
    shared::key_of(name).is_some() && reserved::key_of(name).is_none()
}

impl<'a> Sorted<'a> {
    fn of(checkpoint: &'a Checkpoint) -> Result<Self> {
        let ticket = |entry: &Entry| shared::split_ticket(entry.detail()).0;
        let mut sorted = Self::default();
        for rank in 0..checkpoint.summary().workers.len() {
            for entry in checkpoint.entries(rank) {
                let name = entry.name();
                if let Some(carried) = Carried::parse(name) {
                    sorted.carried.push((carried, entry));
                } else if reserved::key_of(name) == Some(RESIZE_KEY.as_bytes()) {
                    sorted.last_resize = Some(Resize::decode(&checkpoint.read(entry)?)?);
                } else if !is_shared(name) {
                    sorted.own.push((rank, entry));
                } else if sorted.shared.get(name).is_none_or(|(_, it)| ticket(it) < ticket(entry)) {
                    sorted.shared.insert(name, (rank, entry));
                }
            }
        }
        Ok(sorted)
    }

    fn as_generation(&self, generation: u64) -> impl Iterator<Item = Named<'a>> {
        self.own.iter().chain(self.shared.values()).map(move |&(rank, entry)| {
            let name = Carried { generation, rank, name: entry.name() }.to_name();
            Named { name: name.into(), entry }
        })
    }

    /// Those of earlier generations whose key some rank has yet to commit.
    fn unreplaced_pieces(&self, old_workers: usize) -> impl Iterator<Item = Named<'a>> {
        let mut holders = BTreeMap::<&[u8], usize>::new();
        for (_, entry) in &self.own {
            *holders.entry(entry.name()).or_default() += 1;
        }
        let is_needed = move |(carried, entry): &&(Carried, &Entry)| {
            entry.kind() == PIECE && holders.get(carried.name) != Some(&old_workers)
        };
        self.carried.iter().filter(is_needed).map(|&(_, entry)| Named::as_stored(entry))
    }

    fn is_at_step_of(&self, resize: &Resize, checkpoint: &Checkpoint) -> Result<bool> {
        let carried_step = self.carried.iter().find(|(carried, _)| {
            carried.generation == resize.generation && carried.name == reserved::STEP
        });
        let step = match carried_step {
            Some((_, entry)) => Some(reserved::decode_step(&checkpoint.read(entry)?)?),
            None => None,
        };
        Ok(step == job_core::stored_step(checkpoint)?)
    }

    /// Gives the ranks from before `resize` their values back, and returns those of earlier generations.
    fn undo(&self, resize: &Resize, contents: &mut Contents<'a>) -> Vec<Named<'a>> {
        let mut earlier = Vec::new();
        for &(carried, entry) in &self.carried {
            if carried.generation != resize.generation {
                earlier.push(Named::as_stored(entry));
            } else if !is_shared(carried.name)
                && let Some(rank) = contents.ranks.get_mut(carried.rank)
            {
                rank.values.push(Named { name: carried.name.into(), entry });
            }
        }
        earlier
    }
}

/// Evenly by size, since each rank's room is limited.
fn spread<'a>(mut values: Vec<Named<'a>>, ranks: &mut [RankContents<'a>]) {
    values.sort_by_key(|value| Reverse(value.entry.size()));
    let load = |rank: &RankContents| rank.values.iter().map(|it| it.entry.size()).sum::<u64>();
    let mut lightest_first: BinaryHeap<_> = ranks.iter().map(load).zip(0..).map(Reverse).collect();
    for value in values {
        let mut lightest = lightest_first.peek_mut().expect("a job has a rank");
        let Reverse((bytes, rank)): &mut Reverse<(u64, usize)> = &mut lightest;
        *bytes += value.entry.size();
        ranks[*rank].values.push(value);
    }
}

fn warn_of_own_keys(values: &[Named], resize: &Resize) {
    let not_pieces = values.iter().filter(|value| value.entry.kind() != PIECE);
    let carried = not_pieces.filter_map(|value| Carried::parse(&value.name));
    let keys: BTreeSet<_> = carried.filter_map(|carried| key_of(carried.name)).collect();
    if keys.is_empty() {
        return;
    }
    let named: Vec<_> = keys.iter().take(MOST_NAMED).map(|key| format!("{key:?}")).collect();
    let mut named = named.join(", ");
    if keys.len() > MOST_NAMED {
        named += &format!(" and {} more", keys.len() - MOST_NAMED);
    }
    warn!(
        "after the resize no rank starts with the keys that belonged to single ranks of the old {}: \
         {named}. Workers can read them through previous()",
        resize.commits.len()
    );
}
