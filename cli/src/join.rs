//! `relaygrid join`.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, Receiver},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::{
    Channel, ChannelSpec, Event, Events, JoinError, MAX_MESSAGE_SIZE, Message, PeerId,
};
use serde_json::{Value, json};

use crate::{
    lines::{Line, lines},
    output,
    runtime::Runtimes,
    settings::NodeArgs,
};

/// How long a member that is told to stop still tries to hand its messages on.
const GRACE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// The channel's name. It is founded if there is no portal, or the portals know of no member
    channel: String,
    /// The application that the channel belongs to
    #[arg(long, value_name = "NAME", default_value = "relaygrid")]
    app: String,
    /// Keep running after the end of input
    #[arg(long)]
    stay: bool,
    /// How many neighbours to keep [default: 6]
    #[arg(long, value_name = "M", value_parser = clap::value_parser!(u8).range(3..=32))]
    degree: Option<u8>,
    /// Switch redundancy lists off, so that every message floods every link
    #[arg(long)]
    flood: bool,
    #[command(flatten)]
    node: NodeArgs,
}

/// Why to stop.
enum Ending {
    /// All input is handed on.
    Finished,
    Signal,
    Failed(anyhow::Error),
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.node.load()?;
    let mut spec = ChannelSpec::new(args.app, args.channel).portals(settings.portals);
    if let Some(degree) = args.degree.or(settings.degree) {
        spec = spec.degree(degree.into());
    }
    let (end, endings) = mpsc::channel();
    let on_signal = end.clone();
    ctrlc::set_handler(move || _ = on_signal.send(Ending::Signal))?;

    let mut runtimes = Runtimes::default();
    let node = runtimes.spawn(settings.shell, settings.setup)?;
    let (channel, events) = match node.join(spec.redundancy_lists(!args.flood)) {
        Err(error @ (JoinError::Name { .. } | JoinError::Portal(_))) => crate::wrong_call(error),
        joined => joined?,
    };
    let (addr, peer) = (node.local_addr(), node.peer_id());
    if settings.json {
        output::data(json!({"event": "listening", "addr": addr, "peer": peer.to_string()}))?;
    } else {
        output::status(format_args!("listening on {addr} as {peer}"));
    }

    let (printed, all_printed) = mpsc::channel::<()>();
    let on_failure = end.clone();
    thread::spawn(move || {
        let error = print(events, settings.json).err();
        _ = on_failure
            .send(Ending::Failed(error.unwrap_or_else(|| anyhow::anyhow!("the node stopped"))));
        drop(printed);
    });
    let skipped = Arc::new(AtomicU64::new(0));
    let (sender, skips, on_input) = (channel.clone(), skipped.clone(), end.clone());
    thread::spawn(move || match send_input(&sender, &skips) {
        Ok(()) if args.stay => {}
        outcome => _ = on_input.send(outcome.map_or_else(Ending::Failed, |()| Ending::Finished)),
    });

    let ending = endings.recv()?;
    let pending = hand_on(&channel, end, &endings);
    node.close_blocking().context("the node failed")?;
    // After a signal, a reader that has stopped reading must not keep us from ending.
    let patience = if matches!(ending, Ending::Signal) { GRACE } else { Duration::MAX };
    _ = all_printed.recv_timeout(patience);
    if let Ending::Failed(error) = ending {
        return Err(error);
    }
    ensure!(
        pending == 0,
        "left with {pending} of its messages not yet handed on to another member"
    );
    match skipped.load(Ordering::Relaxed) {
        0 => Ok(()),
        count => bail!("{count} of the lines were too long to send; split them"),
    }
}

/// Gives messages a moment more, unless another signal comes. Returns how many did not make it.
fn hand_on(channel: &Channel, end: mpsc::Sender<Ending>, endings: &Receiver<Ending>) -> u64 {
    if channel.pending() > Some(0) && channel.status().is_some_and(|status| status.is_connected()) {
        let channel = channel.clone();
        thread::spawn(move || channel.flush_blocking().map(|()| _ = end.send(Ending::Finished)));
        _ = endings.recv_timeout(GRACE);
    }
    channel.pending().unwrap_or(0)
}

fn send_input(channel: &Channel, skipped: &AtomicU64) -> Result<()> {
    for (number, line) in (1u64..).zip(lines(io::stdin().lock())) {
        match line.context("cannot read standard input")? {
            Line::Whole(line) => _ = channel.publish_blocking(line)?,
            Line::TooLong => {
                skipped.fetch_add(1, Ordering::Relaxed);
                let limit = format_args!("the limit of {MAX_MESSAGE_SIZE} bytes");
                output::status(format_args!("line {number} is over {limit}, and was not sent"));
            }
        }
    }
    Ok(channel.flush_blocking()?)
}

fn print(mut events: Events, json: bool) -> Result<()> {
    while let Some(event) = events.recv_blocking() {
        if json && let Some(object) = to_json(&event) {
            output::data(object)?;
        }
        match event {
            Event::Message(message) | Event::Latest(message) if !json => {
                let text = String::from_utf8_lossy(&message.payload);
                output::data(format_args!("{:.8}: {text}", message.origin))?;
            }
            Event::Gap(gap) => {
                let (origin, first, last) = (gap.origin, gap.first, gap.last);
                output::status(format_args!("missed messages {first} to {last} from {origin:.8}"));
            }
            Event::Status(status) => output::status(status),
            Event::Conflict(peer) => {
                output::status(format_args!(
                    "two running nodes use the key {peer}; give each its own"
                ));
            }
            Event::OriginRefused(peer) => {
                output::status(format_args!(
                    "dropping {peer:.8}: too many senders; raise max_origins"
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

fn to_json(event: &Event) -> Option<Value> {
    let message = |kind: &str, Message { origin, epoch, seq, payload, .. }: &Message| {
        let (key, text) = match str::from_utf8(payload) {
            Ok(text) => ("text", text.to_owned()),
            Err(_) => ("base64", data_encoding::BASE64.encode(payload)),
        };
        json!({"event": kind, "origin": origin.to_string(), "seq": seq, key: text, "epoch": epoch.to_string()})
    };
    Some(match event {
        Event::Message(it) => message("message", it),
        Event::Latest(it) => message("latest", it),
        Event::Gap(gap) => json!({
            "event": "gap",
            "origin": gap.origin.to_string(),
            "first": gap.first,
            "last": gap.last,
            "epoch": gap.epoch.to_string(),
        }),
        Event::Neighbours(peers) => {
            json!({"event": "neighbours", "peers": peers.iter().map(PeerId::to_string).collect::<Vec<_>>()})
        }
        Event::Status(status) => {
            use relaygrid_tokio::Status::*;
            let name = match status {
                FullyConnected => "fully-connected",
                PartlyConnected => "partly-connected",
                Alone => "alone",
                _ => "seeking",
            };
            json!({"event": "status", "status": name, "detail": status.to_string()})
        }
        Event::Conflict(peer) => json!({"event": "conflict", "peer": peer.to_string()}),
        Event::OriginRefused(peer) => json!({"event": "origin-refused", "peer": peer.to_string()}),
        _ => return None,
    })
}
