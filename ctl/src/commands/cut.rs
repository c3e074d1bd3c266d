//! `ctl snapshot`.

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use job::{Cut, Item, State};
use serde::Serialize;

use crate::context::{At, Context};
use crate::select::{CutOption, Filter, Owner};
use crate::show;
use crate::show::group::{self, Row};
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
    /// The line, or the checkpoint's.
    step: Option<u64>,
    workers: Vec<WorkerValues<'a>>,
    shared: BTreeMap<&'a str, Described>,
}

#[derive(Serialize)]
struct WorkerValues<'a> {
    rank: usize,
    commit: u64,
    step: Option<u64>,
    values: BTreeMap<&'a str, Described>,
}

pub fn run(context: &Context, Options { when, filter, full }: &Options) -> Result<()> {
    let job = context.job()?;
    let cut = when.at().cut(&job)?;
    let step = job::internal::line_of(&job, &cut)?;
    let detail = Detail::choose(*full, filter.names_keys());
    // The cut is let go before printing, which may wait for a pager.
    let text = if context.json {
        show::json(&as_json(&cut, step, filter, detail)?)?
    } else {
        as_table(&cut, &title(&cut, when.at(), step), filter, detail)?
    };
    drop(cut);
    context.print_text(&text)
}

fn as_json<'a>(
    cut: &'a Cut,
    step: Option<u64>,
    filter: &Filter,
    detail: Detail,
) -> Result<CutValues<'a>> {
    let mut snapshot = CutValues { checkpoint: cut.checkpoint(), step, ..CutValues::default() };
    for (owner, state) in filter.owners.states(cut)? {
        let values =
            filter.items(state)?.map(|item| Ok((item.key(), Described::item(item, detail)?)));
        let values = values.collect::<Result<_>>()?;
        match owner {
            Owner::Rank(rank) => snapshot.workers.push(WorkerValues {
                rank,
                commit: state.commit(),
                step: state.step(),
                values,
            }),
            Owner::Shared => snapshot.shared = values,
        }
    }
    Ok(snapshot)
}

fn title(cut: &Cut, at: At, step: Option<u64>) -> String {
    match (cut.checkpoint(), at, step) {
        (Some(id), _, None) => format!("Checkpoint {id}"),
        (Some(id), _, Some(step)) => format!("Checkpoint {id}, at step {step}"),
        (None, At::Line, None) => "The line, before any step".into(),
        (None, At::Line, Some(step)) => format!("The line, at step {step}"),
        (None, _, None) => "Live cut".into(),
        (None, _, Some(step)) => format!("Live cut, with the line at step {step}"),
    }
}

fn as_table(cut: &Cut, title: &str, filter: &Filter, detail: Detail) -> Result<String> {
    let steps: Vec<_> = cut.workers().iter().map(State::step).collect();
    let folds = detail != Detail::Full && !filter.names_keys();
    let group_of = |&(owner, item): &(Owner, Item)| Some((owner, group::pattern_of(item)?));
    let folded = group::fold(filter.select(cut)?, folds, group_of);
    let hint = group::hint(&folded);
    let mut rows = Vec::new();
    for row in folded {
        let (owner, key, [value_type, size, value]) = match row {
            Row::Single((owner, item)) => {
                (owner, item.key().into(), show::value::cells(item, detail)?)
            }
            Row::Group { pattern, members } => {
                let cells = group::cells(members.iter().map(|&(_, item)| item), detail)?;
                (members[0].0, pattern, cells)
            }
        };
        let [commit, step] = match owner {
            Owner::Rank(rank) => [cut[rank].commit().to_string(), show::step(steps[rank])],
            Owner::Shared => Default::default(),
        };
        rows.push([owner.to_string(), commit, step, key, value_type, size, value]);
    }
    let headings = [">RANK", ">COMMIT", show::step_heading(steps), "KEY", "TYPE", ">SIZE", "VALUE"];
    Ok(match (rows.is_empty(), filter.is_everything()) {
        (true, true) => format!("{title}: no worker has a key yet"),
        (true, false) => format!("{title}: no key matches"),
        (false, _) => format!("{title}\n\n{}{hint}", show::table(headings, rows)),
    })
}
