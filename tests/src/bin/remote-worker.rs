//! Workers for the tests of remote hosts. They know nothing of where they run.

use std::io::Write;
use std::time::Duration;

use job::{Commit, ErrorKind, Result, Type, Worker};
use nix::sys::signal::{Signal, raise};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let mut w = job::attach()?;
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["tour", largest] => tour(&mut w, largest.parse().unwrap()),
        ["count", file] => count(&mut w, file),
        ["fill"] => fill(&mut w),
        other => panic!("no such worker: {other:?}"),
    }
}

/// Commits numbers, with a large value that must match, and appends to a file each that succeeded.
fn count(w: &mut Worker, file: &str) -> Result<()> {
    let mut file = std::fs::File::options().create(true).append(true).open(file).unwrap();
    for number in w.get::<u64>("count")?.unwrap_or(0) + 1.. {
        let done = w.begin().put("count", number).put("copies", vec![number; 4096]).commit();
        let line = done.as_ref().map_or_else(ToString::to_string, |_| number.to_string());
        file.write_all(format!("{line}\n").as_bytes()).unwrap();
        done?;
    }
    Ok(())
}

/// Runs out of shared memory, and goes on.
fn fill(w: &mut Worker) -> Result<()> {
    w.put("small", 1u64)?;
    let refusal = w.put("large", vec![1u8; 32 << 20]).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Full);
    eprintln!("{refusal}");
    assert_eq!((w.put("small", 2u64)?, w.keys().len()), (2, 1));
    Ok(())
}

fn pattern(rank: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed((rank * 31 + len) as u64).fill(&mut bytes);
    bytes
}

/// Uses all of the interface, with a kill in the middle, and checks every other worker's values.
fn tour(w: &mut Worker, largest: usize) -> Result<()> {
    let rank = w.rank();
    let sizes = [0, 5, 64, 768, 769, 1025, largest / 2 + 3, largest];
    // Enough for several pages of entries, where there is room.
    let keys = largest >> 10;
    if w.incarnation() == 0 {
        // Pages that are given back and backed again must not be reached through an old key.
        w.put("scratch", vec![7u8; largest])?;
        w.delete("scratch")?;
        for len in sizes {
            let bytes = pattern(rank, len);
            w.put(&format!("put {len}"), &bytes[..])?;
            let (head, tail) = bytes.split_at(len / 3);
            let key = format!("patched {len}");
            w.begin().write(&key, &Type::Bytes, len, |all| all.fill(0)).commit()?;
            w.patch(&key, 0, head)?;
            w.patch(&key, head.len() as u64, tail)?;
        }
        let add = |commit, number| Commit::put(commit, &format!("key {number}"), number);
        (0..keys as u64).fold(&mut w.begin(), add).commit()?;
        w.begin().put("abandoned", 1u64);
        raise(Signal::SIGKILL).unwrap();
    }
    assert_eq!(w.keys().len(), 2 * sizes.len() + keys);
    assert!(w.get(&format!("patched {largest}"))? == Some(pattern(rank, largest)));
    check_fork(w);

    assert!(w.timestamp()? < w.timestamp()?);
    w.put_shared("last", rank as u64)?;
    w.put("ready", 1u64)?;
    let cut = loop {
        let cut = w.snapshot()?;
        if cut.workers().iter().all(|state| matches!(state.get("ready"), Ok(Some(1u64)))) {
            break cut;
        }
        assert!(w.wait_for_change(&cut, None)?);
    };
    w.put("put 64", "newer than the cut")?;
    w.put("put 64", pattern(rank, 64))?;
    for (other, state) in cut.workers().iter().enumerate() {
        assert_eq!(state.items()?.len(), 2 * sizes.len() + keys + 1);
        for (how, len) in sizes.into_iter().flat_map(|len| [("put", len), ("patched", len)]) {
            let key = format!("{how} {len}");
            let expected = pattern(other, len);
            let is_changing = other != rank && key == "put 64";
            assert!(is_changing || state.get(&key)? == Some(&expected[..]), "{other}'s {key}");
        }
    }
    assert!(cut.shared().get::<u64>("last")?.is_some_and(|last| last < w.workers() as u64));
    // Everyone stops committing in the end.
    while let now = w.snapshot()?
        && w.wait_for_change(&now, Some(Duration::from_millis(300)))?
    {}
    w.checkpoint().map(drop)
}

/// A child can neither commit nor, by dropping what it inherited, cut its parent off.
#[allow(unsafe_code)]
fn check_fork(w: &mut Worker) {
    let cut = w.snapshot().unwrap();
    // SAFETY: this process has one thread.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            assert_eq!(w.put("child", 1u64).unwrap_err().kind(), ErrorKind::NotOwner);
            // SAFETY: the process exits without using the original again.
            drop((cut, unsafe { std::ptr::read(w) }));
            std::process::exit(0);
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
            assert!(cut[w.rank()].items().is_ok());
        }
    }
}
