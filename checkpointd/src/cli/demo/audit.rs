//! A real job, killed again and again and then audited.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use job::{Cut, Job};
use job_core::control::{self, Request};
use job_core::{DEFAULT_PROTOCOL, Directory, JobState, Sizing};

use super::bank::{self, Account, OPENING_BALANCE};
use crate::cli::units::Span;

const WORKERS: usize = 4;
const TOTAL: u64 = WORKERS as u64 * OPENING_BALANCE;
/// Four accounts need far less, but other protocols set this much aside many times over.
const MAX_STATE: u64 = 1024;
/// About what a query to each worker would take.
const BETWEEN_READS: Duration = Duration::from_millis(1);
const LOG: &str = "daemon.log";

/// Like `println!`, but a closed pipe does not keep the demo from cleaning up.
macro_rules! say {
    ($($text:tt)*) => { _ = writeln!(std::io::stdout(), $($text)*) };
}

#[derive(Args)]
pub struct DemoOptions {
    /// An empty directory for the job [default: a new one under the temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The snapshot protocol; `ctl protocols` lists them
    #[arg(long, value_name = "NAME", default_value = DEFAULT_PROTOCOL)]
    protocol: String,
    /// How long the workers run
    #[arg(long, value_name = "TIME", default_value = "8")]
    seconds: Span,
}

#[derive(Default)]
struct Tally {
    kills: u64,
    cuts: u64,
    wrong_one_by_one: u64,
}

pub fn run(options: &DemoOptions) -> Result<()> {
    Sizing::choose(&options.protocol, WORKERS, None, Some(MAX_STATE))?;
    let path = match &options.dir {
        Some(path) => path.clone(),
        None => tempfile::Builder::new().prefix("checkpointd-demo-").tempdir()?.keep(),
    };
    let directory = Directory::create(&path)?;
    let path = directory.path();
    ensure!(
        path.read_dir()?.next().is_none(),
        "{} is not empty: give the demo a new --dir",
        path.display()
    );
    say!(
        "{WORKERS} workers pay each other from {TOTAL} in all, under the protocol {}.",
        options.protocol
    );

    let mut tally = Tally::default();
    let half = options.seconds.0 / 2;
    let daemon = DemoDaemon::start(&directory, options)?;
    let job = job::open(&path)?;
    say!("Killing them at random with SIGKILL...");
    kill_and_read(&directory, &job, half, &mut tally)?;
    // A slow disk must not leave the second half with nothing to resume from.
    control::checkpoint(&directory, &Request::MakeDurable)?;
    drop(daemon);
    let restored = job.snapshot()?;
    let id = restored.checkpoint().context("the segment was not lost")?;
    say!("The machine is lost: daemon killed, segment deleted. Resuming from checkpoint {id}...");
    let daemon = DemoDaemon::start(&directory, options)?;
    kill_and_read(&directory, &job, half, &mut tally)?;
    control::checkpoint(&directory, &Request::Stop)?;
    drop(daemon);

    let ids = job.checkpoints()?;
    for &id in &ids {
        audit(&job.snapshot_at(id)?).with_context(|| format!("checkpoint {id} fails the audit"))?;
    }
    let payments = commits(&job.snapshot()?);
    ensure!(payments > commits(&restored), "the workers made no payment after the job was resumed");
    let Tally { kills, cuts, wrong_one_by_one } = tally;
    say!("\n{payments} payments, {kills} workers killed, 1 segment lost.\n");
    say!("  Checkpoints audited:    {:>5}, wrong totals: 0", ids.len());
    say!("  Live snapshots audited: {cuts:>5}, wrong totals: 0");
    say!(
        "  Read one by one:        {cuts:>5}, wrong totals: {wrong_one_by_one} ({}%, with {BETWEEN_READS:?} between workers)",
        100 * wrong_one_by_one / cuts
    );
    say!("\nThe audit passed. Look at what the job left:\n");
    let ctl = format!("{} --dir {}", ctl_command(), quote(&path));
    for command in
        ["status", "list", "snapshot", &format!("get balance --rank 2 --at {id}"), "verify"]
    {
        say!("  {ctl} {command}");
    }
    Ok(())
}

/// Kills workers and reads the job, both ways, for a while.
fn kill_and_read(
    directory: &Directory,
    job: &Job,
    time: Duration,
    tally: &mut Tally,
) -> Result<()> {
    let began = Instant::now();
    let commits_before = commits(&job.snapshot()?);
    let mut next_kill = began;
    loop {
        if Instant::now() >= next_kill {
            tally.kills += u64::from(control::kill(directory, fastrand::usize(..WORKERS)).is_ok());
            next_kill = Instant::now() + Duration::from_millis(fastrand::u64(10..100));
        }
        let cut = job.snapshot()?;
        ensure!(
            cut.checkpoint().is_none(),
            "the job has ended: see {}",
            directory.path().join(LOG).display()
        );
        audit(&cut).context("a live snapshot fails the audit")?;
        let read_one = |rank| {
            std::thread::sleep(BETWEEN_READS);
            Account::read(&job.snapshot()?[rank], WORKERS)
        };
        let one_by_one = (0..WORKERS).map(read_one).collect::<Result<Vec<_>, _>>()?;
        tally.cuts += 1;
        tally.wrong_one_by_one += u64::from(bank::total(&one_by_one) != TOTAL);
        // A short demo on a busy machine goes on until there is something to audit.
        if began.elapsed() >= time
            && (commits(&cut) > commits_before || began.elapsed() >= time + Duration::from_secs(20))
        {
            return Ok(());
        }
    }
}

fn audit(cut: &Cut) -> Result<()> {
    let total = bank::total(&Account::read_all(cut)?);
    ensure!(total == TOTAL, "the money adds up to {total}, not {TOTAL}");
    Ok(())
}

fn commits(cut: &Cut) -> u64 {
    cut.workers().iter().map(|state| state.commit()).sum()
}

/// Dropping this is losing the machine.
struct DemoDaemon<'a>(Child, &'a Directory);

impl<'a> DemoDaemon<'a> {
    fn start(directory: &'a Directory, options: &DemoOptions) -> Result<Self> {
        let program = std::env::current_exe()?;
        let path = directory.path();
        let log = File::options().create(true).append(true).open(path.join(LOG))?;
        let mut command = Command::new(&program);
        command.args(["run", "--interval=250ms", "--keep=1000", "--protocol", &options.protocol]);
        command
            .args([format!("--workers={WORKERS}"), format!("--max-state={MAX_STATE}")])
            .arg("--dir")
            .arg(&path);
        command.arg("--").arg(&program).arg("demo-worker").stdout(log.try_clone()?).stderr(log);
        crate::supervise::stop_with_us(&mut command);
        let mut daemon = Self(command.spawn()?, directory);
        while !matches!(control::status(directory), Ok(Some(status)) if status.state == JobState::Running)
        {
            if daemon.0.try_wait()?.is_some() {
                bail!("the daemon did not start:\n{}", std::fs::read_to_string(path.join(LOG))?);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(daemon)
    }
}

impl Drop for DemoDaemon<'_> {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
        if let Ok(Some(record)) = self.1.record() {
            let _ = record.place().remove();
        }
    }
}

/// How to run `ctl` from here. `cargo run` has built only this program.
fn ctl_command() -> String {
    let sibling = std::env::current_exe().map(|own| own.with_file_name("ctl")).unwrap_or_default();
    let on_path = which::which("ctl")
        .and_then(|found| found.canonicalize().or(Err(which::Error::CannotCanonicalize)));
    match on_path {
        Ok(found) if found == sibling || !sibling.exists() => "ctl".into(),
        _ if sibling.exists() => quote(&sibling),
        _ => "cargo run -q --release --bin ctl --".into(),
    }
}

fn quote(path: &Path) -> String {
    let text = path.to_string_lossy();
    shlex::try_quote(&text).map_or_else(|_| text.to_string(), Into::into)
}
