//! Checking every stored byte: first each pack, then each manifest against what the packs showed.

use std::sync::{Mutex, PoisonError};

use crate::archive::{Archive, MAX_LOOKS};
use crate::catalog::{Catalog, ChunkPlace, ChunkReader, Integrity};
use crate::error::{Error, Result, found};
use crate::folder::FileName;
use crate::parallel::in_batches;

/// What [`Archive::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Each checkpoint's id, oldest first, and why it cannot be restored if it cannot.
    pub checkpoints: Vec<(u64, Option<String>)>,
    /// Damaged packs that are not named above.
    pub other_damage: Vec<String>,
    /// The total size of the files checked.
    pub bytes: u64,
}

impl Archive {
    /// Checks every stored byte, reading each once. `progress` gets the bytes done and their total.
    pub fn verify(&self, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Report> {
        let mut report = Report::default();
        for _ in 0..MAX_LOOKS {
            // If pruning overtook every checkpoint, an empty report would say that there are none.
            report = verify_once(self, progress)?;
            if !report.checkpoints.is_empty() || self.ids()?.is_empty() {
                break;
            }
        }
        Ok(report)
    }
}

fn verify_once(archive: &Archive, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Report> {
    let folder = &archive.folder;
    // Manifests are listed first, so the packs listed next include theirs.
    let mut manifests = Vec::new();
    for id in archive.ids()? {
        manifests
            .extend(found(folder.stamp(FileName::Manifest(id)))?.map(|stamp| (id, stamp.size)));
    }
    let mut catalog = Catalog::new(folder.clone());
    catalog.refresh()?;
    catalog.ensure_complete()?;

    let pack_bytes: u64 = catalog.packs().values().map(|pack| pack.stamp.size).sum();
    let bytes = pack_bytes + manifests.iter().map(|(_, size)| size).sum::<u64>();
    let done = Mutex::new(0);
    let advance = |step| {
        let mut done = done.lock().unwrap_or_else(PoisonError::into_inner);
        *done += step;
        progress(*done, bytes);
    };
    let mut unexplained = check_packs(&catalog, pack_bytes, advance)?;

    let mut report = Report { bytes, ..Report::default() };
    for (id, size) in manifests {
        match check_checkpoint(archive, &catalog, id) {
            Ok(()) => report.checkpoints.push((id, None)),
            Err(Error::Gone { .. }) => {}
            Err(ref damage @ Error::Damaged { ref path, .. }) => {
                unexplained.retain(
                    |other| !matches!(other, Error::Damaged { path: other, .. } if other == path),
                );
                report.checkpoints.push((id, Some(damage.to_string())));
            }
            Err(error) => return Err(error),
        }
        advance(size);
    }
    report.other_damage = unexplained.iter().map(Error::to_string).collect();
    Ok(report)
}

/// Reads every copy of every chunk, and returns one error for each damaged pack.
fn check_packs(
    catalog: &Catalog,
    pack_bytes: u64,
    advance: impl Fn(u64) + Sync,
) -> Result<Vec<Error>> {
    let contents = catalog.packs().keys().flat_map(|id| catalog.contents(*id));
    let mut places: Vec<ChunkPlace> = contents.map(|(place, _)| place).collect();
    let size = |place: &ChunkPlace| u64::from(catalog.slot(*place).stored);
    // The indexes have been checked already.
    advance(pack_bytes - places.iter().map(size).sum::<u64>());
    let check = |batch: &mut [ChunkPlace]| {
        let mut reader = ChunkReader::new(&catalog.folder);
        for place in batch {
            reader.stored(catalog, *place)?;
        }
        Ok(())
    };
    in_batches(&mut places, size, check, advance)?;

    places.retain(|place| catalog.integrity(*place) == Integrity::Bad);
    places.dedup_by_key(|place| place.pack);
    let bad = places.iter().map(|place| {
        catalog.folder.damaged(FileName::Pack(place.pack), catalog.slot(*place).damage_reason())
    });
    Ok(catalog.unusable().values().cloned().chain(bad).collect())
}

fn check_checkpoint(archive: &Archive, catalog: &Catalog, id: u64) -> Result<()> {
    let mut reader = ChunkReader::new(&catalog.folder);
    for chunk in archive.checkpoint(id)?.manifest.chunks() {
        if !catalog.copies(chunk).any(|place| catalog.integrity(place) == Integrity::Sound) {
            // Compaction may have moved it. If not, this says what is wrong.
            archive.read_chunk(&mut reader, id, chunk, &mut vec![0; chunk.size as usize])?;
        }
    }
    Ok(())
}
