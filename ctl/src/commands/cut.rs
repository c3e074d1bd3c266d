//! `ctl snapshot`.

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use job::Cut;
use serde::Serialize;

use crate::context::Context;
use crate::select::{CutOption, Filter, Owner};
use crate::show;
use crate::show::value::{Described, Detail};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    when: CutOption,
    #[command(flatten)]
    filter: Filter,
    /// Show large values too
    #[arg(long)]
    full: bool,
}

#[derive(Default, Serialize)]
struct CutValues<'a> {
    checkpoint: Option<u64>,
    workers: Vec<WorkerValues<'a>>,
    shared: BTreeMap<&'a str, Described>,
}

#[derive(Serialize)]
struct WorkerValues<'a> {
    rank: usize,
    commit: u64,
    values: BTreeMap<&'a str, Described>,
}

pub fn run(context: &Context, Options { when, filter, full }: &Options) -> Result<()> {
    let cut = when.at().cut(&context.job()?)?;
    let detail = Detail::choose(*full, filter.names_keys());
    // The cut is let go before printing, which may wait for a pager.
    let text = if context.json {
        show::json(&as_json(&cut, filter, detail)?)?
    } else {
        as_table(&cut, filter, detail)?
    };
    drop(cut);
    context.print_text(&text)
}

fn as_json<'a>(cut: &'a Cut, filter: &Filter, detail: Detail) -> Result<CutValues<'a>> {
    let mut snapshot = CutValues { checkpoint: cut.checkpoint(), ..CutValues::default() };
    for (owner, state) in filter.owners.states(cut)? {
        let values =
            filter.items(state)?.map(|item| Ok((item.key(), Described::item(item, detail)?)));
        let values = values.collect::<Result<_>>()?;
        match owner {
            Owner::Rank(rank) => {
                snapshot.workers.push(WorkerValues { rank, commit: state.commit(), values })
            }
            Owner::Shared => snapshot.shared = values,
        }
    }
    Ok(snapshot)
}

fn as_table(cut: &Cut, filter: &Filter, detail: Detail) -> Result<String> {
    let mut rows = Vec::new();
    for (owner, item) in filter.select(cut)? {
        let commit = match owner {
            Owner::Rank(rank) => cut[rank].commit().to_string(),
            Owner::Shared => String::new(),
        };
        let [value_type, size, value] = show::value::cells(item, detail)?;
        rows.push([owner.to_string(), commit, item.key().into(), value_type, size, value]);
    }
    let title = cut.checkpoint().map_or("Live cut".into(), |id| format!("Checkpoint {id}"));
    Ok(match (rows.is_empty(), filter.is_everything()) {
        (true, true) => format!("{title}: no worker has a key yet"),
        (true, false) => format!("{title}: no key matches"),
        (false, _) => format!(
            "{title}\n\n{}",
            show::table([">RANK", ">COMMIT", "KEY", "TYPE", ">SIZE", "VALUE"], rows)
        ),
    })
}
