//! What a commit costs.

use anyhow::{Context, Result};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::peers::Peer;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Series, Unit, size_name};
use crate::rig::{Buffer, KIB, MIB, Pinned, Process, Rig};

const SIZES: [usize; 4] = [64, 4 * KIB, MIB, 64 * MIB];

/// Every peer's commit times at one size.
struct Race {
    peers: Vec<Peer>,
    series: Vec<Series>,
    /// In each round, the share of our scans that gave a whole value.
    our_whole_scans: Series,
}

impl Race {
    fn run(rig: &Rig, report: &mut Report, size: usize, scanned: bool) -> Result<Self> {
        let peers = Peer::for_size(size);
        let value = Buffer::random(size)?;
        let mut writers =
            peers.iter().map(|peer| peer.writer(rig, size)).collect::<Result<Vec<_>>>()?;
        let mut singles = vec![Series::default(); peers.len()];
        let mut scans = vec![(0, 0); peers.len()];
        let (names, mut our_whole_scans): (Vec<_>, _) =
            (peers.iter().map(|peer| peer.name()).collect(), Series::default());
        let mut series = report.interleave(&names, |turn| {
            let writer = &mut writers[turn];
            writer.commit(&value)?;
            let arguments = [
                "scan",
                &peers[turn].argument(),
                &writer.path().to_string_lossy(),
                &size.to_string(),
            ];
            let mut scanner = scanned.then(|| Process::own(&arguments)).transpose()?;
            scanner.as_mut().map(Process::line).transpose()?;
            let _pinned = Pinned::to(0)?;
            let mean = writer.mean_commit(&value)?;
            writer.single_commits(&value, &mut singles[turn].rounds)?;
            if let Some(mut scanner) = scanner {
                drop(scanner.child.stdin.take());
                let counts = scanner.line()?;
                scanner.child.wait()?;
                let (begun, whole) = counts.split_once(' ').context("two counts")?;
                let (begun, whole): (u64, u64) = (begun.parse()?, whole.parse()?);
                scans[turn] = (scans[turn].0 + begun, scans[turn].1 + whole);
                our_whole_scans.rounds.extend((turn == 0).then_some(whole as f64 / begun as f64));
            }
            Ok(mean)
        })?;
        for ((one, singles), (begun, whole)) in series.iter_mut().zip(singles).zip(scans) {
            // A tail needs enough commits to have one.
            let tails = [(0.99, 200), (0.999, 2000), (1.0, 1)]
                .into_iter()
                .filter(|&(_, least)| singles.rounds.len() >= least);
            let name = |share: f64| {
                if share < 1.0 { format!("p{}", 100.0 * share) } else { "worst".into() }
            };
            let tails = tails.map(|(share, _)| {
                format!("{} {}", name(share), Unit::Nanoseconds.show(singles.quantile(share)))
            });
            one.note = tails.collect::<Vec<_>>().join(", ");
            if scanned {
                one.note += &format!("; {whole} of {begun} scans whole");
            }
        }
        let title =
            format!("Commit of {}{}", size_name(size), if scanned { " under scans" } else { "" });
        report.table(&title, Unit::Nanoseconds, &series);
        report.charted.push((title, series.clone()));
        Ok(Self { peers, series, our_whole_scans })
    }

    fn of(&self, peer: Peer) -> &Series {
        &self.series[self.peers.iter().position(|&other| other == peer).expect("it took part")]
    }
}

pub fn alone(rig: &Rig, report: &mut Report) -> Result<()> {
    for size in SIZES {
        let race = Race::run(rig, report, size, false)?;
        let what = format!("Commit of {}", size_name(size));
        let ours = race.of(Peer::Checkpointd);
        let (rival, most, lead) =
            if size == 64 { (Peer::Mutex, 1.25, 20.0) } else { (Peer::Copy, 1.15, 1.0) };
        report.target(
            format!("{what}: our time ÷ {}", rival.name()),
            &ours.over(race.of(rival)),
            AtMost(most),
        );
        report.target(
            format!("{what}: LMDB ÷ our time"),
            &race.of(Peer::Lmdb).over(ours),
            AtLeast(lead),
        );
    }
    Ok(())
}

pub fn scanned(rig: &Rig, report: &mut Report) -> Result<()> {
    for size in SIZES {
        let race = Race::run(rig, report, size, true)?;
        let what = format!("Commit of {} under scans", size_name(size));
        for rival in [Peer::Mutex, Peer::Lmdb, Peer::Sqlite] {
            let lead = race.of(rival).over(race.of(Peer::Checkpointd));
            report.target(format!("{what}: {} ÷ our time", rival.name()), &lead, AtLeast(1.0));
        }
        report.target(
            format!("{what}: share of our scans that complete"),
            &race.our_whole_scans,
            AtLeast(1.0),
        );
    }
    Ok(())
}

pub fn beside_stopped(rig: &Rig, report: &mut Report) -> Result<()> {
    for size in [64, MIB] {
        let mut writer = Peer::Checkpointd.writer(rig, size)?;
        let value = Buffer::random(size)?;
        let path = writer.path().to_string_lossy().into_owned();
        let size_text = size.to_string();
        let series = report.interleave(
            &["undisturbed", "a reader stopped", "a writer stopped"],
            |turn| {
                writer.commit(&value)?;
                let stopped = match turn {
                    0 => None,
                    1 => Some(Process::own(&["stop-reading", &path])?),
                    _ => Some(Process::own(&["stop-writing", &path, &size_text])?),
                };
                if let Some(stopped) = &stopped {
                    waitpid(
                        Pid::from_raw(stopped.child.id() as i32),
                        Some(WaitPidFlag::WUNTRACED),
                    )?;
                }
                let mean = Pinned::to(0).and_then(|_pinned| writer.mean_commit(&value))?;
                if let Some(mut stopped) = stopped {
                    stopped.signal(nix::sys::signal::Signal::SIGCONT)?;
                    stopped.child.wait()?;
                    // Writers learn that a reader has gone when the next cut is taken.
                    job::open(&path)?.snapshot()?;
                }
                Ok(mean)
            },
        )?;
        report.table(
            &format!("Commit of {} beside a stopped process", size_name(size)),
            Unit::Nanoseconds,
            &series,
        );
        for disturbed in &series[1..] {
            let what = format!(
                "Commit of {} with {}: share of the undisturbed rate",
                size_name(size),
                disturbed.name
            );
            report.target(what, &series[0].over(disturbed), AtLeast(0.95));
        }
    }
    Ok(())
}
