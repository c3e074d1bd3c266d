//! Seeded mutations of files whose checksums are then made right, so that the parsers meet them.

use fastrand::Rng;

use super::state::JobValues;
use super::{manifest, pack, tiny_folder};
use crate::format::{HASH, PREAMBLE, hash};

fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=bytes.len());
        let end = bytes.len().min(at + [1, 2, 4, 8][rng.usize(..4)]);
        match rng.u8(..6) {
            0 => bytes[at..end].fill(0xFF),
            1 => bytes[at..end].fill(0),
            2 => rng.fill(&mut bytes[at..end]),
            3 => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte = byte.wrapping_add(1)),
            4 => drop(bytes.drain(at..end)),
            _ => bytes.insert(at, rng.u8(..)),
        }
    }
}

fn number(bytes: &[u8]) -> usize {
    u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize
}

fn mutate_manifest(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let (summary, rest) = bytes[PREAMBLE + 8..].split_at(number(&bytes[PREAMBLE..]));
    let mut sections = [summary.to_vec(), rest[HASH..rest.len() - HASH].to_vec()];
    mutate(&mut sections[rng.usize(..2)], rng);
    bytes.truncate(PREAMBLE);
    bytes.extend(sections.iter().flat_map(|section| (section.len() as u32).to_le_bytes()));
    bytes.extend(sections.iter().flat_map(|section| [section, &hash(section)[..]].concat()));
}

fn mutate_index(bytes: &mut Vec<u8>, rng: &mut Rng) {
    bytes.truncate(bytes.len() - HASH);
    let mut index =
        bytes.split_off(bytes.len() - 4 - number(&bytes[bytes.len() - 4..]) * (HASH + 8));
    mutate(&mut index, rng);
    bytes.extend([&index, &hash(&index)[..]].concat());
}

#[test]
fn malformed_files_are_damage_and_allocate_little() {
    let (whole, _) = tiny_folder();
    let mutations: [(_, fn(&mut _, &mut _)); 4] = [
        (manifest(1), mutate_manifest),
        (pack(1), mutate_index),
        (manifest(1), mutate),
        (pack(1), mutate),
    ];
    let mut malformed = 0;
    for seed in 0..12_000 {
        let disk = whole.fork();
        let (name, mutation) = &mutations[seed % mutations.len()];
        disk.rot(name, |bytes| mutation(bytes, &mut Rng::with_seed(seed as u64)));
        let memory = allocation_counter::measure(|| {
            let report = disk.archive().verify(&|_, _| ()).unwrap();
            let error = JobValues::read(&disk.archive(), 1).err();
            assert_eq!(error.is_some(), report.checkpoints[0].1.is_some(), "seed {seed}");
            assert!(error.iter().all(|error| error.is_damage()), "seed {seed}: {error:?}");
            malformed +=
                usize::from(error.is_some_and(|error| error.to_string().contains("malformed")));
            disk.store(1).prune().unwrap();
        });
        assert!(memory.bytes_max < 1 << 20, "seed {seed} took {} bytes", memory.bytes_max);
    }
    assert!(malformed > 1000, "only {malformed} mutations got past the checksums");
}

#[test]
fn malformed_compressed_chunks_are_refused() {
    use crate::format::chunk::{compress, expand};
    let original = b"one two three, ".repeat(200);
    let mut stored = original.clone();
    let size = compress(&mut stored, &mut Vec::new());
    let mut into = vec![0; original.len()];
    assert!(expand(&stored[..size], &mut into) && into == original);
    let refused = (0..5000).filter(|seed| {
        let mut block = stored[..size - 8].to_vec();
        mutate(&mut block, &mut Rng::with_seed(*seed));
        !expand(&[&block, &hash(&block)[..8]].concat(), &mut into)
    });
    assert!(refused.count() > 2000);
}
