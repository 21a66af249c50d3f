//! `relaygrid doctor`.

use anyhow::{Context, Result, ensure};
use relaygrid_tokio::{NatKind, NatStatus, Node};

use crate::support::{nat, output, session, settings::NodeArgs, usage::wrong_call};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    node: NodeArgs,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.node.load()?;
    if !settings.has_portals() && !settings.has_stun_servers() {
        wrong_call("name helpers to ask: two with --portal, or a STUN server with --stun");
    }
    let status = session::run(&settings, async |node| {
        // One portal is too few, but its ring may have more.
        let ring = node.ring();
        let wander = async {
            _ = tokio::join!(ring.resolve_any(), ring.resolve_any(), ring.resolve_any());
            std::future::pending().await
        };
        tokio::select! { status = settled(node) => status, never = wander => never }
    })?;
    let status = status.context("stopped before the helpers had answered")?;
    if settings.json {
        output::data(nat::to_json(&status))?;
    } else {
        describe(&status).into_iter().try_for_each(output::data)?;
    }
    ensure!(
        !status.outside.is_empty(),
        "no helper answered; check their addresses, and that a firewall lets UDP out"
    );
    Ok(())
}

async fn settled(node: &Node) -> Result<NatStatus> {
    let mut status = node.nat();
    while !status.is_settled {
        status = node.nat_change(&status).await.context("the node has stopped")?;
    }
    Ok(status)
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "unknown".into() } else { items.join(", ") }
}

fn describe(status: &NatStatus) -> Vec<String> {
    let mut lines = vec![
        format!("NAT        {}", status.kind),
        format!("seen at    {}", list(&status.outside)),
        format!("mapping    {}", list(status.mapping)),
        format!("filtering  {}", list(status.filtering)),
    ];
    if status.kind != NatKind::Unknown {
        let (relayed, direct): (Vec<_>, Vec<_>) =
            NatKind::KNOWN.into_iter().partition(|kind| kind.needs_relay_to(status.kind));
        lines.push(format!("direct to  {}", list(direct)));
        lines.extend((!relayed.is_empty()).then(|| format!("relayed to {}", list(relayed))));
    }
    if !status.outside.is_empty() {
        lines.extend([String::new(), advice(status.kind).into()]);
    }
    lines
}

fn advice(kind: NatKind) -> &'static str {
    match kind {
        NatKind::Open => {
            "Anyone can call this machine. It can be a portal, and makes a good host for a game."
        }
        NatKind::FullCone => {
            "Anyone can call a node here once it has joined. It routes and relays for others, and makes a good host."
        }
        NatKind::Restricted => {
            "Calls to this machine start through a relay, and then all turn direct. There is nothing to do."
        }
        NatKind::PortRestricted => {
            "Most links turn direct, and the rest work through a relay, with more delay. To be a portal or a host, forward a UDP port and pass --listen and --reachable."
        }
        NatKind::Symmetric => {
            "Many links stay on a relay. They work and are encrypted, but have more delay and the relay's quota. Let another player host, or forward a UDP port and pass --listen and --reachable."
        }
        _ => {
            "It takes two portals on different hosts that agree, or a STUN server that has two addresses (RFC 5780); an ordinary one cannot test the filter. Name them with --portal or --stun. Channels work without knowing."
        }
    }
}
