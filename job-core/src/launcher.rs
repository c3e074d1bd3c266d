//! Which rank another launcher has started a process as.
//!
//! A new launcher is one entry of [`LAUNCHERS`].

use crate::{Error, ErrorKind, Result};

/// The variables that a launcher sets.
struct Launcher {
    name: &'static str,
    rank: &'static str,
    size: &'static str,
    /// How many of the ranks are on this host.
    local_size: &'static str,
    /// Without this, its other variables are not its own.
    mark: Option<&'static str>,
    /// Together they tell one launch from another, as far as they are set.
    launch: &'static [&'static str],
}

/// In the order in which they nest: one that runs inside another inherits that one's variables.
const LAUNCHERS: [Launcher; 5] = [
    Launcher {
        name: "torchrun",
        rank: "RANK",
        size: "WORLD_SIZE",
        local_size: "LOCAL_WORLD_SIZE",
        mark: Some("LOCAL_WORLD_SIZE"),
        launch: &["TORCHELASTIC_RUN_ID", "MASTER_PORT"],
    },
    Launcher {
        name: OPEN_MPI,
        rank: "OMPI_COMM_WORLD_RANK",
        size: "OMPI_COMM_WORLD_SIZE",
        local_size: "OMPI_COMM_WORLD_LOCAL_SIZE",
        mark: None,
        launch: &["PMIX_NAMESPACE"],
    },
    Launcher {
        name: MPICH,
        rank: "PMI_RANK",
        size: "PMI_SIZE",
        local_size: "MPI_LOCALNRANKS",
        mark: None,
        launch: &[],
    },
    // Scripts and cluster operators set torchrun's two variables without it.
    Launcher {
        name: SCRIPT,
        rank: "RANK",
        size: "WORLD_SIZE",
        local_size: "LOCAL_WORLD_SIZE",
        mark: None,
        launch: &["MASTER_PORT"],
    },
    // A batch script has a SLURM_PROCID too, but is no step.
    Launcher {
        name: "srun",
        rank: "SLURM_PROCID",
        size: "SLURM_STEP_NUM_TASKS",
        local_size: "SLURM_STEP_TASKS_PER_NODE",
        mark: Some("SLURM_STEP_NUM_TASKS"),
        launch: &["SLURM_JOB_ID", "SLURM_STEP_ID"],
    },
];
const OPEN_MPI: &str = "Open MPI";
const MPICH: &str = "MPICH";
const SCRIPT: &str = "the launcher";
const NO_LAUNCHER: &str = "the program";

/// A process's place in a launch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub launcher: &'static str,
    pub rank: usize,
    pub workers: usize,
    pub spans_hosts: bool,
    /// The same for all ranks of one launch.
    pub launch: String,
}

impl Placement {
    /// As the program itself gives it.
    pub fn without_launcher(rank: usize, workers: usize) -> Self {
        Self { launcher: NO_LAUNCHER, rank, workers, spans_hosts: false, launch: String::new() }
    }

    /// Whether the parent stays for as long as the launch is healthy. A script need not.
    pub fn has_lasting_parent(&self) -> bool {
        ![NO_LAUNCHER, SCRIPT].contains(&self.launcher)
    }

    /// Tells it from the place that any other launcher gives.
    pub fn label(&self) -> String {
        format!("{}:{}/{}", self.launcher, self.rank, self.workers)
    }
}

/// The place that the innermost launcher gives this process. `None` if there is no launcher.
pub fn placement() -> Result<Option<Placement>> {
    innermost(&variable)
}

/// The place that each launcher gives it, the innermost first. Malformed ones are left out.
pub fn all_placements() -> Vec<Placement> {
    LAUNCHERS.iter().filter_map(|launcher| launcher.read(&variable).ok()?).collect()
}

fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    Some(value).filter(|value| !value.is_empty())
}

type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

fn innermost(environment: Environment) -> Result<Option<Placement>> {
    let mut found = Vec::new();
    for launcher in &LAUNCHERS {
        match launcher.read(environment) {
            Err(contradiction) if found.is_empty() => return Err(contradiction),
            // What an outer launcher says does not matter.
            read => found.extend(read.ok().flatten()),
        }
    }
    let Some(mut inner) = found.first().cloned() else {
        return check_none_is_half_set(environment).map(|()| None);
    };
    let agrees = |outer: &Placement| (outer.rank, outer.workers) == (inner.rank, inner.workers);
    let mpich = found.iter().find(|other| other.launcher == MPICH);
    if let Some(mpich) = mpich.filter(|mpich| inner.launcher == OPEN_MPI && !agrees(mpich)) {
        return Err(contradiction(format!(
            "OMPI_COMM_WORLD_RANK says rank {} of {}, and PMI_RANK says rank {} of {}",
            inner.rank, inner.workers, mpich.rank, mpich.workers
        )));
    }
    // Under srun, MPI's variables give the rank, and only Slurm's the hosts.
    inner.spans_hosts = found.iter().any(|other| agrees(other) && other.spans_hosts);
    Ok(Some(inner))
}

fn check_none_is_half_set(environment: Environment) -> Result<()> {
    for Launcher { rank, size, .. } in LAUNCHERS.iter().filter(|it| it.name != "srun") {
        match (environment(rank), environment(size)) {
            (Some(_), None) => {
                return Err(contradiction(format!("{rank} is set, and {size} is not")));
            }
            (None, Some(count)) if count != "1" => {
                return Err(contradiction(format!("{size} is set, and {rank} is not")));
            }
            _ => {}
        }
    }
    Ok(())
}

impl Launcher {
    fn read(&self, environment: Environment) -> Result<Option<Placement>> {
        let is_marked = self.mark.is_none_or(|mark| environment(mark).is_some());
        let (true, Some(rank), Some(size)) =
            (is_marked, environment(self.rank), environment(self.size))
        else {
            return Ok(None);
        };
        let rank = number(self.rank, &rank)?;
        let workers = number(self.size, &size)?;
        if rank >= workers {
            let problem = format!("{} is {rank}, and {} is only {workers}", self.rank, self.size);
            return Err(contradiction(problem));
        }
        let local = match environment(self.local_size) {
            // Slurm lists every host's count, as in `2(x3),1`.
            Some(counts) => number(self.local_size, counts.split(['(', ',']).next().unwrap_or(""))?,
            None => workers,
        };
        if local > workers {
            let problem =
                format!("{} is {local}, and {} is only {workers}", self.local_size, self.size);
            return Err(contradiction(problem));
        }
        let launch: Vec<_> = self.launch.iter().filter_map(|name| environment(name)).collect();
        let launch = launch.join(" ");
        Ok(Some(Placement {
            launcher: self.name,
            rank,
            workers,
            spans_hosts: local < workers,
            launch,
        }))
    }
}

fn number(name: &str, text: &str) -> Result<usize> {
    text.parse().map_err(|_| contradiction(format!("{name} is {text:?}, not a number")))
}

fn contradiction(problem: String) -> Error {
    let message = format!(
        "cannot tell this process's rank: {problem}. Unset what no launcher has set, or give the \
         rank and the number of workers as arguments"
    );
    Error::new(ErrorKind::Invalid, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SRUN: &str = "SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=4 SLURM_STEP_TASKS_PER_NODE=4";
    const BATCH: &str = "SLURM_PROCID=0 SLURM_NTASKS=8";
    const MPIRUN: &str =
        "OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=3 OMPI_COMM_WORLD_LOCAL_SIZE=3";
    const TORCHRUN: &str = "RANK=0 WORLD_SIZE=2 LOCAL_WORLD_SIZE=2";

    fn place(layers: &[&str]) -> Result<Option<(usize, usize, bool)>> {
        let environment = |wanted: &str| {
            let mut pairs = layers.iter().flat_map(|layer| layer.split(' '));
            pairs.find_map(|pair| Some(pair.strip_prefix(wanted)?.strip_prefix('=')?.to_owned()))
        };
        Ok(innermost(&environment)?.map(|it| (it.rank, it.workers, it.spans_hosts)))
    }

    #[test]
    fn the_innermost_launcher_counts() {
        let cases: [(&[&str], _); 10] = [
            (&[BATCH], None),
            (&["WORLD_SIZE=1"], None),
            (&[SRUN], Some((3, 4, false))),
            (&[SRUN, "WORLD_SIZE=4"], Some((3, 4, false))),
            (&[BATCH, MPIRUN], Some((1, 3, false))),
            (&[SRUN, TORCHRUN], Some((0, 2, false))),
            (&[MPIRUN, TORCHRUN], Some((0, 2, false))),
            (&["RANK=1 WORLD_SIZE=2", MPIRUN], Some((1, 3, false))),
            (&["PMI_RANK=1 PMI_SIZE=4 MPI_LOCALNRANKS=2"], Some((1, 4, true))),
            (
                &["PMI_RANK=1 PMI_SIZE=7 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=7 \
                   SLURM_STEP_TASKS_PER_NODE=2(x3),1"],
                Some((1, 7, true)),
            ),
        ];
        for (layers, expected) in cases {
            assert_eq!(place(layers).unwrap(), expected, "{layers:?}");
        }
    }

    #[test]
    fn contradictions_name_their_variables() {
        let cases: [(&[&str], &str); 6] = [
            (&["RANK=4 WORLD_SIZE=4"], "RANK is 4, and WORLD_SIZE is only 4"),
            (&["RANK=one WORLD_SIZE=4"], "RANK is \"one\""),
            (&["RANK=1"], "WORLD_SIZE is not"),
            (&["PMI_SIZE=2"], "PMI_RANK is not"),
            (&["RANK=0 WORLD_SIZE=2 LOCAL_WORLD_SIZE=3"], "LOCAL_WORLD_SIZE is 3"),
            (&[MPIRUN, "PMI_RANK=0 PMI_SIZE=2"], "PMI_RANK says rank 0 of 2"),
        ];
        for (layers, phrase) in cases {
            let error = place(layers).unwrap_err().to_string();
            assert!(error.contains(phrase), "{error}");
        }
    }
}
