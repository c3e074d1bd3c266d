//! `ctl snapshot`.

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use job::{Cut, State};
use serde::Serialize;

use crate::context::{At, Context};
use crate::show::{self, value::Described};

#[derive(Args)]
pub struct Options {
    /// Read a checkpoint instead of the live job
    #[arg(long, value_name = "ID|latest")]
    at: Option<At>,
    /// Show large values too
    #[arg(long)]
    full: bool,
}

#[derive(Serialize)]
struct Snapshot<'a> {
    checkpoint: Option<u64>,
    workers: Vec<Worker<'a>>,
    shared: BTreeMap<&'a str, Described>,
}

#[derive(Serialize)]
struct Worker<'a> {
    rank: usize,
    commit: u64,
    values: BTreeMap<&'a str, Described>,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let cut = options.at.unwrap_or_default().cut(&context.job()?)?;
    // The cut is let go before printing, which may wait for a pager.
    let text = if context.json {
        show::json(&as_json(&cut, options.full)?)?
    } else {
        as_table(&cut, options.full)?
    };
    drop(cut);
    context.print_text(&text)
}

fn as_json(cut: &Cut, full: bool) -> Result<Snapshot<'_>> {
    fn values(state: &State, full: bool) -> Result<BTreeMap<&str, Described>> {
        state.items()?.map(|item| Ok((item.key(), Described::item(item, full)?))).collect()
    }
    let worker = |(rank, state)| {
        Ok(Worker { rank, commit: State::commit(state), values: values(state, full)? })
    };
    let workers = cut.workers().iter().enumerate().map(worker).collect::<Result<_>>()?;
    Ok(Snapshot { checkpoint: cut.checkpoint(), workers, shared: values(cut.shared(), full)? })
}

fn as_table(cut: &Cut, full: bool) -> Result<String> {
    let workers = cut
        .workers()
        .iter()
        .enumerate()
        .map(|(rank, state)| (rank.to_string(), state.commit().to_string(), state));
    let mut rows = Vec::new();
    for (rank, commit, state) in workers.chain([("shared".into(), String::new(), cut.shared())]) {
        for item in state.items()? {
            let (value_type, size) = (item.value_type()?.to_string(), show::size(item.size()));
            rows.push([
                rank.clone(),
                commit.clone(),
                item.key().into(),
                value_type,
                size,
                show::value::preview(item, full)?,
            ]);
        }
    }
    let title = cut.checkpoint().map_or("Live cut".into(), |id| format!("Checkpoint {id}"));
    Ok(match rows.is_empty() {
        true => format!("{title}: no worker has a key yet"),
        false => format!(
            "{title}\n\n{}",
            show::table([">RANK", ">COMMIT", "KEY", "TYPE", ">SIZE", "VALUE"], rows)
        ),
    })
}
