//! An example in a sandbox, and the launchers that run it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use job_core::{Directory, Status, control};
use tests::{Daemon, Outcome, Sandbox, process_state, wait_for, wait_until};

/// More steps than any test waits for, so that every fault meets a job that is under way.
pub const FOR_EVER: u64 = 2_000_000_000;

#[derive(Clone, Copy)]
pub enum Launcher {
    OpenMpi,
    Mpich,
    Srun,
}

/// Where `.ci/mpi` has installed us, and built the examples.
pub fn built(name: &str) -> PathBuf {
    let folder = std::env::var_os("CHECKPOINTD_TEST_MPI").expect("run .ci/mpi");
    PathBuf::from(folder).join(name)
}

pub struct Solver {
    pub sandbox: Sandbox,
    launcher: Launcher,
    program: &'static str,
}

impl Solver {
    pub fn new(launcher: Launcher, program: &'static str) -> Self {
        let sandbox = Sandbox::default();
        let mpi = if matches!(launcher, Launcher::Mpich) { "mpich" } else { "openmpi" };
        symlink(built(mpi).join(program), sandbox.path(program)).unwrap();
        Self { sandbox, launcher, program }
    }

    /// The program and its arguments. The plate divides evenly among none of the tests' ranks.
    pub fn program(&self, steps: u64) -> String {
        format!("./{} {steps} 203", self.program)
    }

    fn launch(&self, ranks: usize, steps: u64) -> String {
        let launcher = match self.launcher {
            Launcher::OpenMpi => "mpirun.openmpi --oversubscribe --bind-to none",
            Launcher::Mpich => "mpirun.mpich",
            Launcher::Srun => "srun --kill-on-bad-exit",
        };
        format!("{launcher} -n {ranks} {}", self.program(steps))
    }

    /// A command line, split at spaces, with what MPI needs on a small machine.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = self.sandbox.command(words.next().unwrap());
        command.args(words).envs([
            ("OMPI_ALLOW_RUN_AS_ROOT", "1"),
            ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1"),
            ("OMPI_MCA_pml", "ob1"),
            ("OMPI_MCA_btl", "self,vader"),
            ("OMPI_MCA_mpi_yield_when_idle", "1"),
            ("OMPI_MCA_odls_base_sigkill_timeout", "0"),
            ("UCX_TLS", "self,posix"),
            ("UCX_LOG_LEVEL", "error"),
        ]);
        command.env("TMPDIR", self.sandbox.path("")).env_remove("LD_LIBRARY_PATH");
        if self.sandbox.path("job.toml").exists() {
            command.env("CHECKPOINTD_CONFIG", self.sandbox.path("job.toml"));
        }
        command
    }

    /// Starts the launcher alone, on a job without end.
    pub fn start(&self, ranks: usize) -> Daemon<'_> {
        self.sandbox.spawn_command(&mut self.command(&self.launch(ranks, FOR_EVER)))
    }

    /// The same under `checkpointd run --launcher`.
    pub fn supervise(&self, flags: &str, ranks: usize) -> Daemon<'_> {
        let line =
            format!("checkpointd run --launcher {flags} -- {}", self.launch(ranks, FOR_EVER));
        self.sandbox.spawn_command(&mut self.command(&line))
    }

    pub fn run(&self, ranks: usize, steps: u64) -> Outcome {
        self.sandbox.spawn_command(&mut self.command(&self.launch(ranks, steps))).wait()
    }

    /// `None` while no daemon answers.
    pub fn status(&self) -> Option<Status> {
        control::status(&Directory::open(&self.sandbox.dir()).ok()?).ok()?
    }

    pub fn daemon_pid(&self) -> u32 {
        wait_for("the daemon answers", || self.status()?.pid)
    }

    /// What `ctl status` shows, which must be each rank's own process.
    pub fn rank_pids(&self) -> Vec<u32> {
        let status = self.sandbox.ctl_json(&["status"]);
        let workers = status["workers"].as_array().unwrap().iter();
        let pids: Vec<_> = workers.map(|worker| worker["pid"].as_u64().unwrap() as u32).collect();
        for pid in &pids {
            let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap();
            assert_eq!(name.trim(), self.program);
        }
        pids
    }

    /// Waits until the line has moved on from where it is, and returns it.
    #[track_caller]
    pub fn progress(&self) -> u64 {
        let line = || self.status()?.step;
        let before = wait_for("there is a line", line);
        wait_for("the line moves", || line().filter(|&now| now > before + 2))
    }

    /// Waits for a launcher's nth attempt, from 0. It must not begin before `line`, and must make
    /// progress. Returns the new line.
    #[track_caller]
    pub fn expect_attempt(&self, launcher: &Daemon, nth: usize, line: u64) -> u64 {
        let start = wait_for("the ranks start", || starts(&launcher.stdout()).get(nth).copied());
        assert!(start >= line, "the line was at {line}, and the ranks started from {start}");
        self.progress()
    }

    /// Waits until nothing runs in the sandbox: no rank, no part of a launcher, and no daemon.
    #[track_caller]
    pub fn expect_no_orphan(&self) {
        let root = self.sandbox.path("").canonicalize().unwrap();
        wait_until("no process is left", || {
            let mut processes = fs::read_dir("/proc").unwrap().flatten();
            !processes.any(|process| {
                fs::read_link(process.path().join("cwd")).is_ok_and(|cwd| cwd.starts_with(&root))
            })
        });
        wait_until("no daemon answers", || self.status().is_none());
    }

    /// Runs the job some steps further, from `line` or later, and compares it with one that nothing
    /// has disturbed. Returns the step that it started from.
    #[track_caller]
    pub fn finish(&self, ranks: usize, line: u64) -> u64 {
        let steps = self.steps().into_iter().max().unwrap() + 10;
        let printed = self.run(ranks, steps).ok();
        let start = starts(&printed)[0];
        assert!(start >= line, "the line was at {line}, and the ranks started from {start}");
        self.expect_undisturbed(&printed, steps);
        start
    }

    /// One process alone gives the same bits as any number of ranks.
    #[track_caller]
    pub fn expect_undisturbed(&self, printed: &str, steps: u64) {
        let calm = Self::new(self.launcher, self.program);
        let expected = calm.run(1, steps).ok();
        assert_eq!(starts(&expected), [0]);
        assert_eq!(checksum(printed), checksum(&expected));
    }

    /// Each rank's newest step.
    pub fn steps(&self) -> Vec<u64> {
        let cut = self.sandbox.job().snapshot().unwrap();
        cut.workers().iter().map(|state| state.step().unwrap_or(0)).collect()
    }
}

/// The step that each attempt has started from.
pub fn starts(printed: &str) -> Vec<u64> {
    let start = |line: &str| line.split_once("starting from step ")?.1.trim().parse().ok();
    printed.split_inclusive('\n').filter(|line| line.ends_with('\n')).filter_map(start).collect()
}

#[track_caller]
fn checksum(printed: &str) -> &str {
    let line = printed.lines().find_map(|line| line.split_once("checksum "));
    line.unwrap_or_else(|| panic!("no checksum in:\n{printed}")).1
}

#[track_caller]
pub fn wait_until_dead(pids: &[u32]) {
    wait_until("the processes end", || pids.iter().all(|&pid| process_state(pid).is_none()));
}

/// One test of a function for each launcher.
macro_rules! under_each_launcher {
    ($($test:ident),*) => {$(
        mod $test {
            use crate::solver::Launcher;

            #[test]
            #[ignore = "needs MPI: run .ci/mpi"]
            fn open_mpi() {
                super::$test(Launcher::OpenMpi);
            }

            #[test]
            #[ignore = "needs MPI: run .ci/mpi"]
            fn mpich() {
                super::$test(Launcher::Mpich);
            }

            #[test]
            #[ignore = "needs Slurm: run .ci/mpi"]
            fn srun() {
                super::$test(Launcher::Srun);
            }
        }
    )*};
}
pub(crate) use under_each_launcher;
