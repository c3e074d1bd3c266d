//! `ctl step`: where a shell script that commits steps goes on from.

use anyhow::Result;
use clap::Args;
use job_core::RANK_VARIABLE;
use serde_json::json;

use crate::context::{Context, state_of};
use crate::select::CutOption;

#[derive(Args)]
pub struct Options {
    /// Whose step. Inside a worker its own; otherwise the line, which all ranks hold
    #[arg(long, env = RANK_VARIABLE, hide_env_values = true)]
    rank: Option<usize>,
    #[command(flatten)]
    when: CutOption,
}

pub fn run(context: &Context, Options { rank, when }: &Options) -> Result<()> {
    let rank = rank.or(context.rank_under_launcher()?);
    let job = context.job()?;
    let cut = when.at().cut(&job)?;
    let step = match rank {
        Some(rank) => state_of(&cut, rank)?.step(),
        None => job::internal::line_of(&job, &cut)?,
    };
    let text = || step.map(|step| step.to_string()).unwrap_or_default();
    context.print(&json!({ "rank": rank, "step": step }), text)
}
