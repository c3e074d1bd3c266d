//! The command with which a rank starts its host's daemon.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use job_core::Directory;

use crate::{Error, ErrorKind, Result};

const PROGRAM: &str = "checkpointd";
const PROGRAM_VARIABLE: &str = "CHECKPOINTD_DAEMON";
const CONFIG_VARIABLE: &str = "CHECKPOINTD_CONFIG";

pub(crate) struct DaemonCommand {
    /// `None` to look for the program.
    program: Option<Vec<OsString>>,
    flags: Vec<OsString>,
    /// Settings may hold relative paths, and the rank may move before it starts a replacement.
    working_dir: Option<PathBuf>,
}

impl DaemonCommand {
    pub fn new(
        program: Option<Vec<OsString>>,
        settings: &[(String, String)],
        workers: usize,
    ) -> Result<Self> {
        let mut flags = vec![format!("--workers={workers}").into()];
        if let Some(file) = std::env::var_os(CONFIG_VARIABLE).filter(|file| !file.is_empty()) {
            flags.extend(["--config".into(), file]);
        }
        for (name, value) in settings {
            flags.push(format!("--set={name}={value}").into());
        }
        if program.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::new(ErrorKind::Invalid, "the daemon's command is empty"));
        }
        Ok(Self { program, flags, working_dir: std::env::current_dir().ok() })
    }

    /// Differs between two launches that would start different daemons.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.flags.hash(&mut hasher);
        hasher.finish()
    }

    /// Returns once the daemon listens. It leaves our process tree, and keeps nothing of ours.
    pub fn start(&self, directory: &Directory) -> Result<()> {
        let words = self.words();
        let run = || {
            let (mut complaints, writer) = io::pipe()?;
            let mut command = Command::new(&words[0]);
            command.args(&words[1..]).arg("serve").arg("--dir").arg(directory.path());
            command.args(&self.flags).arg("--").args(std::env::args_os());
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(writer);
            if let Some(folder) = self.working_dir.as_ref().filter(|folder| folder.exists()) {
                command.current_dir(folder);
            }
            let mut child = command.spawn()?;
            drop(command);
            // The daemon turns to its log once it listens, which closes the pipe.
            let mut text = Vec::new();
            let read = complaints.read_to_end(&mut text);
            // This fails in a program that ignores SIGCHLD.
            let _ = child.wait();
            read.map(|_| String::from_utf8_lossy(&text).into_owned())
        };
        let text = run().map_err(|cause| {
            let message = format!(
                "cannot start the daemon {:?}: {cause}. Install `{PROGRAM}` on the PATH, or name \
                 its file in {PROGRAM_VARIABLE}",
                words[0]
            );
            Error::new(ErrorKind::NoDaemon, message)
        })?;
        // A loader or an interpreter may have had something to say on the way.
        if text.is_empty() || directory.lock_holder().is_some() {
            return Ok(());
        }
        let text = text.trim().trim_start_matches("error: ");
        Err(Error::new(ErrorKind::Invalid, format!("the daemon cannot start: {text}")))
    }

    fn words(&self) -> Vec<OsString> {
        if let Some(named) = std::env::var_os(PROGRAM_VARIABLE).filter(|name| !name.is_empty()) {
            return vec![named];
        }
        let found = || vec![installed_beside_us().map_or(PROGRAM.into(), Into::into)];
        self.program.clone().unwrap_or_else(found)
    }
}

/// The daemon that was installed with the program or library that this code is in.
fn installed_beside_us() -> Option<PathBuf> {
    let file = file_with_this_code()?;
    let folder = file.parent()?;
    // Libraries lie in `lib`, or in a folder of that for their architecture.
    let places = [".", "../bin", "../../bin"].map(|place| folder.join(place).join(PROGRAM));
    places.into_iter().find(|program| program.is_file())
}

fn file_with_this_code() -> Option<PathBuf> {
    let address = (file_with_this_code as *const ()).addr();
    let maps = std::fs::read_to_string("/proc/self/maps").ok()?;
    let holds_it = |line: &&str| {
        let mut bounds = line.split([' ', '-']).map(|hex| usize::from_str_radix(hex, 16));
        matches!((bounds.next(), bounds.next()), (Some(Ok(start)), Some(Ok(end))) if (start..end).contains(&address))
    };
    let line = maps.lines().find(holds_it)?;
    Some(Path::new(&line[line.find('/')?..]).into())
}
