//! `relaygrid portal`.

pub mod database;

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Context, Result, bail};
use relaygrid_tokio::{
    Config, DnsGateway, Name, Node, PeerId, RingStats, Stats, Zone, apps::listings,
    directory::Directory,
};
use serde_json::json;
use tokio::sync::oneshot;

use self::database::Database;
use super::name;
use crate::support::{
    output,
    parse::parse_contact,
    session,
    settings::{NodeArgs, Settings},
    usage::wrong_call,
    web,
};

#[derive(clap::Args)]
pub struct Args {
    /// Answer DNS queries for the ring's names here, over UDP and TCP
    #[arg(long, value_name = "ADDR")]
    dns: Option<SocketAddr>,
    /// The name under which the parent zone knows this gateway [default: _ns in the zone]
    #[arg(long, value_name = "HOST", requires = "dns")]
    dns_name: Option<String>,
    /// Be a directory too: list channels, watch their shape, and join their islands
    #[arg(long)]
    directory: bool,
    /// Where the directory keeps its worlds, orders and listings
    #[arg(
        long,
        value_name = "FILE",
        default_value = "relaygrid-directory.sqlite",
        requires = "directory"
    )]
    database: PathBuf,
    /// A key that may create worlds and give orders to any channel. Repeatable
    #[arg(long, value_name = "PEER", requires = "directory")]
    operator: Vec<PeerId>,
    /// The address that others are told to reach the directory at [default: this node's own]
    #[arg(long, value_name = "HOST:PORT", requires = "directory")]
    advertise: Option<String>,
    /// Serve a web page, JSON and metrics here. A port alone is one of loopback
    #[arg(long, value_name = "ADDR", value_parser = web::parse_addr)]
    http: Option<SocketAddr>,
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
    let settings =
        args.node.load_over(if args.directory { Config::directory() } else { Config::portal() })?;
    let zone = Zone::new(
        &settings.dns_suffix,
        args.dns.map(|addr| addr.ip()).filter(|ip| !ip.is_unspecified()),
    );
    let zone =
        zone.and_then(|zone| args.dns_name.iter().try_fold(zone, |zone, name| zone.server(name)));
    let zone = zone.unwrap_or_else(|error| wrong_call(error));
    let stored = args.directory.then(|| Database::open(&args.database)).transpose()?;
    let outcome = session::in_ring(&settings, async |node| {
        let contact = contact(node, args.advertise.as_deref())?;
        let saving = match stored {
            Some((database, directory)) => {
                node.serve_directory(
                    args.operator
                        .iter()
                        .copied()
                        .fold(directory, Directory::operator)
                        .vetting(listings::vet),
                );
                announce_directory(&settings, &contact)?;
                Some(keep_saving(node.clone(), database))
            }
            None => None,
        };
        if let Some(addr) = args.http {
            announce_page(web::serve(addr, node.clone(), contact)?, settings.json)?;
        }
        let gateway = args.dns.map(|addr| DnsGateway::bind(node.ring(), addr, zone)).transpose()?;
        let _tally = Tally { node, gateway: gateway.as_ref(), json: settings.json };
        let saving = async {
            match saving {
                Some(ended) => ended.await?,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
        outcome = saving => outcome,
        outcome = route(node, gateway.as_ref(), &settings) => outcome,
        }
    });
    outcome.map(drop)
}

async fn route(node: &Node, gateway: Option<&DnsGateway>, settings: &Settings) -> Result<()> {
    name::hold(node, Name::peer(node.peer_id()), None).await?;
    match gateway.map(DnsGateway::local_addr) {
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
    bail!("the node has stopped")
}

/// What follows `--directory` in others' commands.
fn contact(node: &Node, advertised: Option<&str>) -> Result<String> {
    let mut own = node.local_addr();
    if own.ip().is_unspecified() {
        let ips = if_addrs::get_if_addrs()
            .unwrap_or_default()
            .into_iter()
            .map(|interface| interface.ip());
        let best = ips
            .filter(|ip| ip.is_ipv4() || own.is_ipv6())
            .min_by_key(|ip| (ip.is_loopback(), ip.is_ipv6()));
        own.set_ip(best.unwrap_or(std::net::Ipv4Addr::LOCALHOST.into()));
    }
    let contact =
        format!("{}@{}", node.peer_id(), advertised.map_or(own.to_string(), String::from));
    parse_contact(&contact).context("cannot use --advertise")?;
    Ok(contact)
}

fn announce_directory(settings: &Settings, contact: &str) -> Result<()> {
    if !settings.has_key {
        output::status(
            "members know a directory by its key, and this one will have another when it restarts; pass --key",
        );
    }
    if settings.json {
        return output::data(json!({"event": "directory", "contact": contact}));
    }
    output::status(format_args!("members name this directory with --directory {contact}"));
    Ok(())
}

fn announce_page(addr: SocketAddr, json: bool) -> Result<()> {
    if json {
        return output::data(json!({"event": "http", "addr": addr}));
    }
    output::status(format_args!("the page is at http://{addr}/"));
    Ok(())
}

/// A directory that cannot save must not go on as if it could, so a failure ends the portal.
fn keep_saving(node: Node, mut database: Database) -> oneshot::Receiver<Result<()>> {
    let (tell, ended) = oneshot::channel();
    let mut save = move || {
        while let Some(batch) = node.take_unsaved_blocking() {
            database.save(&batch).context("cannot write to the directory's database")?;
            node.confirm_saved(batch);
        }
        bail!("the node has stopped")
    };
    std::thread::spawn(move || tell.send(save()));
    ended
}
