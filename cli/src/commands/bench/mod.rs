//! `relaygrid bench`: many nodes in one process, on two threads and real loopback sockets.
//!
//! The method is in `docs/performance.md`. The nodes share nothing, and use only the public API.

mod load;
mod on_mio;
mod on_tokio;
mod probe;
mod tally;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

pub use self::load::Args;
use self::{
    load::{Load, WORKERS},
    tally::Tally,
};
use crate::support::{
    output::{self, round},
    runtime::Shell,
    usage::wrong_call,
};
const WARM_UP: usize = 200;
const WARM_UP_RATE: u32 = 100;
const FORMING_LIMIT: Duration = Duration::from_secs(60);

pub fn run(args: Args) -> Result<()> {
    if args.senders > args.nodes {
        wrong_call("--senders must not exceed --nodes");
    }
    let runtime = crate::support::runtime::tokio_runtime(WORKERS)?;
    // As a task, the load shares the workers and gets no core of its own.
    let figures = runtime.block_on(runtime.spawn(measure(args)))??;
    output::data(&figures)?;
    ensure!(figures["delivered_ratio"] == 1.0, "some messages were not delivered");
    Ok(())
}

async fn measure(args: Args) -> Result<Value> {
    let (nodes, messages) = (usize::from(args.nodes), args.messages as usize);
    let tally = Arc::new(Tally::new(nodes, WARM_UP + messages));
    let formed = timeout(FORMING_LIMIT, Nodes::form(&args, &tally)).await;
    let all = formed.context("the channel did not form")??;
    let warm_up = Load::new(&args, 0..WARM_UP, Some(WARM_UP_RATE));
    ensure!(all.run(warm_up).await?, "the warm-up did not reach every node");
    drain().await?;
    tally.take_latencies();

    let (cpu, wire_bytes, start) = (probe::cpu_time()?, probe::loopback_bytes(), Instant::now());
    all.run(Load::new(&args, WARM_UP..WARM_UP + messages, args.rate)).await?;
    drain().await?;
    let cpu = probe::cpu_time()? - cpu;
    let wire_bytes = probe::loopback_bytes().zip(wire_bytes).map(|(after, before)| after - before);

    let (latencies, end) = tally.take_latencies();
    let elapsed = end.context("nothing was delivered")? - start;
    let deliveries = latencies.len() as f64;

    Ok(json!({
        "system": "relaygrid",
        "runtime": if matches!(args.runtime, Shell::Mio) { "mio" } else { "tokio" },
        "realtime": args.realtime,
        "nodes": nodes,
        "size": args.size,
        "messages": messages,
        "senders": args.senders,
        "rate": args.rate,
        "window": args.window,
        "delivered_ratio": deliveries / (messages * (nodes - 1)) as f64,
        "deliveries_per_sec": (deliveries / elapsed.as_secs_f64()).round() as u64,
        "cpu_us_per_delivery": round(cpu.as_micros() as f64 / deliveries, 2),
        "wire_bytes_per_delivery": wire_bytes.map(|bytes| round(bytes as f64 / deliveries, 1)),
        "latency_p50_us": latencies.value_at_quantile(0.5),
        "latency_p99_us": latencies.value_at_quantile(0.99),
        "peak_rss_kib": probe::peak_rss_kib(),
    }))
}

enum Nodes {
    Tokio(on_tokio::Nodes),
    Mio(on_mio::Nodes),
}

impl Nodes {
    async fn form(args: &Args, tally: &Arc<Tally>) -> Result<Self> {
        match args.runtime {
            Shell::Tokio => on_tokio::Nodes::form(args, tally).await.map(Self::Tokio),
            Shell::Mio => on_mio::Nodes::form(args, tally).await.map(Self::Mio),
        }
    }

    async fn run(&self, load: Load) -> Result<bool> {
        match self {
            Self::Tokio(nodes) => nodes.run(load).await,
            Self::Mio(nodes) => nodes.run(load).await,
        }
    }
}

/// Waits until the process is nearly idle, so that what trails behind is charged too.
async fn drain() -> Result<()> {
    const SLICE: Duration = Duration::from_millis(20);
    for _ in 0..250 {
        let before = probe::cpu_time()?;
        sleep(SLICE).await;
        if (probe::cpu_time()? - before) * 10 < SLICE {
            break;
        }
    }
    Ok(())
}
