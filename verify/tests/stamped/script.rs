//! Random changes to a worker's keys, and what they should lead to.

use std::collections::BTreeMap;

use fastrand::Rng;
use shm_registers::Memory;
use snapshot::Result;
use snapshot::keyed::{Keyed, Tag, Version};
use snapshot::stamped::Cut;

const NAMES: [&[u8]; 3] =
    [b"a", b"", b"a name of some length, which takes more than one piece to compare"];
const SIZES: [usize; 6] = [0, 8, 8, 100, 700, 3000];

/// Each name's kind, detail and bytes.
pub type ExpectedKeys = BTreeMap<Vec<u8>, (u8, Vec<u8>, Vec<u8>)>;

/// Stages one random change, and makes the same one to `model`.
pub fn change(rng: &mut Rng, writer: &mut impl Keyed, model: &mut ExpectedKeys) -> Result<()> {
    let name = NAMES[rng.usize(..NAMES.len()).min(rng.usize(..NAMES.len()))];
    match (rng.u8(..8), model.get_mut(name)) {
        (0, _) => {
            model.remove(name);
            writer.delete(name);
            Ok(())
        }
        (1..=3, Some((_, _, value))) => {
            let offset = rng.usize(..=value.len());
            let end = offset + rng.usize(..=(value.len() - offset).min(1200));
            rng.fill(&mut value[offset..end]);
            writer.patch(name, offset as u64, &value[offset..end])
        }
        (4 | 5, Some((kind, detail, value))) => {
            rng.fill(value);
            writer.put(name, Tag { kind: *kind, detail }, value)
        }
        _ => {
            let kind = rng.u8(..2);
            let detail = vec![rng.u8(..); rng.usize(..3) / 2];
            let mut value = vec![0; SIZES[rng.usize(..SIZES.len())]];
            rng.fill(&mut value);
            model.insert(name.into(), (kind, detail.clone(), value.clone()));
            writer.put(name, Tag { kind, detail: &detail }, &value)
        }
    }
}

fn model_of(
    versions: Vec<Version>,
    read: impl Fn(&Version) -> Result<Vec<u8>>,
) -> Result<ExpectedKeys> {
    let mut model = ExpectedKeys::new();
    for version in versions {
        let bytes = read(&version)?;
        let earlier = model.insert(version.name, (version.kind, version.detail, bytes));
        if earlier.is_some() {
            return Err(snapshot::Error::Damaged("a cut has a key twice"));
        }
    }
    Ok(model)
}

pub fn own_state(writer: &impl Keyed) -> Result<ExpectedKeys> {
    let versions = writer.names().into_iter().filter_map(|name| writer.find(name).transpose());
    model_of(versions.collect::<Result<_>>()?, |version| writer.read(version))
}

/// Reads a worker's keys in a cut, and checks that looking one up agrees.
pub fn state_in<M: Memory>(cut: &Cut<M>, worker: usize, rng: &mut Rng) -> Result<ExpectedKeys> {
    let versions = cut.versions(worker)?;
    let name = NAMES[rng.usize(..NAMES.len())];
    let listed = versions
        .iter()
        .find(|version| version.name == name)
        .map(|version| (version.at, version.len));
    if rng.u8(..4) == 0 && cut.locate(worker, name)?.map(|found| (found.at, found.len)) != listed {
        return Err(snapshot::Error::Damaged("a lookup disagrees with the listing"));
    }
    model_of(versions, |version| cut.read(version))
}
