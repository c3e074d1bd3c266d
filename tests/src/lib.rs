//! What the tests share: a sandbox with a job's directory, and handles on the real binaries.

mod daemon;
pub mod grid;
mod mounts;
mod sandbox;
mod sweeper;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use daemon::Daemon;
pub use mounts::{Share, Tmpfs};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
pub use sandbox::{Outcome, Sandbox};
pub use sweeper::sweep;

/// Only a hang should reach this, however busy the machine is.
const PATIENCE: Duration = Duration::from_secs(120);

/// The folder of the workspace's programs, which are built first: cargo does not do that for a
/// test in another package.
pub fn binaries() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let test = std::env::current_exe().unwrap();
        let folder = test.ancestors().nth(2).expect("tests are in target/PROFILE/deps");
        let mut cargo = Command::new(env!("CARGO"));
        // With a test among the targets, cargo picks the features that `cargo test --workspace`
        // did, and compiles nothing twice.
        cargo
            .args(["build", "--quiet", "--workspace", "--bins", "--test=job"])
            .current_dir(workspace());
        cargo.args(folder.ends_with("release").then_some("--release"));
        cargo.args(cfg!(feature = "s3").then_some("--features=s3"));
        // What cargo sets for this test would make build scripts look outdated.
        for (name, _) in std::env::vars_os() {
            if ["CARGO_PKG_", "CARGO_MANIFEST_"]
                .iter()
                .any(|start| name.to_string_lossy().starts_with(start))
            {
                cargo.env_remove(name);
            }
        }
        assert!(
            cargo.arg("--target-dir").arg(folder.parent().unwrap()).status().unwrap().success()
        );
        folder.into()
    });
    &FOLDER
}

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Polls until `look` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    let mut pause = Duration::from_micros(200);
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Returns whether the process was there to be signalled.
pub fn signal(pid: u32, signal: Signal) -> bool {
    nix::sys::signal::kill(Pid::from_raw(pid as i32), signal).is_ok()
}

/// The state letter of a process, such as `T` for stopped; `None` once it is dead.
pub fn process_state(pid: u32) -> Option<char> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next().filter(|state| !"ZX".contains(*state))
}

/// Whether a test that needs root, and the namespaces and mounts that come with it, must return
/// early.
pub fn skipped_without_root(test: &str) -> bool {
    let can_mount = || {
        Command::new("unshare")
            .args(["--mount", "true"])
            .output()
            .is_ok_and(|done| done.status.success())
    };
    !(nix::unistd::geteuid().is_root() && can_mount()) && skipped(test, "root")
}

/// Whether a test that needs a [`Share`] must return early.
pub fn skipped_without_shares() -> bool {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let has_fuse = std::fs::File::open("/dev/fuse").is_ok();
    skipped_without_root(test) || skipped_without("bindfs") || (!has_fuse && skipped(test, "FUSE"))
}

/// Whether a test that needs `bindfs`, `strace`, `gdb`, `tmux` or `faketime` must return early.
pub fn skipped_without(tool: &str) -> bool {
    // A container may have a tracer, and forbid tracing.
    let trial: &[&str] = match tool {
        "strace" => &["-o", "/dev/null", "true"],
        "gdb" => &["-batch", "-nx", "-return-child-result", "-ex", "run", "true"],
        "bindfs" | "tmux" => &["-V"],
        "faketime" => &["-f", "+0", "true"],
        _ => panic!("no trial for {tool}"),
    };
    let works = Command::new(tool).args(trial).output().is_ok_and(|done| done.status.success());
    !works && skipped(std::thread::current().name().unwrap_or("a test"), tool)
}

/// Says so past the test harness's capture, and returns true. In CI it fails instead.
pub fn skipped(test: &str, needs: &str) -> bool {
    assert!(std::env::var_os("CHECKPOINTD_TEST_ALL").is_none(), "{test} needs {needs}");
    let _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("skipped {test}: it needs {needs}\n").as_bytes(),
    );
    true
}
