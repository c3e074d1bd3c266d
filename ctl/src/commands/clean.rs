//! `ctl clean`: frees the memory that dead jobs' segments hold, and loses no commit that it can save.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use checkpointer::Survivors;
use clap::Args;
use job::ErrorKind;
use job_core::{Directory, JobSegment, SEGMENT_PREFIX};
use serde::Serialize;
use serde_json::json;
use shm_registers::Place;

use crate::context::Context;
use crate::show;

#[derive(Args)]
pub struct Options {
    /// Also this user's other dead jobs. One whose directory was moved or deleted cannot be saved:
    /// clean a moved job first, with its new --dir
    #[arg(long)]
    all: bool,
    /// Also look for segments in this directory
    #[arg(long, value_name = "DIR")]
    segment_dir: Option<PathBuf>,
    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct Removed {
    segment: String,
    bytes: u64,
    /// The checkpoint that now holds its commits.
    checkpoint: Option<u64>,
    /// The directory that now holds them, if the job had gone on without them.
    set_aside: Option<String>,
}

struct Cleaning<'a> {
    options: &'a Options,
    removed: Vec<Removed>,
    failures: Vec<String>,
    /// Segments that a directory has accounted for.
    handled: Vec<PathBuf>,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let mut cleaning =
        Cleaning { options, removed: Vec::new(), failures: Vec::new(), handled: Vec::new() };
    let mut recorded = None;
    if let Ok(own) = Directory::open(&context.dir) {
        recorded = own.record().ok().flatten().and_then(|record| record.segment_dir);
        cleaning.clean_directory(own);
    }
    let named = resolve(&context.dir);
    let mut folders = vec![None, options.segment_dir.as_deref(), recorded.as_deref()];
    folders.sort();
    folders.dedup();
    for place in folders.into_iter().flat_map(|folder| Place::list(folder, SEGMENT_PREFIX)) {
        if let Err(cause) = cleaning.clean_other(&place, &named) {
            cleaning.failures.push(format!("{} is kept: {cause}", place.path().display()));
        }
    }
    let Cleaning { removed, failures, .. } = cleaning;
    let data = json!({ "removed": removed, "dry_run": options.dry_run });
    context.print(&data, || describe(&removed, options))?;
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

impl Cleaning<'_> {
    fn clean_directory(&mut self, directory: Directory) {
        let directory = Arc::new(directory);
        let prefix = directory.segment_prefix();
        let record = directory.record().ok().flatten();
        let own = [None, self.options.segment_dir.as_deref()].map(|it| Place::list(it, &prefix));
        let places = own.into_iter().flatten().chain(record.map(|record| record.place()));
        if !places.into_iter().any(|place| place.path().exists()) {
            return;
        }
        match self.save_and_remove_all(&directory) {
            // The job is running.
            Err(cause) if cause.kind() == ErrorKind::NotOwner => {}
            Err(cause) => {
                let path = directory.path();
                self.failures.push(format!("the segment of {} is kept: {cause}", path.display()));
            }
            Ok(()) => {}
        }
    }

    fn save_and_remove_all(&mut self, directory: &Arc<Directory>) -> job::Result<()> {
        let _lock = directory.lock()?;
        let record = directory.legible_record()?;
        let segment_dir = self.options.segment_dir.as_deref();
        let survivors = Survivors::list(directory, record.as_ref(), segment_dir)?;
        let is_for_real = !self.options.dry_run;
        if let Some(survivor) = survivors.latest.filter(|it| !it.is_wanted_elsewhere) {
            let mut removed = self.account_for(survivor.place());
            if is_for_real {
                directory.set_orphaned_packs_aside()?;
                let token = record.map_or(0, |record| record.token);
                removed.checkpoint = Some(survivor.save_and_remove(directory, token)?);
            }
            self.removed.push(removed);
        }
        for survivor in survivors.superseded {
            let mut removed = self.account_for(survivor.place());
            if is_for_real {
                let aside = survivor.set_aside(directory)?;
                removed.set_aside = aside.map(|path| path.display().to_string());
            }
            self.removed.push(removed);
        }
        for unusable in &survivors.unusable {
            self.remove(&unusable.place)?;
        }
        Ok(())
    }

    /// For a segment that may be another job's, or that of a directory which is gone.
    fn clean_other(&mut self, place: &Place, named: &Path) -> Result<()> {
        // Not ours to judge: another user's, another release's, or one that is being made.
        let Some(segment) = JobSegment::open(place).ok().filter(JobSegment::is_this_users) else {
            return Ok(());
        };
        let was_at = segment.setup().directory();
        let owner = segment.setup().directory_identity();
        let is_wanted = self.options.all || was_at == named;
        if !is_wanted || segment.daemon().is_some() || self.handled.contains(&place.path()) {
            return Ok(());
        }
        match Directory::open(&was_at) {
            Ok(directory) if was_at != named => self.clean_directory(directory),
            Err(cause) if cause.kind() != ErrorKind::NotFound => return Ok(()),
            _ => {}
        }
        if owner.is_at(&was_at) || self.handled.contains(&place.path()) {
            return Ok(());
        }
        ensure!(
            owner.is_mounted_at(&was_at) || !segment.setup().is_of_this_boot(),
            "its job was in {}, on a file system that is not mounted there now. Mount it, or give \
             up the last commits by removing that file and its .leases",
            was_at.display()
        );
        let _claim = segment.claim()?;
        Ok(self.remove(place)?)
    }

    fn remove(&mut self, place: &Place) -> job::Result<()> {
        let removed = self.account_for(place);
        if !self.options.dry_run {
            place.remove().map_err(|cause| job::Error::new(ErrorKind::Io, cause.to_string()))?;
        }
        self.removed.push(removed);
        Ok(())
    }

    fn account_for(&mut self, place: &Place) -> Removed {
        let path = place.path();
        let bytes = path.metadata().map_or(0, |file| file.blocks() * 512);
        let segment = path.display().to_string();
        self.handled.push(path);
        Removed { segment, bytes, checkpoint: None, set_aside: None }
    }
}

fn describe(removed: &[Removed], options: &Options) -> String {
    if removed.is_empty() && options.all {
        return "Nothing to remove".into();
    }
    if removed.is_empty() {
        return "Nothing to remove for this job; --all looks at the others".into();
    }
    let verb = if options.dry_run { "Would remove" } else { "Removed" };
    let line = |Removed { segment, bytes, checkpoint, set_aside }: &Removed| {
        let saved = match (checkpoint, set_aside) {
            (Some(id), _) => format!("; its commits are in checkpoint {id}"),
            (_, Some(folder)) => format!("; its commits are set aside in {folder}"),
            _ => String::new(),
        };
        show::printable(&format!("{verb} {segment} ({}){saved}", show::size(*bytes)))
    };
    removed.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The path as a daemon would have recorded it, though the directory itself may be gone.
fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_default();
    let through = |ancestor: &Path| {
        Some(ancestor.canonicalize().ok()?.join(absolute.strip_prefix(ancestor).ok()?))
    };
    absolute.ancestors().find_map(through).unwrap_or_default()
}
