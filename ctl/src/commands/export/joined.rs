//! Global arrays, each as one file.

use anyhow::Result;
use job::{ArrayType, Arrays, Cut, ErrorKind, Part};
use serde::Serialize;

use super::folder::NewFolder;
use super::names::FileNames;
use super::npy;
use crate::select::Filter;
use crate::show::{self, layout::Layout};

const FOLDER: &str = "joined";
/// An array may be larger than this machine's memory, so it is joined in slices of this size.
const SLICE_BYTES: u64 = 16 << 20;

/// An entry of `index.json`.
#[derive(Serialize)]
pub struct Joined {
    key: String,
    size: u64,
    #[serde(flatten)]
    layout: Layout,
    path: String,
}

/// Pieces that do not make up an array are left unjoined, with a note.
pub fn write(cut: &Cut, filter: &Filter, folder: &mut NewFolder) -> Result<Vec<Joined>> {
    let mut joined = Vec::new();
    if !filter.owners.is_everyone() {
        return Ok(joined);
    }
    let arrays = cut.arrays();
    let mut names = FileNames::default();
    for key in arrays.keys()?.into_iter().filter(|key| filter.matches(key)) {
        let whole = match arrays.covered_type(&key) {
            Err(cause) if cause.kind() == ErrorKind::Type => {
                show::note(&show::printable(&format!("not joined: {cause}")));
                continue;
            }
            outcome => outcome?.expect("the key has pieces"),
        };
        if joined.is_empty() {
            folder.add_folder(FOLDER)?;
        }
        let (extension, header) = npy::frame(&whole);
        let path = format!("{FOLDER}/{}.{extension}", names.stem_for(&key));
        folder.add_file(&path, &[&header])?;
        in_slices(&arrays, &key, &whole, |bytes| folder.append(&path, bytes))?;
        joined.push(Joined { key, size: whole.size()?, layout: whole.into(), path });
    }
    Ok(joined)
}

pub fn in_slices(
    arrays: &Arrays,
    key: &str,
    whole: &ArrayType,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let count: u64 = whole.shape.iter().product();
    let slices = whole.size()?.div_ceil(SLICE_BYTES).max(1);
    let per_slice = count.div_ceil(slices).max(1);
    let mut slice = whole.clone();
    let mut bytes = Vec::new();
    for start in (0..count).step_by(per_slice as usize) {
        slice.part = Part::Flat { start, len: per_slice.min(count - start) };
        bytes.resize(slice.size()? as usize, 0);
        arrays.read(key, &slice, &mut bytes)?;
        take(&bytes)?;
    }
    Ok(())
}
