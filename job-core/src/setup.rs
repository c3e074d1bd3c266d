//! What is fixed when a job's segment is made, and the layout that follows from it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use nix::sys::resource::{Resource, getrlimit};
use serde::{Deserialize, Serialize};
use snapshot::stamped::Layout;
use snapshot::{Protocol, Shape, catalogue};

use crate::Directory;
use crate::fingerprint::Fingerprint;
use crate::{Error, ErrorKind, Result};

pub const DEFAULT_PROTOCOL: &str = "stamped";
pub const MAX_WORKERS: usize = 4096;
pub const MAX_READERS: usize = 16384;

/// The largest huge page in common use, so that arenas share no page on any mount.
pub const ALIGN: u64 = 2 << 20;
/// All arenas together. Some file systems end a file at 16 TiB.
const ADDRESS_SPACE: u64 = 1 << 43;
const DEFAULT_COMPONENT: u64 = 64 << 10;

/// The dimensions of a segment. Two jobs with equal ones can use the same segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sizing {
    pub protocol: String,
    pub workers: usize,
    /// Places for readers. The first is the daemon's.
    pub seats: usize,
    /// Each worker's address space under `stamped`, and otherwise the size of its component.
    pub worker_bytes: u64,
}

/// What a user asks of a segment, before the number of workers is known.
#[derive(Clone, Debug)]
pub struct SizingRequest {
    pub protocol: String,
    pub readers: Option<usize>,
    pub max_state: Option<u64>,
}

impl SizingRequest {
    pub fn for_workers(&self, workers: usize) -> Result<Sizing> {
        Sizing::choose(&self.protocol, workers, self.readers, self.max_state)
    }
}

pub enum Plan {
    Stamped(Layout),
    Adapted(Protocol, Shape),
}

impl Sizing {
    /// Fills in the defaults, and refuses what this machine cannot hold.
    pub fn choose(
        protocol: &str,
        workers: usize,
        readers: Option<usize>,
        max_state: Option<u64>,
    ) -> Result<Self> {
        let memory = nix::sys::sysinfo::sysinfo()
            .map_or(1 << 36, |info| info.ram_total() + info.swap_total());
        let (seats, worker_bytes) = if protocol == DEFAULT_PROTOCOL {
            let limit = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
            let allowed = (limit(Resource::RLIMIT_AS) / 3)
                .min(limit(Resource::RLIMIT_FSIZE).saturating_sub(4 * ALIGN));
            let share = ADDRESS_SPACE.min(allowed) / workers.max(1) as u64;
            // Three versions and the table, with room for the heap to fragment.
            let arena = max_state.map_or((4 * memory).min(share), |state| state.saturating_mul(8));
            (
                readers.unwrap_or(2 * workers + 8) + 1,
                arena.clamp(4 * ALIGN, ADDRESS_SPACE) / ALIGN * ALIGN,
            )
        } else {
            let one_scanner = has_single_scanner(&protocol.parse()?);
            (
                if one_scanner { 1 } else { readers.unwrap_or(1) + 1 },
                max_state.unwrap_or(DEFAULT_COMPONENT),
            )
        };
        let sizing = Self { protocol: protocol.into(), workers, seats, worker_bytes };
        let plan = sizing.plan()?;
        if matches!(plan, Plan::Adapted(..)) && plan.size()? > memory {
            let message = format!(
                "{protocol} needs {} MiB for {workers} workers of {worker_bytes} bytes, and this machine has \
                 {} MiB: lower --max-state or -n, or use the default protocol",
                plan.size()? >> 20,
                memory >> 20
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(sizing)
    }

    /// Refuses a job whose workers could not be on other hosts.
    pub fn check_remote(&self) -> Result<()> {
        Ok(self.protocol.parse::<Protocol>()?.check_remote()?)
    }

    pub fn plan(&self) -> Result<Plan> {
        let Self { workers, seats, worker_bytes, .. } = *self;
        if !(1..=MAX_WORKERS).contains(&workers) || !(1..=MAX_READERS + 1).contains(&seats) {
            let message =
                format!("a job has 1 to {MAX_WORKERS} workers, and at most {MAX_READERS} readers");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        if self.protocol == DEFAULT_PROTOCOL {
            return Ok(Plan::Stamped(Layout::new(workers, seats, worker_bytes, ALIGN)?));
        }
        let shape = Shape {
            processes: workers + seats,
            components: workers,
            value_bytes: worker_bytes as usize,
        };
        Ok(Plan::Adapted(self.protocol.parse()?, shape))
    }
}

fn has_single_scanner(protocol: &Protocol) -> bool {
    protocol.facts().scanners == catalogue::Role::Single
}

impl Plan {
    /// Whether workers may scan through their own handles.
    pub fn workers_scan(&self) -> bool {
        !matches!(self, Self::Adapted(protocol, _) if has_single_scanner(protocol))
    }

    pub fn size(&self) -> Result<u64> {
        Ok(match self {
            Self::Stamped(layout) => layout.size(),
            Self::Adapted(protocol, shape) => protocol.footprint(*shape)?.next_multiple_of(8),
        })
    }
}

/// Whose segment this is, and its dimensions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub job: u128,
    boot: String,
    directory: Fingerprint,
    /// Where the directory was at the start, for `ctl clean`.
    pub directory_path: Vec<u8>,
    pub sizing: Sizing,
}

impl Setup {
    pub fn new(job: u128, directory: &Directory, sizing: Sizing) -> Self {
        let directory_path = directory.path().into_os_string().into_encoded_bytes();
        Self {
            job,
            boot: boot_id(),
            directory: directory.identity().clone(),
            directory_path,
            sizing,
        }
    }

    pub fn belongs_to(&self, directory: &Directory) -> bool {
        self.directory == *directory.identity() && self.is_of_this_boot()
    }

    /// A file may outlive a boot, but not all of its pages need have reached the disk.
    pub fn is_of_this_boot(&self) -> bool {
        self.boot == boot_id()
    }

    pub fn directory_identity(&self) -> &Fingerprint {
        &self.directory
    }

    pub fn directory(&self) -> PathBuf {
        OsString::from_vec(self.directory_path.clone()).into()
    }
}

fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}
