//! Catching a program that cannot start, before anything on disk has changed.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

/// The kernel reads no more of a `#!` line.
const LONGEST_FIRST_LINE: u64 = 256;

pub fn check_program(program: &OsStr, working_dir: Option<PathBuf>) -> Result<()> {
    let folder = working_dir.map_or_else(std::env::current_dir, Ok).unwrap_or_default();
    let search_path = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let advice = match which::which_in(program, Some(&search_path), &folder) {
        Ok(file) => match interpreter_of(&file).filter(|it| !folder.join(it).exists()) {
            None => return Ok(()),
            Some(missing) if missing.as_os_str().as_bytes().ends_with(b"\r") => {
                "it has Windows line endings; save it with Unix ones (dos2unix)"
            }
            Some(missing) => &format!("its #! line names {missing:?}, which does not exist"),
        },
        Err(_) if !folder.join(program).is_file() => {
            "command not found; check its spelling and the PATH"
        }
        Err(_) if program.as_bytes().contains(&b'/') => {
            "it is not executable; chmod +x it, or name its interpreter"
        }
        Err(_) => "it is not on the PATH; put ./ before it for the file in this directory",
    };
    bail!("cannot run {program:?}: {advice}")
}

fn interpreter_of(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    File::open(script).ok()?.take(LONGEST_FIRST_LINE).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let word = line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty())?;
    Some(OsStr::from_bytes(word).into())
}
