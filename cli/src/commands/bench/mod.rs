//! `relaygrid bench`: many nodes in one process, on two threads and real loopback sockets.
//!
//! The method is in `docs/performance.md`. The nodes share nothing, and use only the public API.

mod on_mio;
mod on_tokio;
mod probe;
mod tally;

use std::{
    net::Ipv4Addr,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use rand::{Rng, SeedableRng};
use relaygrid_tokio::{ChannelSpec, MAX_MESSAGE_SIZE, Setup};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use self::tally::Tally;
use crate::support::{
    output::{self, round},
    runtime::Shell,
    usage::wrong_call,
};

const WORKERS: usize = 2;
const WARM_UP: usize = 200;
const WARM_UP_RATE: u32 = 100;
const FORMING_LIMIT: Duration = Duration::from_secs(60);
/// A run in which no message completes for this long ends with what it has.
const STALL: Duration = Duration::from_secs(10);

#[derive(Clone, clap::Args)]
pub struct Args {
    /// How many nodes there are
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(2..))]
    nodes: u16,
    /// The size of a message. Its first 8 bytes are its number
    #[arg(long, value_name = "BYTES", default_value_t = 64, value_parser = value_parser!(u32).range(8..=MAX_MESSAGE_SIZE as i64))]
    size: u32,
    /// How many messages are published in all
    #[arg(long, value_name = "M", default_value_t = 30_000, value_parser = value_parser!(u32).range(1..))]
    messages: u32,
    /// How many of the nodes take turns to publish
    #[arg(long, value_name = "S", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    senders: u16,
    /// Messages a second, evenly paced [default: as fast as the window allows]
    #[arg(long, value_name = "PER_SEC", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Without a rate, how many messages may be on their way to some node
    #[arg(long, value_name = "W", default_value_t = 128, value_parser = value_parser!(u32).range(1..))]
    window: u32,
    /// The shell that runs the nodes
    #[arg(long, value_enum, default_value = "tokio")]
    runtime: Shell,
    /// Changes nothing: messages are always signed
    #[arg(long)]
    sign: bool,
}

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

fn loopback() -> Setup {
    Setup::default().listen((Ipv4Addr::LOCALHOST, 0).into())
}

fn channel() -> ChannelSpec {
    ChannelSpec::new("relaygrid", "bench")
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

/// Messages to publish, and when.
#[derive(Clone)]
struct Load {
    numbers: Range<usize>,
    /// The first number and its time.
    start: (usize, Instant),
    rate: Option<u32>,
    window: usize,
    payload: Vec<u8>,
}

impl Load {
    fn new(args: &Args, numbers: Range<usize>, rate: Option<u32>) -> Self {
        let mut payload = vec![0; args.size as usize];
        rand_chacha::ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut payload);
        Self {
            start: (numbers.start, Instant::now()),
            numbers,
            rate,
            window: args.window as usize,
            payload,
        }
    }

    /// When a message is to go, if they are paced.
    fn due(&self, number: usize) -> Option<Instant> {
        Some(
            self.start.1
                + Duration::from_secs_f64((number - self.start.0) as f64 / f64::from(self.rate?)),
        )
    }

    /// If they are not, how many must have reached every node first.
    fn awaited(&self, number: usize) -> usize {
        (number + 1).saturating_sub(self.window)
    }

    /// A message's payload. Its clock starts now.
    fn stamp(&self, number: usize, tally: &Tally) -> Vec<u8> {
        let mut payload = self.payload.clone();
        tally.on_publish(number, &mut payload);
        payload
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
