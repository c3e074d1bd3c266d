//! The other processes of a measurement.

use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use anyhow::{Context, Result};
use clap::Subcommand;
use nix::sys::signal::{Signal, raise};

use crate::peers::{KEY, Peer};
use crate::rig::{self, Buffer, Pinned};

#[derive(Subcommand)]
pub enum Role {
    /// Copies a peer's value flat out until standard input closes, then prints how many scans it
    /// began and how many gave a whole value.
    Scan { peer: Peer, path: PathBuf, size: usize },
    /// Stops itself while it holds a cut.
    StopReading { path: PathBuf },
    /// Stops itself in the middle of a commit.
    StopWriting { path: PathBuf, size: usize },
    /// A worker that prints the time at which it could read its state, and then sleeps.
    Successor { size: usize },
    /// Prints the time.
    Bare,
}

pub fn run(role: Role) -> Result<()> {
    let stop = || {
        println!("stopping");
        raise(Signal::SIGSTOP).expect("a valid signal");
    };
    match role {
        Role::Scan { peer, path, size } => scan(peer, path, size)?,
        Role::StopReading { path } => {
            let _cut = job::open(path)?.snapshot()?;
            stop();
        }
        Role::StopWriting { path, size } => {
            rig::attach(&path, 1)?
                .begin()
                .write(KEY, &job::Type::Bytes, size, |_| stop())
                .commit()?;
        }
        Role::Successor { size } => {
            let mut worker = job::attach()?;
            if worker.read(KEY, |value| std::hint::black_box(value.bytes()[size - 1]))?.is_none() {
                worker
                    .begin()
                    .write(KEY, &job::Type::Bytes, size, |bytes| bytes.fill(1))
                    .commit()?;
            }
            print_time()?;
            loop {
                std::thread::park();
            }
        }
        Role::Bare => print_time()?,
    }
    Ok(())
}

fn scan(peer: Peer, path: PathBuf, size: usize) -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    let mut scanner = peer.scanner(&path, size)?;
    let mut into = Buffer::random(size)?;
    std::thread::spawn(|| {
        let _ = std::io::stdin().read(&mut [0]);
        DONE.store(true, Relaxed);
    });
    let _pinned = Pinned::to(1)?;
    let mut begun = 0u64;
    let mut whole = 0u64;
    println!("scanning");
    while !DONE.load(Relaxed) {
        begun += 1;
        whole += u64::from(scanner(&mut into).context("a scan failed")?);
    }
    println!("{begun} {whole}");
    Ok(())
}

fn print_time() -> Result<()> {
    println!("{}", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
    Ok(())
}
