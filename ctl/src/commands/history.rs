//! `ctl history`: one key across the retained checkpoints.

use std::collections::BTreeSet;

use anyhow::Result;
use clap::Args;
use job::{Cut, ErrorKind, Item, State};
use job_core::CheckpointStatus;
use serde::Serialize;

use crate::context::Context;
use crate::select::{Owner, Owners};
use crate::show::value::{Described, Detail};
use crate::{exit, nested, show};

#[derive(Args)]
pub struct Options {
    key: String,
    #[command(flatten)]
    owners: Owners,
    /// End with the live value
    #[arg(long)]
    live: bool,
    /// Show large values too
    #[arg(long)]
    full: bool,
    /// Print CSV, for a spreadsheet or a plot
    #[arg(long)]
    csv: bool,
}

#[derive(Serialize)]
struct KeyHistory<'a> {
    key: &'a str,
    history: &'a [HistoryRow],
}

#[derive(Serialize)]
struct HistoryRow {
    checkpoint: Option<u64>,
    time: String,
    label: Option<String>,
    rank: Owner,
    commit: Option<u64>,
    #[serde(flatten)]
    described: Option<Described>,
    /// The type, the size and the value, unless the output is JSON.
    #[serde(skip)]
    cells: [String; 3],
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    if options.csv && context.json {
        return Err(exit::error(ErrorKind::Invalid, "choose one of --csv and --json"));
    }
    let job = context.job()?;
    let archive = context.archive()?;
    let mut history = Vec::new();
    let mut damage = Vec::new();
    for id in job.checkpoints()? {
        let read = || {
            let summary = archive.summary(id).map_err(job::Error::from)?;
            entries(context, options, &job.snapshot_at(id)?, (&summary).into())
        };
        match read() {
            Ok(entries) => history.extend(entries),
            // It was pruned meanwhile, and so is no longer part of the history.
            Err(cause) if exit::kind(&cause) == Some(ErrorKind::NotFound) => {}
            Err(cause) if exit::kind(&cause) == Some(ErrorKind::Damaged) => {
                damage.push(format!("checkpoint {id} is left out: {cause}"))
            }
            Err(cause) => return Err(cause),
        }
    }
    let live = options.live.then(|| job.snapshot()).transpose()?;
    if let Some(cut) = live.filter(|cut| cut.checkpoint().is_none()) {
        let now = CheckpointStatus { time: show::now(), ..CheckpointStatus::default() };
        history.extend(entries(context, options, &cut, now)?);
    }
    let key = &options.key;
    if history.is_empty() && damage.is_empty() {
        let message = format!(
            "no retained checkpoint has {key:?}: it may be newer (--live), or pruned; `ctl snapshot` lists the keys"
        );
        return Err(exit::error(ErrorKind::NotFound, message));
    }
    let printed = context.print(&KeyHistory { key, history: &history }, || match options.csv {
        true => as_csv(&history),
        false => as_table(&history),
    });
    if damage.is_empty() {
        printed
    } else {
        Err(exit::error(ErrorKind::Damaged, damage.join("\n")))
    }
}

fn entries(
    context: &Context,
    options: &Options,
    cut: &Cut,
    CheckpointStatus { time, label, .. }: CheckpointStatus,
) -> Result<Vec<HistoryRow>> {
    let detail = Detail::choose(options.full, true);
    let mut entries = Vec::new();
    for (rank, state) in options.owners.states(cut)? {
        let Some(item) = state.items()?.find(|item| item.key() == options.key) else { continue };
        let (described, cells) = match (context.json, options.csv) {
            (true, _) => (Some(Described::item(item, detail)?), Default::default()),
            (_, true) => (None, csv_cells(item, detail)?),
            _ => (None, table_cells(state, item, detail)?),
        };
        let commit = (rank != Owner::Shared).then(|| state.commit());
        let checkpoint = cut.checkpoint();
        let time = time.clone();
        let label = label.clone();
        entries.push(HistoryRow { checkpoint, time, label, rank, commit, described, cells });
    }
    Ok(entries)
}

/// An object such as a model is shown by its arrays, since its own text never changes.
fn table_cells(state: &State, item: Item, detail: Detail) -> Result<[String; 3]> {
    let links = nested::contents(item)?.unwrap_or_default().links;
    let keys: BTreeSet<_> = links.iter().map(|link| &link.key[..]).collect();
    let is_array = |item: &Item| item.value_type().is_ok_and(|it| it.as_array().is_some());
    let linked = state.items()?.filter(|item| keys.contains(item.key()));
    let arrays: Vec<_> = linked.filter(is_array).collect();
    if arrays.is_empty() || detail == Detail::Full {
        return show::value::cells(item, detail);
    }
    show::group::cells(arrays, detail)
}

/// A small value is never cut short here.
fn csv_cells(item: Item, detail: Detail) -> Result<[String; 3]> {
    let detail = if item.size() <= show::value::LARGE { Detail::Full } else { detail };
    let [value_type, _, value] = show::value::cells(item, detail)?;
    Ok([value_type, item.size().to_string(), value])
}

impl HistoryRow {
    fn row(&self) -> [String; 8] {
        let [value_type, size, value] = self.cells.clone();
        let id = self.checkpoint.map_or("live".into(), |id| id.to_string());
        let commit = self.commit.map(|commit| commit.to_string()).unwrap_or_default();
        let label = self.label.clone().unwrap_or_default();
        [id, self.time.clone(), label, self.rank.to_string(), commit, value_type, size, value]
    }
}

/// Rank by rank, so that the eye can follow one value down the page.
fn as_table(history: &[HistoryRow]) -> String {
    let mut sorted: Vec<_> = history.iter().collect();
    sorted.sort_by_key(|entry| entry.rank);
    let rows = sorted.into_iter().map(|entry| {
        let [id, time, _, rank, commit, value_type, _, value] = entry.row();
        [rank, id, show::age(&time), commit, value_type, value]
    });
    show::table([">RANK", ">CHECKPOINT", ">AGE", ">COMMIT", "TYPE", "VALUE"], rows)
}

fn as_csv(history: &[HistoryRow]) -> String {
    let line =
        |entry: &HistoryRow| format!("\n{}", entry.row().map(|cell| csv_field(&cell)).join(","));
    let lines: String = history.iter().map(line).collect();
    format!("checkpoint,time,label,rank,commit,type,size,value{lines}")
}

/// An apostrophe keeps a spreadsheet from taking text for a formula.
fn csv_field(text: &str) -> String {
    let mut text = show::printable(text);
    if text.trim_start().starts_with(['=', '+', '-', '@']) && text.parse::<f64>().is_err() {
        text.insert(0, '\'');
    }
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}
