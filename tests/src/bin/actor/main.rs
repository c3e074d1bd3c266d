//! The workers and readers that tests run. The first argument names the part.

mod launched;
mod steady;
mod steps;
mod stress;

use std::io::Write;
use std::path::Path;

use job::{ErrorKind, Result, Type};
use nix::sys::signal::{Signal, raise};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

fn main() -> Result<()> {
    match std::env::args().nth(1).unwrap().as_str() {
        "audit" => stress::audit(),
        "count" => count(),
        "die" => die_mid_commit(),
        "flood" => flood(),
        "fork" => fork_and_wait(),
        "hold-cut" => hold_cut(),
        "launched" => launched::count(),
        "panic" => job::attach()?
            .begin()
            .put("half", 1)
            .write("done", &Type::Bytes, 8, |_| panic!("on purpose"))
            .commit()
            .map(drop),
        "steady" => steady::commit_without_help(),
        "steps-drift" => steps::work(false),
        "steps-meet" => steps::work(true),
        "stress" => stress::work(),
        "sweep" => {
            tests::sweep(std::env::args_os().nth(2).unwrap().as_ref());
            Ok(())
        }
        other => panic!("no part {other}"),
    }
}

/// Commits a growing number for ever. It is always the commit's own number.
fn count() -> Result<()> {
    let mut w = job::attach()?;
    let mut count: u64 = w.get("count")?.unwrap_or(0);
    loop {
        count += 1;
        assert_eq!(w.begin().put("count", count).put("pad", [count as u8; 1000]).commit()?, count);
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
}

/// Commits once, and is killed half-way through the next. It stops after commits 20, 1020 and so on.
fn die_mid_commit() -> Result<()> {
    let mut w = job::attach()?;
    let last = w.last_commit();
    let block = |commit: u64| vec![commit as u8; 1 << 16];
    if last > 0 {
        assert_eq!((w.keys().len(), w.get("count")?), (2, Some(last)));
        assert!(w.get("block")? == Some(block(last)), "commit {last} is torn");
    }
    if w.begin().put("count", last + 1).put("block", block(last + 1)).commit()? % 1000 == 20 {
        raise(Signal::SIGSTOP).unwrap();
    }
    let die = |bytes: &mut [u8]| {
        bytes[..1 << 15].fill(!last as u8);
        raise(Signal::SIGKILL).unwrap();
    };
    let mut commit = w.begin();
    commit.put("count", 0).put(&format!("new {last}"), block(0));
    commit.write("block", &Type::Bytes, 1 << 16, die).commit().map(drop)
}

fn flood() -> Result<()> {
    let mut w = job::attach()?;
    let mut count = 0u64;
    loop {
        count += 1;
        w.put("count", count)?;
        // The first has no end of line in sight.
        std::io::stdout().write_all(&[b'x'; 1 << 16]).unwrap();
        eprintln!("{}", "line\n".repeat(1000));
    }
}

fn hold_cut() -> Result<()> {
    let cut = job::open("checkpoints")?.snapshot()?;
    let before: Option<Vec<u8>> = cut[0].get("pad")?;
    raise(Signal::SIGSTOP).unwrap();
    assert_eq!(cut[0].get("pad")?, before);
    Ok(())
}

/// The child tries to act as its parent, and then outlives it in a session of its own.
fn fork_and_wait() -> Result<()> {
    let mut w = job::attach()?;
    w.put("incarnation", w.incarnation())?;
    let cut = w.snapshot()?;
    // SAFETY: this process has one thread.
    #[allow(unsafe_code)]
    let fork = || unsafe { fork() }.unwrap();
    if let ForkResult::Parent { child } = fork() {
        assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
        for later in 100..110 {
            w.put("incarnation", later)?;
        }
        assert_eq!(cut[0].get("incarnation")?, Some(w.incarnation()), "the child freed our seat");
        w.put("survived", w.incarnation())?;
        std::thread::park();
    }
    assert_eq!(w.put("intruder", 1).unwrap_err().kind(), ErrorKind::NotOwner);
    assert_eq!(cut[0].get::<u64>("incarnation").unwrap_err().kind(), ErrorKind::NotOwner);
    assert_eq!(job::open("checkpoints")?.snapshot()?[0].get("incarnation")?, Some(w.incarnation()));
    if w.incarnation() == 0 && fork().is_child() {
        nix::unistd::setsid().unwrap();
        while Path::new("linger").exists() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }
    Ok(())
}
