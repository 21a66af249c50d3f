//! `relaygrid sim`.

use anyhow::{Result, ensure};
use clap::value_parser;
use relaygrid_sim::{Broadcast, ChannelSpec, Network};
use serde_json::json;

use crate::output::{self, round};

#[derive(clap::Args)]
pub struct Args {
    /// How many peers join
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(2..=100_000))]
    peers: u32,
    /// How many neighbours each keeps
    #[arg(long, value_name = "M", default_value_t = 6, value_parser = value_parser!(u8).range(3..=32))]
    degree: u8,
    /// The same seed gives the same run
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// How many of the peers send
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    senders: u32,
    /// How many messages each sender sends. The first shapes its tree
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u32).range(2..))]
    messages: u32,
    /// The share of datagrams that are lost
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(..=100))]
    loss: u8,
    /// Switch redundancy lists off, so that every message floods every link
    #[arg(long)]
    flood: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let spec = ChannelSpec::new("relaygrid", "sim").degree(args.degree.into());
    let report = Broadcast::new(args.peers as usize, spec.redundancy_lists(!args.flood))
        .senders(args.senders as usize)
        .messages(args.messages as usize)
        .network(Network::default().loss(f64::from(args.loss) / 100.0))
        .seed(args.seed)
        .run()?;
    let audit = report.audit;
    let figures = json!({
        "peers": report.peers,
        "degree": args.degree,
        "seed": args.seed,
        "connected": report.connected,
        "fully_connected": report.fully_connected,
        "delivered": audit.delivered,
        "delivered_ratio": report.delivered_ratio,
        "delivered_twice": audit.delivered_twice,
        "out_of_order": audit.out_of_order,
        "in_gaps": audit.in_gaps,
        "payload_copies_per_delivery": round(report.payload_copies_per_delivery, 4),
        "copies_per_broadcast": round(report.copies_per_broadcast, 1),
        "mean_hops": round(audit.mean_hops, 3),
        "mean_latency_ms": round(audit.mean_latency.as_secs_f64() * 1e3, 1),
        "virtual_seconds": round(report.duration.as_secs_f64(), 1),
        "trace_hash": report.trace_hash,
    });
    if args.json {
        output::data(&figures)?;
    } else {
        for (name, value) in figures.as_object().into_iter().flatten() {
            output::data(format_args!(
                "{:28} {}",
                name.replace('_', " "),
                value.to_string().trim_matches('"')
            ))?;
        }
    }
    audit.check()?;
    let outside = report.peers - report.connected;
    ensure!(outside == 0, "{outside} of the peers had not joined when the sending began");
    Ok(())
}
