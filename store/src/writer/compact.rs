//! Gives back the space of chunks that no checkpoint uses.
//!
//! Nothing is removed before the folder is synced, so after a power loss no manifest can come back
//! without its chunks, and no chunk can lose its new copy as well as its old one.

use super::ledger::{Health, Ledger};
use super::packer::Packer;
use crate::catalog::{Catalog, ChunkPlace, ChunkReader, Integrity};
use crate::disk::FULL_PACK_SIZE;
use crate::error::Result;
use crate::folder::{FileName, PackId};

/// A pack is rewritten when less than this much of it is needed, which bounds packs at 5/3 of their data.
const MIN_NEEDED_PERCENT: u64 = 60;

/// With more than `MAX_SMALL_PACKS` below this size, the smaller half of them is merged.
const SMALL_PACK: u64 = 8 << 20;
const MAX_SMALL_PACKS: usize = 64;

/// Removes the packs that hold nothing in use. This needs no free space.
pub(super) fn sweep(catalog: &mut Catalog, ledger: &Ledger) -> Result<()> {
    let mut unused = safe_to_change(catalog, ledger, ledger.packs_to_check.iter().copied());
    unused.retain(|id| !catalog.contents(*id).any(|(_, slot)| ledger.is_used(slot.chunk)));
    // A pack without an index is worth repairing only while some checkpoint misses it.
    if !catalog.unusable().is_empty() && ledger.newest_at_most(Health::Damaged).is_none() {
        unused.extend(
            catalog.unusable().iter().filter(|(_, error)| error.is_damage()).map(|(id, _)| id),
        );
    }
    remove(catalog, &unused)
}

/// Rewrites the packs that are mostly unneeded, damaged or too many, under the name of checkpoint `newest`.
pub(super) fn compact(catalog: &mut Catalog, ledger: &mut Ledger, newest: u64) -> Result<()> {
    let small = small_packs_to_merge(catalog, ledger);
    ledger.packs_to_check.extend(&small);
    let mut packs = Vec::new();
    let mut places = Vec::new();
    let mut bytes = 0;
    for id in safe_to_change(catalog, ledger, ledger.packs_to_check.iter().copied()) {
        let Some(needed) = needed(catalog, ledger, id)? else { continue };
        let needed_bytes: u64 = needed.iter().map(|place| catalog.slot(*place).footprint()).sum();
        let sparse = needed_bytes * 100 < catalog.packs()[&id].stamp.size * MIN_NEEDED_PERCENT;
        if sparse
            || small.contains(&id)
            || catalog.contents(id).any(|(place, _)| catalog.integrity(place) == Integrity::Bad)
        {
            packs.push(id);
            places.extend(needed);
            bytes += needed_bytes;
        }
        // A pack's worth at a time, so that little free space is needed.
        if bytes >= u64::from(FULL_PACK_SIZE) / 2 {
            rewrite(catalog, &std::mem::take(&mut packs), &std::mem::take(&mut places), newest)?;
            bytes = 0;
        }
    }
    rewrite(catalog, &packs, &places, newest)?;
    ledger.packs_to_check.clear();
    Ok(())
}

/// Leaves out the packs that an illegible manifest may use, so that repairing it brings its checkpoint back.
fn safe_to_change(
    catalog: &Catalog,
    ledger: &Ledger,
    packs: impl IntoIterator<Item = PackId>,
) -> Vec<PackId> {
    let held = ledger.newest_at_most(Health::Unreadable);
    packs
        .into_iter()
        .filter(|id| Some(id.checkpoint) > held && catalog.packs().contains_key(id))
        .collect()
}

/// Small packs to merge, since each costs every checkpoint a look. Taking the smallest rewrites a byte rarely.
fn small_packs_to_merge(catalog: &Catalog, ledger: &Ledger) -> Vec<PackId> {
    let small = catalog.packs().iter().filter(|(_, pack)| pack.stamp.size < SMALL_PACK);
    let mut small = safe_to_change(catalog, ledger, small.map(|(id, _)| *id));
    small.sort_by_cached_key(|id| catalog.packs()[id].stamp.size);
    small.truncate(if small.len() > MAX_SMALL_PACKS { small.len() / 2 } else { 0 });
    small
}

/// The copies in a pack that are in use and have no sound twin to stand in for them. `None` if one
/// of them is damaged: such a pack is left as it is, for whoever can repair it.
fn needed(catalog: &Catalog, ledger: &Ledger, id: PackId) -> Result<Option<Vec<ChunkPlace>>> {
    let mut reader = ChunkReader::new(&catalog.folder);
    let mut needed = Vec::new();
    for (place, slot) in catalog.contents(id).filter(|(_, slot)| ledger.is_used(slot.chunk)) {
        let has_twin = catalog.copies(slot.chunk).nth(1).is_some();
        let stands_in = |best: ChunkPlace| best != place && catalog.is_unchanged(best.pack);
        if has_twin && reader.sound_copy(catalog, slot.chunk)?.is_some_and(stands_in) {
            continue;
        }
        if catalog.integrity(place) == Integrity::Bad {
            return Ok(None);
        }
        needed.push(place);
    }
    Ok(Some(needed))
}

/// Copies `places` to new packs and removes `packs`. If a copy turns out bad it does neither, since one
/// of the packs may hold its twin; the next pruning knows better.
fn rewrite(
    catalog: &mut Catalog,
    packs: &[PackId],
    places: &[ChunkPlace],
    newest: u64,
) -> Result<()> {
    let mut packer = Packer::new(catalog, newest);
    let folder = catalog.folder.clone();
    let mut reader = ChunkReader::new(&folder);
    for place in places {
        let Some(stored) = reader.stored(catalog, *place)? else { return Ok(()) };
        packer.stage(stored)?;
        packer.keep(catalog.slot(*place).chunk, stored.len())?;
    }
    packer.finish(catalog)?;
    remove(catalog, packs)
}

pub(super) fn remove(catalog: &mut Catalog, packs: &[PackId]) -> Result<()> {
    if !packs.is_empty() {
        catalog.folder.sync()?;
    }
    for &id in packs {
        // Forgotten first: a pack whose removal failed may be gone all the same.
        catalog.forget(id);
        catalog.folder.remove(FileName::Pack(id))?;
    }
    Ok(())
}
