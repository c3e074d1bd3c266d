//! What measurements stand on: a real daemon, child processes, buffers and a stopwatch.

use std::io::{BufRead, BufReader, Lines};
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use job_core::{Directory, Identity, JobState, Status, control};
use memmap2::{MmapMut, MmapOptions};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::report::nanos;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

pub struct Rig {
    pub daemon: PathBuf,
    disk: PathBuf,
}

impl Rig {
    /// Builds the daemon, as a user would.
    pub fn new(disk: &Path) -> Result<Self> {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("bench/ has a parent")?;
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--release", "--package=checkpointd", "--target-dir=target"])
            .current_dir(root);
        ensure!(cargo.status()?.success(), "cannot build checkpointd");
        Ok(Self { daemon: root.join("target/release/checkpointd"), disk: disk.into() })
    }

    pub fn on_disk(&self) -> Result<TempDir> {
        Ok(tempfile::Builder::new().prefix("bench-").tempdir_in(&self.disk)?)
    }

    /// A job whose workers only sleep, so that this process can attach in their place.
    pub fn idle_job(&self, flags: &str) -> Result<Job> {
        let mut job = Job { daemon: None, folder: self.on_disk()? };
        job.start(self, flags, &["sleep", "100000"])?;
        Ok(job)
    }

    pub fn job(&self, flags: &str, worker: &[&str]) -> Result<Job> {
        let mut job = Job { daemon: None, folder: self.on_disk()? };
        job.start(self, flags, worker)?;
        Ok(job)
    }
}

pub fn in_memory() -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("bench-").tempdir_in("/dev/shm")?)
}

/// Drop its workers first: they are killed when the daemon goes.
pub struct Job {
    pub daemon: Option<Process>,
    pub folder: TempDir,
}

impl Job {
    /// Returns once the workers run. The daemon's log and the workers' output come as its lines.
    pub fn start(&mut self, rig: &Rig, flags: &str, worker: &[&str]) -> Result<()> {
        let mut command = Command::new("sh");
        command
            .args(["-c", "exec \"$@\" 2>&1", "sh"])
            .arg(&rig.daemon)
            .arg("run")
            .arg("--dir")
            .arg(self.folder.path());
        command
            .args(["--log-format=json", "--log-level=warn"])
            .args(flags.split_whitespace())
            .arg("--")
            .args(worker);
        self.daemon = Some(Process::spawn(&mut command)?);
        while !matches!(self.status(), Ok(status) if status.state == JobState::Running) {
            let daemon = self.daemon.as_mut().context("just started")?;
            ensure!(daemon.child.try_wait()?.is_none(), "the daemon ended: {}", daemon.line()?);
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    pub fn directory(&self) -> Result<Directory> {
        Ok(Directory::open(self.folder.path())?)
    }

    pub fn status(&self) -> Result<Status> {
        control::status(&self.directory()?)?.context("no daemon")
    }

    pub fn segment_bytes(&self) -> Result<f64> {
        Ok(self.status()?.segment_bytes.context("no segment")? as f64)
    }

    pub fn checkpoint(&self) -> Result<control::Saved> {
        Ok(control::checkpoint(&self.directory()?, &control::Request::Checkpoint { label: None })?)
    }

    pub fn attach(&self, rank: usize) -> Result<job::Worker> {
        attach(self.folder.path(), rank)
    }

    pub fn lose_machine(&mut self) -> Result<()> {
        self.daemon = None;
        Ok(self.directory()?.record()?.context("it ran")?.place().remove()?)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = self.lose_machine();
    }
}

/// `job::attach`, for a process that the daemon did not start.
pub fn attach(directory: &Path, rank: usize) -> Result<job::Worker> {
    let identity = Identity { directory: directory.into(), rank, run: None, incarnation: None };
    Ok(job::internal::attach_as(&identity)?)
}

/// A child that is killed when this is dropped.
pub struct Process {
    pub child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let program = command.get_program().to_owned();
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {program:?}"))?;
        let lines = BufReader::new(child.stdout.take().context("piped")?).lines();
        Ok(Self { child, lines })
    }

    /// This program, in one of the roles of `child`.
    pub fn own(arguments: &[&str]) -> Result<Self> {
        Self::spawn(Command::new(std::env::current_exe()?).arg("child").args(arguments))
    }

    pub fn line(&mut self) -> Result<String> {
        Ok(self.lines.next().context("a child ended early")??)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Keeps this thread on the `nth` of its processors, until dropped.
pub struct Pinned(CpuSet);

impl Pinned {
    pub fn to(nth: usize) -> Result<Self> {
        let me = Pid::from_raw(0);
        let mut one = CpuSet::new();
        let allowed = sched_getaffinity(me)?;
        let cpus: Vec<_> =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        one.set(cpus[nth % cpus.len()])?;
        sched_setaffinity(me, &one)?;
        Ok(Self(allowed))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(Pid::from_raw(0), &self.0);
    }
}

/// Random bytes that start on a page, so that no contender meets a slow alignment by chance.
pub struct Buffer(MmapMut);

impl Buffer {
    pub fn random(len: usize) -> Result<Self> {
        let mut buffer = Self(MmapOptions::new().len(len).populate().map_anon()?);
        fastrand::fill(&mut buffer);
        Ok(buffer)
    }

    /// Makes every 4 KiB differ from all that it has been, so that no store can skip any of it.
    pub fn stir(&mut self) {
        self.chunks_mut(4 * KIB).for_each(|page| fastrand::fill(&mut page[..8]));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

pub fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let began = Instant::now();
    work()?;
    Ok(nanos(began.elapsed()))
}

/// The mean time of `operation` over about 40 ms and at least 3 calls, after a warm-up.
#[inline(always)]
pub fn mean_time(mut operation: impl FnMut() -> Result<()>) -> Result<f64> {
    let mut run_for = |time: Duration| {
        let began = Instant::now();
        let mut done = 0u64;
        while done < 3 || began.elapsed() < time {
            let batch = done / 8 + 1;
            (0..batch).try_for_each(|_| operation())?;
            done += batch;
        }
        Ok(nanos(began.elapsed()) / done as f64)
    };
    run_for(Duration::from_millis(5))?;
    run_for(Duration::from_millis(40))
}
