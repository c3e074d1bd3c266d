//! checkpointd beside its peers. Rounds are interleaved, and a ratio is the median of the rounds'.

mod chart;
mod child;
mod peers;
mod report;
mod rig;
mod work;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::report::Report;
use crate::work::Work;

#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Cli {
    /// What to measure [default: everything]
    work: Vec<Work>,
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Where to draw the chart of commit times
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/commit.svg"))]
    chart: PathBuf,
    /// A directory on the disk to measure
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target"))]
    disk: PathBuf,
    #[command(subcommand)]
    internal: Option<Internal>,
}

#[derive(Subcommand)]
enum Internal {
    #[command(subcommand, hide = true)]
    Child(child::Role),
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    if let Some(Internal::Child(role)) = cli.internal {
        return child::run(role);
    }
    std::fs::create_dir_all(&cli.disk)?;
    let rig = rig::Rig::new(&cli.disk)?;
    let mut report = Report::new(cli.rounds);
    for work in
        if cli.work.is_empty() { <Work as clap::ValueEnum>::value_variants() } else { &cli.work }
    {
        work.run(&rig, &mut report)?;
    }
    report.print_targets();
    chart::draw(&report, &cli.chart)
}
