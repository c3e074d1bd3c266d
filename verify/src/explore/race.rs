//! Makes operations take as many steps as they can.

use snapshot::Protocol;
use snapshot::catalogue::{Progress, Role, Steps};

use super::scenario::Action::{Scan, Update};
use super::scenario::Scenario;
use super::search::{Coverage, Failure};

/// The steps that a protocol took, with as many components as processes.
#[derive(Clone, Copy, Debug)]
pub struct Measured {
    /// The most when operations do not overlap.
    pub alone: Steps,
    /// The most when a slow writer, or a slow scanner, is overtaken again and again.
    pub raced: Steps,
}

/// Every run is also checked, and held to the protocol's bounds.
pub fn measure_steps(protocol: &Protocol, processes: usize) -> Result<Measured, Box<Failure>> {
    let scanner = processes - 1;
    let length = 4 + 64 / processes;
    let mut alone = Coverage::default();
    let mut raced = Coverage::default();
    let facts = protocol.facts();
    // Obstruction-free scans in lock-step would never end.
    let scans_may_race =
        facts.scanners == Role::Multi && facts.progress != Progress::ObstructionFree;
    for all_scan in [false, true].into_iter().filter(|&all_scan| scans_may_race || !all_scan) {
        let program = |process| match process {
            _ if process == scanner => [Scan, Scan],
            _ if all_scan => [Update(process), Scan],
            _ => [Update(process); 2],
        };
        let programs: Vec<_> = (0..processes).map(|it| program(it).repeat(length)).collect();
        let scenario = Scenario::new(protocol.clone(), processes, &programs);
        alone.add(&scenario.replay(Vec::new())?);
        let longest = alone.worst.update.max(alone.worst.scan);
        for lead in (0..=longest.ilog2() / 2 + 1).map(|power| 4u64.pow(power)) {
            raced.add(&scenario.overtake(0, lead)?);
            raced.add(&scenario.overtake(scanner, lead)?);
        }
    }
    Ok(Measured { alone: alone.worst, raced: raced.worst })
}
