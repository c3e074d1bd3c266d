//! `ctl put`: one commit, which makes a shell script a worker.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context as _, Result};
use clap::Args;
use job::{ErrorKind, Type, Typed};
use job_core::{Identity, JobSegment};
use serde_json::json;

use crate::context::Context;
use crate::exit;

#[derive(Args)]
#[group(required = true, multiple = true, args = ["pairs", "file", "stdin", "delete", "step"])]
pub struct Options {
    #[arg(value_name = "KEY=VALUE")]
    pairs: Vec<OsString>,
    /// Take a value from a file, or from standard input if PATH is -
    #[arg(long, value_name = "KEY=PATH")]
    file: Vec<OsString>,
    /// Take a value from standard input
    #[arg(long, value_name = "KEY")]
    stdin: Option<String>,
    /// Remove a key, in the same commit
    #[arg(long, value_name = "KEY")]
    delete: Vec<String>,
    /// Make the commit this step. All ranks commit the same steps, and resume on the same one
    #[arg(long, value_name = "K", conflicts_with = "shared")]
    step: Option<u64>,
    /// Write one shared key, which every worker may write
    #[arg(long, conflicts_with = "delete")]
    shared: bool,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let identity = Identity { directory: context.dir.clone(), ..job::internal::own_identity()? };
    // All input is read first, so that the rank is held only for the commit.
    let values = read_values(options, || value_limit(context))?;
    let typed = |bytes| {
        Typed(if str::from_utf8(bytes).is_ok() { &Type::Text } else { &Type::Bytes }, bytes)
    };
    let commit = match (options.shared, &values[..]) {
        (true, [(key, bytes)]) => {
            job::internal::attach_as(&identity)?.put_shared(key, typed(bytes))?
        }
        (true, _) => {
            return Err(exit::error(
                ErrorKind::Invalid,
                "a shared key is written on its own: give --shared one key",
            ));
        }
        (false, _) => {
            let mut worker = job::internal::attach_as(&identity)?;
            let mut commit = worker.begin();
            for key in &options.delete {
                commit.delete(key);
            }
            for (key, bytes) in &values {
                commit.put(key, typed(bytes));
            }
            if let Some(step) = options.step {
                commit.step(step);
            }
            commit.commit()?
        }
    };
    context.print(&json!({ "rank": identity.rank, "commit": commit }), String::new)
}

/// No value is larger than a worker's room. If that is unknown, attaching will say why.
fn value_limit(context: &Context) -> u64 {
    let segment = context.directory().ok().and_then(|it| JobSegment::find(&it).ok().flatten());
    segment.map_or(u64::MAX, |segment| segment.setup().sizing.worker_bytes)
}

fn read_values(options: &Options, limit: impl Fn() -> u64) -> Result<Vec<(&str, Vec<u8>)>> {
    let mut sources =
        options.file.iter().map(|pair| split(pair, "KEY=PATH")).collect::<Result<Vec<_>>>()?;
    sources.extend(options.stdin.as_deref().map(|key| (key, OsStr::new("-"))));
    if sources.iter().filter(|(_, path)| *path == "-").count() > 1 {
        return Err(exit::error(
            ErrorKind::Invalid,
            "only one key can take its value from standard input",
        ));
    }
    let mut values = Vec::new();
    for pair in &options.pairs {
        let (key, value) = split(pair, "KEY=VALUE")?;
        values.push((key, value.as_bytes().to_vec()));
    }
    for (key, path) in sources {
        values.push((key, read(Path::new(path), limit())?));
    }
    Ok(values)
}

fn read(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let (name, file) = match path == Path::new("-") {
        true => ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
        false => (path.to_string_lossy(), File::open(path)),
    };
    let read = |file: File| -> io::Result<_> {
        // A pipe or a device has no size, and may have no end.
        let size = file.metadata()?.len();
        let mut bytes = Vec::new();
        if size <= limit {
            bytes.try_reserve_exact(size as usize)?;
            file.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
        }
        Ok((size.max(bytes.len() as u64) <= limit).then_some(bytes))
    };
    let bytes = file.and_then(read);
    bytes.with_context(|| format!("cannot read {name}; nothing was committed"))?.ok_or_else(|| {
        let message = format!(
            "{name} is larger than this worker's {limit} bytes of room, and nothing was committed: \
             raise checkpointd run --max-state"
        );
        exit::error(ErrorKind::Full, message)
    })
}

fn split<'a>(pair: &'a OsStr, form: &str) -> Result<(&'a str, &'a OsStr)> {
    let bytes = pair.as_bytes();
    // A key may itself start with `=`.
    let at = bytes.iter().skip(1).position(|&byte| byte == b'=').map(|at| at + 1);
    let parts = at.and_then(|at| {
        Some((str::from_utf8(&bytes[..at]).ok()?, OsStr::from_bytes(&bytes[at + 1..])))
    });
    parts.ok_or_else(|| {
        exit::error(
            ErrorKind::Invalid,
            format!("{pair:?} is not {form} with a key in UTF-8; nothing was committed"),
        )
    })
}
