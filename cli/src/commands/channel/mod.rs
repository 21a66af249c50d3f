//! `relaygrid channel`.

mod terms;
mod visit;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use relaygrid_tokio::{ChannelSpec, Charter, Invitation, PeerId, Proof, Terms, generate_identity};
use serde_json::json;
use zeroize::Zeroizing;

use self::terms::TermArgs;
use crate::support::{
    events, files, output,
    parse::expiry_after,
    settings::{NodeArgs, Portal},
    usage::wrong_call,
};

#[derive(clap::Subcommand)]
pub enum Args {
    /// Write a new secret for a private channel
    Secret {
        /// Where to write it. It must not exist
        file: PathBuf,
    },
    /// Describe a channel in a file, which is its first invitation
    Create {
        /// The channel's name
        name: String,
        /// Where to write it. It must not exist
        file: PathBuf,
        /// The key that signs its charter. Without one, the channel has no owner
        #[arg(long, value_name = "KEYFILE")]
        owner: Option<PathBuf>,
        /// Make it private, with the secret in this file
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
        /// A node to join through. Repeatable
        #[arg(long, value_name = "HOST[:PORT]")]
        portal: Vec<Portal>,
        /// The application that the channel belongs to
        #[arg(long, value_name = "NAME", default_value = "relaygrid")]
        app: String,
        #[command(flatten)]
        terms: TermArgs,
    },
    /// Print an invitation with a new ticket
    Invite {
        /// The channel's file
        file: PathBuf,
        /// The owner's or a moderator's key
        #[arg(long, value_name = "KEYFILE")]
        by: PathBuf,
        /// The one peer that may use it [default: whoever has it]
        #[arg(long = "for", value_name = "PEER")]
        peer: Option<PeerId>,
        /// How long it lasts [default: for good]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
        days: Option<u16>,
        /// Another node to join through. Repeatable
        #[arg(long, value_name = "HOST[:PORT]")]
        portal: Vec<Portal>,
    },
    /// Print what a channel's file says, without its secrets, as JSON
    Show {
        /// The channel's file, or any invitation
        file: PathBuf,
    },
    /// Change the charter, in the running channel and in its file
    Amend {
        /// The channel's file
        file: PathBuf,
        /// The owner's key
        #[arg(long, value_name = "KEYFILE")]
        owner: PathBuf,
        #[command(flatten)]
        terms: TermArgs,
        /// Shut the channel down for good
        #[arg(long)]
        close: bool,
        /// Go on even if no member is found. This file must then hold the newest charter
        #[arg(long, conflicts_with = "close")]
        offline: bool,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Give the floor to a spectator that has asked for it
    Grant {
        #[command(flatten)]
        floor: visit::FloorArgs,
        /// For how many messages
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
        messages: u64,
    },
    /// Take the floor back
    Revoke(visit::FloorArgs),
    /// Check a saved proof, with no network
    Verify {
        /// What `join --proofs` wrote
        file: PathBuf,
    },
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Secret { file } => {
            let mut secret = Zeroizing::new([0; 32]);
            getrandom::fill(&mut secret[..])?;
            files::create_private(
                &file,
                &Zeroizing::new(data_encoding::HEXLOWER.encode(&secret[..])),
            )
        }
        Args::Create { name, file, owner, secret_file, portal, app, terms } => {
            if owner.is_none() && terms != TermArgs::default() {
                wrong_call("a charter's terms need an owner: pass --owner KEYFILE");
            }
            let mut spec = Portal::add_all(&portal, ChannelSpec::new(app, name))?;
            if let Some(path) = secret_file {
                spec = spec.secret(&files::read_secret(&path)?);
            }
            if let Some(path) = owner {
                spec = spec.owned(&files::read_key(&path)?, terms.apply(Terms::default()))?;
            }
            spec.check().unwrap_or_else(|error| wrong_call(error));
            files::create_private(&file, &Invitation::new(&spec).to_text())?;
            output::data(spec.id())
        }
        Args::Invite { file, by, peer, days, portal } => invite(&file, &by, peer, days, &portal),
        Args::Show { file } => {
            let invitation = files::read_invitation(&file)?;
            let (app, name) = invitation.name();
            output::data(json!({
                "app": app,
                "name": name,
                "private": invitation.is_private(),
                "portals": invitation.portals(),
                "ticket": invitation.ticket().map(|ticket| ticket.to_string()),
                "charter": invitation.charter().map(events::charter_json),
            }))
        }
        Args::Amend { file, owner, terms, close, offline, node } => {
            let owner = files::read_key(&owner)?;
            visit::amend(&file, &owner, (node, offline), |charter: &Charter| {
                let mut terms = terms.apply(charter.terms());
                terms.is_closed |= close;
                terms
            })
        }
        Args::Grant { floor, messages } => visit::give_floor(floor, messages),
        Args::Revoke(floor) => visit::give_floor(floor, 0),
        Args::Verify { file } => verify(&file),
    }
}

fn invite(
    file: &Path,
    by: &Path,
    peer: Option<PeerId>,
    days: Option<u16>,
    portals: &[Portal],
) -> Result<()> {
    let invitation =
        Invitation::new(&Portal::add_all(portals, files::read_invitation(file)?.spec())?);
    ensure!(
        invitation.charter().is_some(),
        "the channel has no owner, so {} is the invitation",
        file.display()
    );
    let (issuer, expires) = (
        files::read_key(by)?,
        days.map(|days| expiry_after(Duration::from_hours(24) * days.into())).transpose()?,
    );
    let invitation = match peer {
        Some(peer) => invitation.for_peer(&issuer, peer, expires)?,
        None => invitation.for_bearer(&issuer, &generate_identity()?, expires)?,
    };
    if let Some(ticket) = invitation.ticket() {
        output::status(format_args!("to withdraw it, ban {ticket}"));
    }
    output::data(&*invitation.to_text())
}

fn verify(file: &Path) -> Result<()> {
    let read = files::read_text(file).and_then(|text| Ok(text.parse::<Proof>()?));
    let proof = read.with_context(|| format!("cannot read the proof {}", file.display()))?;
    proof.check(None).with_context(|| format!("{} proves nothing here", file.display()))?;
    let from =
        proof.doubt_from().map(|(epoch, seq)| format!(", from message {seq} of epoch {epoch}"));
    output::data(format_args!(
        "{} signed two histories in channel {}{}",
        proof.offender(),
        proof.channel(),
        from.unwrap_or_default()
    ))
}
