//! Workers that check everything they read, and panic at the first thing wrong.
//!
//! Ranks 0 and 1 write values that follow from the commit's number; the others only read them.
//! `acknowledged.RANK` holds a writer's last commit that returned, out of the product's sight.

use std::fs::File;

use job::{Cut, Result, Type, Worker};

const WRITERS: usize = 2;
const PATCHED_WORDS: u64 = 4096;

/// From 8 bytes to 4 MiB, and mostly small, so that kills land everywhere and not only in copies.
fn size_of(commit: u64) -> usize {
    let mut rng = fastrand::Rng::with_seed(commit / 2);
    8 << if rng.u8(..4) == 0 { rng.u32(..20) } else { rng.u32(..8) }
}

fn word_of(rank: usize, commit: u64) -> [u8; 8] {
    (commit << 1 | rank as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()
}

fn fill(bytes: &mut [u8], word: [u8; 8]) {
    bytes[..8].copy_from_slice(&word);
    (3..bytes.len().ilog2()).for_each(|done| bytes.copy_within(..1 << done, 1 << done));
}

fn check(cut: &Cut, acknowledged_before: [u64; WRITERS]) -> Result<()> {
    for rank in 0..WRITERS {
        let state = &cut[rank];
        let commit = cut[rank].commit();
        assert!(commit >= acknowledged_before[rank], "a cut misses a commit that had returned");
        let Some(value) = state.get::<&[u8]>("value")? else {
            assert_eq!(commit, 0, "a value is missing");
            continue;
        };
        let whole = value.len() == size_of(commit)
            && value[..8] == word_of(rank, commit)
            && value[8..] == value[..value.len() - 8];
        assert!(whole, "commit {commit} of rank {rank} is torn");
        assert_eq!(state.get("odd")?, (commit % 2 == 1).then_some(commit), "half a commit");
        assert!(
            state.get::<u64>("seen")? <= Some(cut[1 - rank].commit()),
            "a cut has an effect without its cause"
        );
        // Each commit patches one word with its number, 129 words after the last.
        let patched: &[u64] = state.get("patched")?.unwrap();
        for earlier in commit.saturating_sub(100).max(1)..=commit {
            assert_eq!(
                patched[(earlier * 129 % PATCHED_WORDS) as usize],
                earlier,
                "a patch is lost"
            );
        }
        assert!(
            patched[((commit + 1) * 129 % PATCHED_WORDS) as usize] <= commit,
            "a later patch shows"
        );
    }
    Ok(())
}

fn write(w: &mut Worker, seen: u64) -> Result<u64> {
    let rank = w.rank();
    let number = w.last_commit() + 1;
    let mut commit = w.begin();
    commit
        .write("value", &Type::Bytes, size_of(number), |bytes| fill(bytes, word_of(rank, number)))
        .put("seen", seen);
    if number == 1 {
        commit.put("patched", [0u64; PATCHED_WORDS as usize]);
    }
    commit.patch("patched", number * 129 % PATCHED_WORDS * 8, &number.to_le_bytes());
    if number % 2 == 1 { commit.put("odd", number) } else { commit.delete("odd") }.commit()
}

pub fn work() -> Result<()> {
    let mut w = job::attach()?;
    let rank = w.rank();
    let open = |rank| {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(format!("acknowledged.{rank}"))
    };
    let files = [0, 1].map(|rank| open(rank).unwrap());
    // The file's length is the number, since a size changes atomically and contents need not.
    let acknowledged = || [0, 1].map(|rank| files[rank].metadata().unwrap().len());
    if let Some(own) = files.get(rank) {
        let returned = acknowledged()[rank];
        assert!(
            (returned..=returned + 1).contains(&w.last_commit()),
            "{returned} had returned, not {}",
            w.last_commit()
        );
        own.set_len(w.last_commit()).unwrap();
    }
    loop {
        let before = acknowledged();
        let cut = w.snapshot()?;
        let Some(own) = files.get(rank) else {
            check(&cut, before)?;
            w.put("cuts", w.last_commit())?;
            continue;
        };
        if w.last_commit() % 16 == 0 {
            check(&cut, before)?;
        }
        let seen = cut[1 - rank].commit();
        drop(cut);
        for _ in 0..fastrand::u8(1..5) {
            own.set_len(write(&mut w, seen)?).unwrap();
        }
    }
}

/// Checks every checkpoint of a job that is not running, and prints how many there are.
pub fn audit() -> Result<()> {
    let job = job::open("checkpoints")?;
    let ids = job.checkpoints()?;
    ids.iter().try_for_each(|&id| check(&job.snapshot_at(id)?, [0; WRITERS]))?;
    println!("{}", ids.len());
    Ok(())
}
