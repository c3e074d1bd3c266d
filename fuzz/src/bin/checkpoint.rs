//! Edits of the sample checkpoints, with or without right checksums. Whatever `verify` calls whole
//! must read, and nothing else may.

#![no_main]

use std::fs;

use fuzz::{Edit, apply, scratch, sealed};
use store::{Archive, Error, Options, Store};

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../store/tests/format-1");
const FILES: [&str; 4] =
    ["0000000001.manifest", "0000000002.manifest", "0000000001-0000.pack", "0000000002-0000.pack"];
const PREAMBLE: usize = 16;
const HASH: usize = 32;

fn number(bytes: &[u8]) -> usize {
    u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize
}

fn edit_manifest(file: &[u8], edits: Vec<(bool, Edit)>) -> Vec<u8> {
    let (summary, rest) = file[PREAMBLE + 8..].split_at(number(&file[PREAMBLE..]));
    let mut sections = [summary.to_vec(), rest[HASH..rest.len() - HASH].to_vec()];
    edits.into_iter().for_each(|(which, edit)| apply(&mut sections[usize::from(which)], edit));
    let sizes = sections.each_ref().map(|section| (section.len() as u32).to_le_bytes());
    [&file[..PREAMBLE], sizes.as_flattened(), &sealed(&sections[0]), &sealed(&sections[1])].concat()
}

fn edit_pack(file: &[u8], edits: Vec<(bool, Edit)>) -> Vec<u8> {
    let end = file.len() - HASH;
    let (chunks, index) = file[..end].split_at(end - 4 - number(&file[end - 4..]) * (HASH + 8));
    let mut sections = [chunks.to_vec(), index.to_vec()];
    edits.into_iter().for_each(|(which, edit)| apply(&mut sections[usize::from(which)], edit));
    [sections[0].clone(), sealed(&sections[1])].concat()
}

fn read(archive: &Archive, id: u64) -> store::Result<()> {
    let checkpoint = archive.checkpoint(id)?;
    let mut entries =
        (0..checkpoint.summary().workers.len()).flat_map(|rank| checkpoint.entries(rank));
    entries.try_for_each(|entry| {
        checkpoint.read(entry).map(|value| assert_eq!(value.len() as u64, entry.size()))
    })
}

libfuzzer_sys::fuzz_target!(|input: (u8, Option<Edit>, Vec<(bool, Edit)>)| {
    let (target, unsealed, edits) = input;
    let folder = scratch();
    for name in FILES {
        fs::copy(format!("{SAMPLE}/{name}"), folder.path().join(name)).unwrap();
    }
    let name = FILES[usize::from(target) % FILES.len()];
    let edit = if name.ends_with(".pack") { edit_pack } else { edit_manifest };
    let mut file = edit(&fs::read(folder.path().join(name)).unwrap(), edits);
    unsealed.into_iter().for_each(|edit| apply(&mut file, edit));
    fs::write(folder.path().join(name), file).unwrap();

    let archive = Archive::open(folder.path()).unwrap();
    let report = match archive.verify(&|_, _| ()) {
        Err(Error::Format { .. }) => return,
        report => report.unwrap(),
    };
    for (id, damage) in &report.checkpoints {
        assert_eq!(read(&archive, *id).is_ok(), damage.is_none());
    }
    Store::open(folder.path(), Options { keep: 1, compress: false }).unwrap().prune().unwrap();
    if let Some((id, _)) = report.checkpoints.iter().rfind(|(_, damage)| damage.is_none()) {
        read(&archive, *id).expect("pruning keeps the newest whole checkpoint");
    }
});
