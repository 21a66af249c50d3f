//! `relaygrid portal`.

use std::net::SocketAddr;

use anyhow::{Result, bail};
use relaygrid_tokio::{Config, DnsGateway, Name, Node, RingStats, Stats, Zone};
use serde_json::json;

use crate::{name, output, session, settings::NodeArgs};

#[derive(clap::Args)]
pub struct Args {
    /// Answer DNS queries for the ring's names here, over UDP and TCP
    #[arg(long, value_name = "ADDR")]
    dns: Option<SocketAddr>,
    /// The name under which the parent zone knows this gateway [default: _ns in the zone]
    #[arg(long, value_name = "HOST", requires = "dns")]
    dns_name: Option<String>,
    #[command(flatten)]
    node: NodeArgs,
}

/// Says at the end what the portal has dropped.
struct Tally<'a> {
    node: &'a Node,
    gateway: Option<&'a DnsGateway>,
    json: bool,
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        let RingStats { expired, forged, oversized, dropped, .. } = self.node.ring().stats();
        let Stats { bytes_relayed, not_relayed, .. } = self.node.stats();
        let dns = self.gateway.map_or(0, DnsGateway::dropped);
        if self.json {
            let _ = output::data(
                json!({"event": "dropped", "expired": expired, "forged": forged, "oversized": oversized, "refused": dropped, "dns": dns, "not_relayed": not_relayed, "bytes_relayed": bytes_relayed}),
            );
        } else {
            output::status(format_args!(
                "dropped {expired} expired, {forged} forged, {oversized} oversized, {dropped} refused and {dns} of DNS"
            ));
            output::status(format_args!(
                "relayed {bytes_relayed} bytes, and dropped {not_relayed} datagrams"
            ));
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.node.load_over(Config::portal())?;
    let zone = Zone::new(
        &settings.dns_suffix,
        args.dns.map(|addr| addr.ip()).filter(|ip| !ip.is_unspecified()),
    );
    let zone =
        zone.and_then(|zone| args.dns_name.iter().try_fold(zone, |zone, name| zone.server(name)));
    let zone = zone.unwrap_or_else(|error| crate::wrong_call(error));
    let outcome = session::in_ring(&settings, async |node| {
        let gateway = args.dns.map(|addr| DnsGateway::bind(node.ring(), addr, zone)).transpose()?;
        let _tally = Tally { node, gateway: gateway.as_ref(), json: settings.json };
        name::hold(node, Name::peer(node.peer_id()), None).await?;
        match gateway.as_ref().map(DnsGateway::local_addr) {
            Some(addr) if settings.json => {
                output::data(json!({"event": "dns", "addr": addr, "suffix": settings.dns_suffix}))?
            }
            Some(addr) => {
                output::status(format_args!("answering DNS for {} on {addr}", settings.dns_suffix))
            }
            None => {}
        }
        if settings.json {
            output::data(json!({"event": "ready"}))?;
        } else {
            output::status("in the ring");
        }
        node.ring().lapsed().await;
        bail!("the node has stopped") as Result<()>
    });
    outcome.map(drop)
}
