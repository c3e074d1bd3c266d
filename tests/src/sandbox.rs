//! A temporary working directory, with a job in `./checkpoints`.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;

use job_core::{Directory, Identity};
use serde_json::Value;
use shm_registers::Place;

use crate::sweeper::Sweeper;
use crate::{PATIENCE, binaries};

/// Its processes, its files and its jobs' segments go when it is dropped, or the test is killed.
pub struct Sandbox {
    root: PathBuf,
    sweeper: Sweeper,
}

/// A program that has ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        // A thread that can be left behind if it hangs has to own the command.
        let mut lent = std::mem::replace(command, Command::new(""));
        let words: Vec<_> = [lent.get_program()].into_iter().chain(lent.get_args()).collect();
        let shown = format!("{words:?}");
        let (sender, receiver) = mpsc::channel();
        std::thread::spawn(move || drop(sender.send((lent.output(), lent))));
        let Ok((output, lent)) = receiver.recv_timeout(PATIENCE) else {
            panic!("gave up waiting until {shown} ends")
        };
        *command = lent;
        let output = output.unwrap_or_else(|cause| panic!("cannot run {shown}: {cause}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Asserts success, and returns the standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.expect(0, &[]).stdout
    }

    /// Asserts the exit code, and that standard error has all of `phrases`.
    #[track_caller]
    pub fn expect(self, code: i32, phrases: &[&str]) -> Self {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "no {phrase:?} in:\n{}", self.stderr);
        }
        self
    }
}

impl Default for Sandbox {
    fn default() -> Self {
        // The build comes first: a test that is killed during it has no sweeper yet.
        binaries();
        let root = tempfile::Builder::new().prefix("checkpointd-test-").tempdir().unwrap();
        Self { sweeper: Sweeper::start(root.path()), root: root.keep() }
    }
}

impl Sandbox {
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// The job's directory.
    pub fn dir(&self) -> PathBuf {
        self.path("checkpoints")
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    /// A command that runs in the sandbox, with the workspace's programs first on its `PATH`.
    pub fn command(&self, program: &str) -> Command {
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = std::env::join_paths(
            [binaries().into()].into_iter().chain(std::env::split_paths(&inherited)),
        );
        let mut command = Command::new(program);
        command.current_dir(&self.root).env("PATH", path.unwrap()).stdin(Stdio::null());
        command.env_remove("CHECKPOINTD_DIR").env_remove("CHECKPOINTD_RANK");
        command.process_group(self.sweeper.group);
        command
    }

    /// `strace FLAGS`, which becomes the program that is added, under the same pid.
    pub fn strace(&self, flags: &str) -> Command {
        let mut command = self.command("strace");
        // The loader's search of cargo's folders would be most of the calls.
        command.args(["-D", "-o", "trace"]).args(flags.split(' ')).env_remove("LD_LIBRARY_PATH");
        command
    }

    /// What [`Sandbox::strace`] has written so far.
    pub fn trace(&self) -> String {
        fs::read_to_string(self.path("trace")).unwrap_or_default()
    }

    pub fn shell(&self, script: &str) -> Outcome {
        Outcome::of(self.command("sh").args(["-c", script]))
    }

    pub fn ctl(&self, arguments: &[&str]) -> Outcome {
        Outcome::of(self.command("ctl").args(arguments))
    }

    #[track_caller]
    pub fn ctl_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ctl(&[&["--json"], arguments].concat()).ok()).unwrap()
    }

    /// `ctl put`, as a rank.
    pub fn put(&self, rank: usize, arguments: &[&str]) -> Outcome {
        Outcome::of(
            self.command("ctl")
                .env("CHECKPOINTD_RANK", rank.to_string())
                .arg("put")
                .args(arguments),
        )
    }

    /// `ctl get`, which must succeed.
    #[track_caller]
    pub fn get(&self, rank: usize, key: &str) -> String {
        self.ctl(&["get", key, "--rank", &rank.to_string()]).ok()
    }

    /// `ctl checkpoint`, which must succeed. Returns the id.
    #[track_caller]
    pub fn checkpoint(&self) -> u64 {
        self.ctl_json(&["checkpoint"])["id"].as_u64().unwrap()
    }

    /// Attaches the test itself, which dies with the daemon unless it drops the worker first.
    pub fn attach(&self, rank: usize) -> job::Result<job::Worker> {
        let identity = Identity { directory: self.dir(), rank, run: None, incarnation: None };
        job::internal::attach_as(&identity)
    }

    /// The job, to read from outside.
    #[track_caller]
    pub fn job(&self) -> job::Job {
        job::open(self.dir()).unwrap()
    }

    /// Where the latest run keeps its segment, whether or not it is still there.
    #[track_caller]
    pub fn segment(&self) -> Place {
        Directory::open(&self.dir()).unwrap().record().unwrap().expect("a job has started").place()
    }

    /// The files of the checkpoint store, in order of name.
    pub fn stored_files(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.dir().join("checkpointd.store")).unwrap();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    pub(crate) fn note_jobs(&self) {
        self.sweeper.note_jobs(&self.root);
    }
}
