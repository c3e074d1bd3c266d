//! Remote workers, over libfabric's TCP provider on loopback. The daemon has one processor and the
//! worker the other, as if they were two hosts.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use shm_registers::fabric::{self, Answer, Call, Control, Provider, Remote, Target};
use shm_registers::{Fault, Memory, OsServices, Place, Segment};

use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Series, Unit, nanos};
use crate::rig::{self, Buffer, Job, MIB, Pinned, Process, Rig};

const CROWD: usize = 64;
const IDLE: Duration = Duration::from_millis(500);

/// Single operations on an endpoint that a thread serves, with no protocol and no daemon.
struct Bare {
    memory: Remote,
    _ends_thread: UnixStream,
}

/// One key covers all that is used.
struct OneKey(Answer);

impl Control for OneKey {
    fn call(&self, _: Call) -> Result<Answer, Fault> {
        Ok(self.0.clone())
    }

    fn hang_up(&self) {}
}

impl Bare {
    fn new() -> Result<Self> {
        let folder = rig::in_memory()?;
        let all = 0..2 * MIB as u64;
        let memory = Segment::create(&Place::File(folder.path().join("bare")), all.end)?.memory();
        memory.commit_pages(0, all.end)?;
        let host = Ipv4Addr::LOCALHOST.into();
        let mut target = Target::open(Provider::Tcp, host, memory, vec![all.clone()])?;
        let key = Arc::new(OneKey(target.answer(Call::Open(all))));
        let memory = Remote::open(&target.address(), key, Duration::from_secs(10))?;
        let (_ends_thread, end) = UnixStream::pair()?;
        std::thread::spawn(move || target.serve_until(end.as_fd(), || {}));
        Ok(Self { memory, _ends_thread })
    }
}

/// A job whose workers are all remote, and all attached in this process.
struct Joined {
    workers: Vec<job::Worker>,
    _host: Process,
    job: Job,
}

impl Joined {
    fn new(rig: &Rig, workers: usize) -> Result<Self> {
        let folder = rig.on_disk()?;
        let token = tempfile::NamedTempFile::new_in("/dev/shm")?;
        std::fs::write(&token, format!("{:032x}", fastrand::u128(..)))?;
        let shared = format!("-n {workers} --token-file {}", token.path().display());
        let mut job = Job { daemon: None, folder };
        job.start(rig, &format!("{shared} --listen 127.0.0.1:0 --interval 0"), &[])?;
        let mut join = Command::new(&rig.daemon);
        join.env("TMPDIR", job.folder.path())
            .args(["join", "--log-level=error"])
            .args(shared.split(' '));
        join.arg(job.status()?.listen.context("it listens")?);
        let mut host = Process::spawn(join.args([
            "--",
            "sh",
            "-c",
            "echo $CHECKPOINTD_DIR; exec sleep 100000",
        ]))?;
        let lines = (0..workers).map(|_| host.line()).collect::<Result<Vec<_>>>()?;
        let directory = PathBuf::from(lines[0].split_once(' ').context("a rank and a path")?.1);
        let workers =
            (0..workers).map(|rank| rig::attach(&directory, rank)).collect::<Result<_>>()?;
        Ok(Self { workers, _host: host, job })
    }

    fn daemon_file(&self, name: &str) -> Result<PathBuf> {
        Ok(format!("/proc/{}/{name}", self.job.daemon.as_ref().context("it runs")?.child.id())
            .into())
    }

    /// The processor time of all the daemon's threads so far.
    fn daemon_nanos(&self) -> Result<f64> {
        let of_thread = |task: std::io::Result<std::fs::DirEntry>| {
            let times = std::fs::read_to_string(task.ok()?.path().join("schedstat")).ok()?;
            times.split(' ').next()?.parse::<f64>().ok()
        };
        Ok(self.daemon_file("task")?.read_dir()?.filter_map(of_thread).sum())
    }

    fn daemon_bytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(self.daemon_file("status")?)?;
        let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
        Ok(kib.context("no RssAnon")?.trim().parse::<f64>()? * 1024.0)
    }

    fn mean_commit(&mut self, value: &[u8]) -> Result<f64> {
        rig::mean_time(|| Ok(self.workers[0].put("key", black_box(value)).map(drop)?))
    }
}

pub fn over_loopback(rig: &Rig, report: &mut Report) -> Result<()> {
    if let Err(missing) = fabric::load() {
        println!("\nRemote workers are not measured: {missing}");
        return Ok(());
    }
    let servers = Pinned::to(1)?;
    let bare = Bare::new()?;
    let mut alone = Joined::new(rig, 1)?;
    let mut crowd = Joined::new(rig, CROWD)?;
    drop(servers);
    let _pinned = Pinned::to(0)?;
    let large = Buffer::random(MIB)?;
    let small = &large[..64];
    let among = format!("among {CROWD} workers");
    crowd.workers.iter_mut().try_for_each(|worker| worker.put("key", small).map(drop))?;

    let names = [
        "bare fetch-and-add",
        "commit of 64 B",
        &format!("the same {among}"),
        "cut, and a value of 64 B",
    ];
    let times = report.interleave(&names, |turn| match turn {
        0 => rig::mean_time(|| Ok(bare.memory.fetch_add(0, 1).map(drop)?)),
        1 => alone.mean_commit(small),
        2 => crowd.mean_commit(small),
        _ => {
            rig::mean_time(|| Ok(crowd.workers[1].snapshot()?[2].get::<&[u8]>("key").map(drop)?))
        }
    })?;
    report.table("Remote: small operations", Unit::Nanoseconds, &times);
    report.target(
        "Remote commit of 64 B ÷ a bare round trip",
        &times[1].over(&times[0]),
        AtMost(6.0),
    );
    report.target(format!("The same {among}"), &times[2].over(&times[0]), AtMost(6.0));

    alone.workers[0].put("read", &*large)?;
    // Commits alternate between two buffers, so the bare writes do too.
    let mut places = [0, MIB as u64].into_iter().cycle();
    let times =
        report.interleave(&["bare write", "commit", "cut, and the value"], |turn| match turn {
            0 => {
                rig::mean_time(|| Ok(bare.memory.write(places.next().expect("endless"), &large)?))
            }
            1 => alone.mean_commit(&large),
            _ => rig::mean_time(|| {
                Ok(alone.workers[0].snapshot()?[0].get::<&[u8]>("read").map(drop)?)
            }),
        })?;
    report.table("Remote: 1 MiB", Unit::Nanoseconds, &times);
    report.target(
        "Remote commits of 1 MiB ÷ the bare write bandwidth",
        &times[0].over(&times[1]),
        AtLeast(0.7),
    );

    let names = ["commit of 64 B", "commit of 1 MiB", &format!("second with {CROWD} idle workers")];
    let costs = report.interleave(&names, |turn| {
        let (job, value) =
            if turn == 2 { (&mut crowd, small) } else { (&mut alone, [small, &large][turn]) };
        let before = job.daemon_nanos()?;
        let commits = job.workers[0].last_commit();
        let units = if turn == 2 {
            std::thread::sleep(IDLE);
            IDLE.as_secs_f64()
        } else {
            job.mean_commit(value)?;
            (job.workers[0].last_commit() - commits) as f64
        };
        Ok((job.daemon_nanos()? - before) / units)
    })?;
    report.table("Remote: the daemon's processor time for each", Unit::Nanoseconds, &costs);
    let percent = costs[2].scaled(100.0 / nanos(Duration::from_secs(1)));
    report.target(
        format!("Idle daemon with {CROWD} remote workers, in % of a core"),
        &percent,
        AtMost(2.0),
    );

    let each = (crowd.daemon_bytes()? - alone.daemon_bytes()?) / (CROWD - 1) as f64;
    report.table(
        "Remote: the daemon's memory",
        Unit::Bytes,
        &[Series::new("for each worker", vec![each])],
    );
    Ok(())
}
