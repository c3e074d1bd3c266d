//! One start of one worker: a process group that cannot outlive us.

use std::ffi::OsString;
use std::io::{self, PipeWriter, Read};
use std::os::fd::AsRawFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use job_core::WORKER_VARIABLES;
use nix::libc;
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use shm_registers::{Lifeline, fabric};

use super::output::{Output, Sink, Tail};

/// How long a process that escaped its group may keep us waiting for the end of its output.
const OUTPUT_PATIENCE: Duration = Duration::from_secs(1);

/// A process may hang in the kernel, or belong to another user.
const DYING_PATIENCE: Duration = Duration::from_secs(10);

/// The limit on open files that we were started with, which workers get back.
static FILE_LIMIT: LazyLock<Option<(u64, u64)>> =
    LazyLock::new(|| getrlimit(Resource::RLIMIT_NOFILE).ok());

/// Lets the daemon hold four descriptors for each worker, and reap whatever workers leave behind.
pub fn prepare_daemon() {
    if let Some((_, hard)) = *FILE_LIMIT {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let _ = prctl::set_child_subreaper(true);
}

/// Dropping this kills what is left of the group.
pub struct Process {
    pub pid: Pid,
    _lifeline: PipeWriter,
}

/// What a process prints. It may still be on its way when the process has ended.
#[derive(Default)]
pub struct Transcript {
    pub tail: Arc<Tail>,
    relays: Weak<()>,
}

impl Transcript {
    pub fn is_complete(&self) -> bool {
        self.relays.strong_count() == 0
    }
}

impl Process {
    /// Only from the main thread: the parent-death signal comes when the spawning *thread* ends.
    pub fn spawn(
        words: &[OsString],
        folder: Option<&Path>,
        environment: Vec<(&str, OsString)>,
        (output, prefix): (&Output, &str),
    ) -> io::Result<(Self, Transcript)> {
        let (tied_end, _lifeline) = io::pipe()?;
        let mut command = Command::new(&words[0]);
        for name in WORKER_VARIABLES {
            command.env_remove(name);
        }
        command.args(&words[1..]).envs(environment).process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        if let Some(folder) = folder {
            command.current_dir(folder);
        }
        // Python would hold back what it prints to a pipe, and lose it to a kill.
        if std::env::var_os("PYTHONUNBUFFERED").is_none() {
            command.env("PYTHONUNBUFFERED", "1");
        }
        fabric::keep_sockets_from(&mut command);
        let tied = tied_end.as_raw_fd();
        let file_limit = *FILE_LIMIT;
        // If we die before this has run, the child's own copy of the lifeline closes at `exec`.
        let tie = move || {
            Lifeline::tie_group(tied)?;
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(file_limit
                .map_or(Ok(()), |(soft, hard)| setrlimit(Resource::RLIMIT_NOFILE, soft, hard))?)
        };
        // SAFETY: the closure only makes system calls; it neither allocates nor takes a lock.
        #[allow(unsafe_code)]
        let mut child = unsafe { command.pre_exec(tie) }.spawn()?;
        let process = Self { pid: Pid::from_raw(child.id() as i32), _lifeline };

        let tail = Arc::<Tail>::default();
        let relays = Arc::new(());
        let relay = |pipe: Box<dyn Read + Send>, sink: &Sink| {
            let sink = sink.clone();
            let tail = tail.clone();
            let running = relays.clone();
            let prefix = prefix.to_owned();
            std::thread::Builder::new().stack_size(128 << 10).spawn(move || {
                sink.relay(pipe, &prefix, &tail);
                drop(running);
            })
        };
        relay(Box::new(child.stdout.take().expect("piped")), &output.stdout)?;
        relay(Box::new(child.stderr.take().expect("piped")), &output.stderr)?;
        Ok((process, Transcript { tail, relays: Arc::downgrade(&relays) }))
    }

    pub fn signal(&self, signal: Signal) {
        let _ = killpg(self.pid, signal);
    }

    /// Whether the group has a process left. The leader may be a shell that went before its child.
    pub fn has_members(&self) -> bool {
        killpg(self.pid, None).is_ok()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
    }
}

/// Has the program get SIGTERM when the thread that spawns it ends.
pub fn stop_with_us(command: &mut Command) {
    // SAFETY: the closure makes one system call; it neither allocates nor takes a lock.
    #[allow(unsafe_code)]
    unsafe {
        command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGTERM)?));
    }
}

/// Kills our children, and returns whether there were any. Since we adopt their orphans, calling it
/// until there are none reaches every descendant, whatever its group or session.
fn kill_descendants() -> bool {
    let only_look = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    if waitid(Id::All, only_look) == Err(nix::errno::Errno::ECHILD) {
        return false;
    }
    let own = std::process::id().to_string();
    for entry in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        let Ok(pid) = entry.file_name().to_string_lossy().parse() else { continue };
        let stat = std::fs::read_to_string(entry.path().join("stat")).unwrap_or_default();
        let parent = stat.rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(1));
        // A child's pid cannot go to another process before we have reaped it.
        if parent == Some(&own) {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
    true
}

/// Returns once no descendant is left, or one has outlasted SIGKILL for too long.
pub fn end_descendants() {
    let began = Instant::now();
    while kill_descendants() && began.elapsed() < DYING_PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
        while reap().is_some() {}
    }
}

/// Waits until all that processes printed has been passed on.
pub fn await_output(output: &Output, is_complete: impl Fn() -> bool) {
    // Relays that wait for a slow reader of ours get the time that it takes.
    for _ in 0..2 {
        let began = Instant::now();
        output.drain();
        while !is_complete() && began.elapsed() < OUTPUT_PATIENCE / 2 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// One child that has ended, if there is any.
pub fn reap() -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: the pointer is to a local. `nix` would reap, and then fail on a real-time signal.
    #[allow(unsafe_code)]
    let pid = unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) };
    (pid > 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status)))
}

pub fn describe(status: ExitStatus) -> String {
    match (status.code(), status.signal().map(Signal::try_from)) {
        (Some(code), _) => format!("exited with code {code}"),
        (_, Some(Ok(signal))) => format!("was killed by {signal}"),
        _ => format!("ended with {status}"),
    }
}
