//! What processes have used, from /proc.

use std::{fs, ops::Sub};

/// CPU seconds, and bytes of Postgres's write-ahead log.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) server: f64,
    pub(crate) postgres: f64,
    pub(crate) benchmark: f64,
    pub(crate) wal: f64,
}

impl Usage {
    /// Of servers and their children, and of this process.
    pub(crate) fn of(servers: &[u32]) -> Self {
        let server = servers.iter().copied().map(family_cpu).sum();
        Self { server, benchmark: cpu(std::process::id(), false), ..Self::default() }
    }

    pub(crate) fn per(self, units: usize) -> Self {
        self.combine(self, |total, _| total / units as f64)
    }

    fn combine(self, other: Self, both: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            server: both(self.server, other.server),
            postgres: both(self.postgres, other.postgres),
            benchmark: both(self.benchmark, other.benchmark),
            wal: both(self.wal, other.wal),
        }
    }

    /// Server and database together.
    pub(crate) fn cpu(self) -> f64 {
        self.server + self.postgres
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        self.combine(earlier, |now, before| now - before)
    }
}

/// The numbers of /proc/PID/stat, from the parent's ID on.
fn stat(pid: u32) -> Vec<f64> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let fields = text.rsplit(')').next().unwrap_or_default().split_whitespace().skip(1);
    fields.filter_map(|field| field.parse().ok()).collect()
}

fn cpu(pid: u32, with_ended_children: bool) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    stat(pid).iter().skip(10).take(if with_ended_children { 4 } else { 2 }).sum::<f64>() / TICKS_PER_SECOND
}

fn family(parent: u32) -> impl Iterator<Item = u32> {
    let all = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(move |&pid| pid == parent || stat(pid).first() == Some(&parent.into()))
}

pub(crate) fn family_cpu(parent: u32) -> f64 {
    family(parent).map(|pid| cpu(pid, true)).sum()
}

fn megabytes(file: &str, field: &str) -> f64 {
    let text = fs::read_to_string(file).unwrap_or_default();
    let value =
        text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok());
    value.unwrap_or(0.0) * 1024.0 / 1e6
}

pub(crate) fn peak_megabytes(pid: u32) -> f64 {
    megabytes(&format!("/proc/{pid}/status"), "VmHWM:")
}

/// Shared pages count once. Kamailio and Postgres never give theirs back, so this is also about their peak.
pub(crate) fn family_megabytes(parent: u32) -> f64 {
    family(parent).map(|pid| megabytes(&format!("/proc/{pid}/smaps_rollup"), "Pss:")).sum()
}

/// The hardware, and how busy it already is.
pub(crate) fn machine() -> String {
    let read = |file| fs::read_to_string(file).unwrap_or_default();
    let (cpus, load) = (read("/proc/cpuinfo"), read("/proc/loadavg"));
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    format!(
        "{} cores ({}), {:.0} GB, load {}",
        std::thread::available_parallelism().map_or(0, usize::from),
        model.unwrap_or("unknown model"),
        megabytes("/proc/meminfo", "MemTotal:") / 1e3,
        load.split(' ').next().unwrap_or_default(),
    )
}
