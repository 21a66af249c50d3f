//! `relaygrid name`.

use std::{
    path::PathBuf,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail};
use relaygrid_tokio::{Name, Node, PeerId, RingError, Voucher};
use serde_json::json;

use crate::support::{files, output, session, settings::NodeArgs, usage::wrong_call};

#[derive(clap::Subcommand)]
pub enum Args {
    /// Publish this node under a name, until stopped
    Publish {
        /// A friendly name, `group:KEY` or `user:AUTHORITY:NAME`
        name: Name,
        /// What `name vouch` printed, for a group's or a user's name
        #[arg(long, value_name = "TEXT")]
        voucher: Option<Voucher>,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Print who has a name
    Resolve {
        /// A friendly name, a peer id, `group:KEY` or `user:AUTHORITY:NAME`
        name: Name,
        /// Print every holder, and not just one
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Print a voucher that lets a peer hold a group's or a user's name
    Vouch {
        /// `group:KEY` or `user:AUTHORITY:NAME`
        name: Name,
        /// The peer id of the member or the user
        peer: PeerId,
        /// The group's or the authority's key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// How long it lasts
        #[arg(long, value_name = "N", default_value_t = 365, value_parser = clap::value_parser!(u16).range(1..))]
        days: u16,
    },
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Publish { name, voucher, node } => publish(&name, voucher, node),
        Args::Resolve { name, all, node } => resolve(&name, if all { usize::MAX } else { 1 }, node),
        Args::Vouch { name, peer, key, days } => {
            let expires = SystemTime::now().duration_since(UNIX_EPOCH)?
                + Duration::from_hours(24) * days.into();
            output::data(Voucher::issue(&files::read_key(&key)?, &name, peer, expires)?)
        }
    }
}

/// Returns once others can resolve the name, however long the portals take to come up.
pub async fn hold(node: &Node, name: Name, voucher: Option<Voucher>) -> Result<()> {
    loop {
        match node.ring().publish(name.clone(), voucher.clone()).await {
            Err(RingError::TimedOut) => output::status("no portal answers; still trying"),
            outcome => return outcome.with_context(|| format!("cannot publish {name}")),
        }
    }
}

fn publish(name: &Name, voucher: Option<Voucher>, args: NodeArgs) -> Result<()> {
    let settings = args.load()?;
    let outcome = session::in_ring(&settings, async |node| {
        hold(node, name.clone(), voucher).await?;
        hold(node, Name::peer(node.peer_id()), None).await?;
        if settings.json {
            output::data(json!({"event": "published", "name": name.to_string()}))?;
        } else {
            output::status(format_args!("published {name}"));
        }
        node.ring().lapsed().await.context("the node has stopped")?;
        bail!("{name} is no longer published, because its voucher has run out") as Result<()>
    });
    outcome.map(drop)
}

fn resolve(name: &Name, limit: usize, args: NodeArgs) -> Result<()> {
    let settings = args.load()?;
    if !settings.has_portals() {
        wrong_call("name a node to ask, with --portal or --dns-seed");
    }
    let outcome = session::run(&settings, async |node| {
        let found = node
            .ring()
            .resolve(name, limit)
            .await
            .with_context(|| format!("cannot resolve {name}"))?;
        for instance in found.instances {
            let (peer, addrs) = (instance.peer.to_string(), instance.addrs);
            if settings.json {
                output::data(
                    json!({"event": "resolved", "name": name.to_string(), "peer": peer, "addrs": addrs, "hops": found.hops}),
                )?;
            } else {
                output::data(addrs.iter().fold(peer, |line, addr| format!("{line} {addr}")))?;
            }
        }
        Ok(())
    });
    outcome?.context("stopped before the ring had answered")
}
