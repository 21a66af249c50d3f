//! What the operating system has counted. A counter that it lacks is `None`.

use std::time::Duration;

use anyhow::Result;

/// User and system time of all threads.
#[cfg(unix)]
pub fn cpu_time() -> Result<Duration> {
    Ok(rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime).try_into()?)
}

#[cfg(not(unix))]
pub fn cpu_time() -> Result<Duration> {
    anyhow::bail!("the benchmark needs a Unix system, to read the process's CPU time")
}

pub fn loopback_bytes() -> Option<u64> {
    proc_counter("/proc/net/dev", "lo")
}

pub fn peak_rss_kib() -> Option<u64> {
    proc_counter("/proc/self/status", "VmHWM")
}

fn proc_counter(file: &str, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    let (_, values) =
        text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    values.split_whitespace().next()?.parse().ok()
}
