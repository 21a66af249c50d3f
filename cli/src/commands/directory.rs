//! `relaygrid directory`.

use anyhow::{Result, bail};
use relaygrid_tokio::{
    ChannelId, PeerId,
    directory::{Answer, Findings, Request, Summary, World},
};
use serde_json::{Value, json};

use crate::support::{
    channel_args::ChannelArgs,
    directory_client,
    directory_client::DirectoryArg,
    events, output,
    settings::{NodeArgs, Settings},
    usage::wrong_call,
};

#[derive(clap::Args)]
pub struct Call {
    #[command(flatten)]
    directory: DirectoryArg,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(clap::Args)]
pub struct ChannelCall {
    /// The channel's name, an invitation, @FILE with one, or id:ID
    channel: String,
    #[command(flatten)]
    place: ChannelArgs,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Switch {
    On,
    Off,
    /// As the channel has it
    Own,
}

#[derive(clap::Subcommand)]
pub enum Args {
    /// List the worlds. A world is the channels of one --app
    Worlds(Call),
    /// List a world's channels, with their member counts
    Channels {
        world: String,
        #[command(flatten)]
        call: Call,
    },
    /// Print a channel's rules and some of its members, as JSON
    Show(ChannelCall),
    /// Print a channel's proofs, alerts and expulsions, as JSON
    Findings(ChannelCall),
    /// List a channel even while it is empty, and print its id
    Create(ChannelCall),
    /// Forget a channel's orders and listings
    Remove(ChannelCall),
    /// As an operator, keep a world while it is empty, and restrict or open it
    CreateWorld {
        world: String,
        /// Show it only to those admitted
        #[arg(long)]
        restricted: bool,
        #[command(flatten)]
        call: Call,
    },
    /// As an operator, forget a world and all that is in it
    RemoveWorld {
        world: String,
        #[command(flatten)]
        call: Call,
    },
    /// As an operator, let a peer into a restricted world
    Admit {
        world: String,
        peer: PeerId,
        /// Take that back
        #[arg(long)]
        revoke: bool,
        #[command(flatten)]
        call: Call,
    },
    /// Order every member to evict a peer
    Expel {
        #[command(flatten)]
        call: ChannelCall,
        peer: PeerId,
    },
    /// Order every member to keep so many neighbours
    Degree {
        #[command(flatten)]
        call: ChannelCall,
        /// From 3 to 32, or `own` for the channel's own again
        #[arg(value_name = "M", value_parser = parse_degree)]
        neighbours: std::option::Option<usize>,
    },
    /// Order redundancy lists on or off
    RedundancyLists {
        #[command(flatten)]
        call: ChannelCall,
        switch: Switch,
    },
}

fn parse_degree(text: &str) -> Result<Option<usize>, &'static str> {
    let degree = text.parse().ok().filter(|degree| (3..=32).contains(degree));
    (degree.is_some() || text == "own")
        .then_some(degree)
        .ok_or("write a number from 3 to 32, or `own`")
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Worlds(call) => call.send(Request::worlds()),
        Args::Channels { world, call } => call.send(Request::channels(world)),
        Args::Show(call) => call.send(Request::join),
        Args::Findings(call) => call.send(Request::findings),
        Args::Create(ChannelCall { channel, place, node }) => {
            let settings = node.load()?;
            if !settings.has_key {
                wrong_call("a channel belongs to the key that creates it: pass --key");
            }
            let spec = place.spec(&channel, &settings)?;
            let directory =
                spec.chosen_directory().unwrap_or_else(|| place.directory.required(&settings));
            exchange(&settings, directory, Request::create_channel(&spec))?;
            output::data(format_args!("id:{}", spec.id()))
        }
        Args::Remove(call) => call.send(Request::remove_channel),
        Args::CreateWorld { world, restricted, call } => {
            call.send(Request::create_world(world, restricted))
        }
        Args::RemoveWorld { world, call } => call.send(Request::remove_world(world)),
        Args::Admit { world, peer, revoke, call } => {
            call.send(Request::admit(world, peer, !revoke))
        }
        Args::Expel { call, peer } => call.send(|id| Request::expel(id, peer)),
        Args::Degree { call, neighbours } => call.send(|id| Request::set_degree(id, neighbours)),
        Args::RedundancyLists { call, switch } => {
            let on = (!matches!(switch, Switch::Own)).then_some(matches!(switch, Switch::On));
            call.send(|id| Request::set_redundancy_lists(id, on))
        }
    }
}

impl Call {
    fn send(self, request: Request) -> Result<()> {
        let settings = self.node.load()?;
        exchange(&settings, self.directory.required(&settings), request)
    }
}

impl ChannelCall {
    fn send(self, request: impl FnOnce(ChannelId) -> Request) -> Result<()> {
        let settings = self.node.load()?;
        let (id, directory) = match directory_client::parse_id(&self.channel) {
            Some(id) => (id, None),
            None => self
                .place
                .spec(&self.channel, &settings)
                .map(|spec| (spec.directory_id(), spec.chosen_directory()))?,
        };
        exchange(
            &settings,
            directory.unwrap_or_else(|| self.place.directory.required(&settings)),
            request(id),
        )
    }
}

fn exchange(
    settings: &Settings,
    directory: relaygrid_tokio::Contact,
    request: Request,
) -> Result<()> {
    let print = |object: Value, line: String| {
        if settings.json { output::data(object) } else { output::data(line) }
    };
    match directory_client::visit(settings, |node| directory_client::ask(node, directory, request))?
    {
        Answer::Done => Ok(()),
        Answer::Worlds(all) => all.iter().try_for_each(|world| {
            let mark = if world.is_restricted { " (restricted)" } else { "" };
            print(
                world_json(world),
                format!(
                    "{} channels, {} members: {}{mark}",
                    world.channels, world.members, world.name
                ),
            )
        }),
        Answer::Channels(all) => all.iter().try_for_each(|summary| {
            print(
                summary_json(summary),
                format!("id:{} {} members: {}", summary.id, summary.members, summary.name),
            )
        }),
        Answer::Entry(entry) => {
            let mut object = summary_json(&entry.summary);
            object["contacts"] = entry.members.iter().map(ToString::to_string).collect();
            output::data(object)
        }
        Answer::Findings(findings) => output::data(findings_json(&findings)),
        _ => bail!(directory_client::OTHER_KIND),
    }
}

fn world_json(world: &World) -> Value {
    json!({"world": world.name, "restricted": world.is_restricted, "channels": world.channels, "members": world.members})
}

fn summary_json(summary: &Summary) -> Value {
    json!({
        "id": summary.id.to_string(),
        "world": summary.world,
        "name": summary.name,
        "owner": summary.owner,
        "members": summary.members,
        "islands": summary.islands,
        "degree": summary.degree,
        "redundancy_lists": summary.redundancy_lists,
    })
}

fn findings_json(findings: &Findings) -> Value {
    let proofs = findings
        .proofs
        .iter()
        .map(|proof| json!({"peer": proof.offender(), "fork": proof.is_fork(), "proof": proof.to_string()}));
    json!({"proofs": Value::from_iter(proofs), "alerts": Value::from_iter(findings.alerts.iter().map(events::alert_json)), "expelled": findings.expelled})
}
