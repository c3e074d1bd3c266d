//! The job in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::time::UNIX_EPOCH;

use job::{Type, Value};
use job_core::{Directory, JobState, Status, WorkerState, WorkerStatus};

#[derive(Default)]
struct Page(String);

impl Page {
    /// Each sample is its labels, in braces, and its number. Only counters end in `_total`.
    fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("checkpointd_{name}");
        let _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}");
        for (labels, number) in samples {
            let _ = writeln!(self.0, "{name}{labels} {number}");
        }
    }

    fn single(&mut self, name: &str, help: &str, number: Option<impl Display>) {
        self.family(name, help, number.map(|number| (String::new(), number)));
    }
}

pub fn render(status: &Status, directory: &Directory, keys: &[String]) -> String {
    let mut page = Page::default();
    let running = status.state == JobState::Running;
    let version = env!("CARGO_PKG_VERSION");
    let protocol = quote(&status.protocol);
    let labels = format!("{{version=\"{version}\",protocol={protocol}}}");
    page.family("info", "The daemon's version and the job's protocol.", [(labels, 1)]);
    page.single("running", "0 while the job starts or stops.", Some(u8::from(running)));
    page.single("segment_bytes", "Shared memory in use.", status.segment_bytes);

    let newest = status.checkpoint.as_ref();
    let failing = u8::from(status.error.is_some());
    let time = newest.and_then(|newest| humantime::parse_rfc3339(&newest.time).ok());
    let time = time.and_then(|time| Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs_f64()));
    page.single("checkpoint_failing", "1 if the last attempt failed.", Some(failing));
    page.single("checkpoint_id", "The newest checkpoint.", newest.map(|newest| newest.id));
    page.single("checkpoint_timestamp_seconds", "When the newest checkpoint began.", time);
    let (state, written) = newest.map(|newest| (newest.bytes, newest.bytes_written)).unzip();
    page.single("checkpoint_state_bytes", "The size of the newest checkpoint's values.", state);
    page.single("checkpoint_written_bytes", "What the newest checkpoint added on disk.", written);

    // A daemon that is restoring has no counts yet, and zeros would read as a counter's reset.
    let workers = if status.state == JobState::Starting { &[] } else { &status.workers[..] };
    let mut by_rank = |name, help, number: fn(&WorkerStatus) -> u64| {
        let sample = |w: &WorkerStatus| (format!("{{rank=\"{}\"}}", w.rank), number(w));
        page.family(name, help, workers.iter().map(sample));
    };
    by_rank("worker_up", "1 while the worker runs.", |worker| {
        matches!(worker.state, WorkerState::Running | WorkerState::Borrowed).into()
    });
    by_rank("worker_finished", "1 once the worker has finished.", |worker| {
        (worker.state == WorkerState::Finished).into()
    });
    by_rank("worker_commits_total", "The number of the last commit.", |worker| worker.commit);
    by_rank("worker_restarts_total", "Restarts by this daemon.", |worker| worker.restarts);
    by_rank("worker_failures", "Failures in a row.", |worker| worker.failures.into());

    if running && !keys.is_empty() {
        let values = values(directory, keys).unwrap_or_default();
        page.family("value", "The numbers under the keys that --metrics-key names.", values);
    }
    page.0
}

/// By their labels, since a series must not appear twice.
fn values(directory: &Directory, keys: &[String]) -> job::Result<BTreeMap<String, String>> {
    let cut = job::open(directory.path())?.snapshot()?;
    let mut samples = BTreeMap::new();
    let workers = cut.workers().iter().enumerate().map(|(rank, state)| (rank.to_string(), state));
    for (rank, state) in workers.chain([("shared".into(), cut.shared())]) {
        for key in keys {
            if let Some(number) = state.get(key)?.and_then(number) {
                samples.insert(format!("{{rank=\"{rank}\",key={}}}", quote(key)), number);
            }
        }
    }
    Ok(samples)
}

/// Text counts if it is a number, since that is all that a shell script can commit.
fn number(value: Value) -> Option<String> {
    let number: f64 = match value.value_type().ok()? {
        Type::Integer => return value.to::<i128>().ok().map(|number| number.to_string()),
        Type::Float => value.to().ok()?,
        Type::Text | Type::Json if value.bytes().len() <= 64 => {
            str::from_utf8(value.bytes()).ok()?.trim().parse().ok()?
        }
        _ => return None,
    };
    Some(match number {
        f64::INFINITY => "+Inf".into(),
        f64::NEG_INFINITY => "-Inf".into(),
        _ => format!("{number:?}"),
    })
}

/// The format has only three escapes, so other control characters are spelt out.
fn quote(label: &str) -> String {
    let escape = |c: char| match c {
        '\\' | '"' | '\n' => c.escape_default().to_string(),
        _ if c.is_control() => format!("\\{}", c.escape_default()),
        _ => c.into(),
    };
    format!("\"{}\"", label.chars().map(escape).collect::<String>())
}
