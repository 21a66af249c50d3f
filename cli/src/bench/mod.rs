//! `relaygrid bench`: many nodes in one process, on two tokio workers and real loopback sockets.
//!
//! The method is in `docs/performance.md`. The nodes share nothing, and use only the public API.

mod probe;
mod tally;

use std::{net::Ipv4Addr, ops::Range, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use rand::{Rng, SeedableRng};
use relaygrid_tokio::{Channel, ChannelSpec, Event, MAX_MESSAGE_SIZE, Setup, Status};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use self::tally::Tally;
use crate::output::{self, round};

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
    /// Changes nothing: messages are always signed
    #[arg(long)]
    sign: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.senders > args.nodes {
        crate::wrong_call("--senders must not exceed --nodes");
    }
    let runtime = crate::runtime::tokio_runtime(WORKERS)?;
    // As a task, the load shares the workers and gets no core of its own.
    let figures = runtime.block_on(runtime.spawn(measure(args)))??;
    output::data(&figures)?;
    ensure!(figures["delivered_ratio"] == 1.0, "some messages were not delivered");
    Ok(())
}

async fn measure(args: Args) -> Result<Value> {
    let (nodes, messages) = (usize::from(args.nodes), args.messages as usize);
    let tally = Arc::new(Tally::new(nodes, WARM_UP + messages));
    let formed = timeout(FORMING_LIMIT, form(nodes, &tally)).await;
    let channels = formed.context("the channel did not form")??;
    let load = Load { args: &args, senders: &channels[..args.senders.into()], tally: &tally };
    ensure!(
        load.run(0..WARM_UP, Some(WARM_UP_RATE)).await?,
        "the warm-up did not reach every node"
    );
    drain().await?;
    tally.take_latencies();

    let (cpu, wire_bytes, start) = (probe::cpu_time()?, probe::loopback_bytes(), Instant::now());
    load.run(WARM_UP..WARM_UP + messages, args.rate).await?;
    drain().await?;
    let cpu = probe::cpu_time()? - cpu;
    let wire_bytes = probe::loopback_bytes().zip(wire_bytes).map(|(after, before)| after - before);

    let (latencies, end) = tally.take_latencies();
    let elapsed = end.context("nothing was delivered")? - start.into_std();
    let deliveries = latencies.len() as f64;
    let percentile = |percent: usize| latencies[(latencies.len() - 1) * percent / 100];
    Ok(json!({
        "system": "relaygrid",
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
        "latency_p50_us": percentile(50),
        "latency_p99_us": percentile(99),
        "peak_rss_kib": probe::peak_rss_kib(),
    }))
}

/// Starts the nodes one after another, each with a task that reads its events.
async fn form(nodes: usize, tally: &Arc<Tally>) -> Result<Vec<Channel>> {
    let (mut channels, mut portal) = (Vec::<Channel>::new(), None);
    for index in 0..nodes {
        let node =
            relaygrid_tokio::spawn(Setup::default().listen((Ipv4Addr::LOCALHOST, 0).into()))?;
        let (channel, mut events) =
            node.join(ChannelSpec::new("relaygrid", "bench").portals(portal))?;
        let tally = tally.clone();
        tokio::spawn(async move {
            while let Some(event) = events.recv().await {
                if let Event::Message(message) = event {
                    tally.on_delivery(index, &message.payload);
                }
            }
        });
        while portal.is_some() && channel.status() != Some(Status::FullyConnected) {
            sleep(Duration::from_millis(5)).await;
        }
        portal.get_or_insert(node.local_addr());
        channels.push(channel);
    }
    Ok(channels)
}

struct Load<'a> {
    args: &'a Args,
    senders: &'a [Channel],
    tally: &'a Tally,
}

impl Load<'_> {
    /// Publishes these messages, and returns whether each reached every node.
    async fn run(&self, numbers: Range<usize>, rate: Option<u32>) -> Result<bool> {
        let mut payload = vec![0; self.args.size as usize];
        rand_chacha::ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut payload);
        let (start, end) = (Instant::now(), numbers.end);
        for (turn, number) in numbers.enumerate() {
            if let Some(rate) = rate {
                sleep_until(start + Duration::from_secs_f64(turn as f64 / f64::from(rate))).await;
            } else if !self
                .tally
                .completed((number + 1).saturating_sub(self.args.window as usize), STALL)
                .await
            {
                return Ok(false);
            }
            self.tally.on_publish(number, &mut payload);
            self.senders[turn % self.senders.len()].publish(payload.clone()).await?;
        }
        Ok(self.tally.completed(end, STALL).await)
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
