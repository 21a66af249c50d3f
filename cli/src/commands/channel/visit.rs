//! Joining a running channel for a moment, to say something in its owner's or a moderator's name.
//!
//! The visitor has a key of its own, so that the one which signs can be running elsewhere.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use relaygrid_tokio::{
    Channel, Charter, Event, Identity, Invitation, PeerId, Seeking, Status, Terms,
    generate_identity,
};

use crate::support::{files, output, parse::expiry_after, session, settings::NodeArgs};

/// Longer than a search of the ring, and a try of the members that it lists.
const PATIENCE: Duration = Duration::from_secs(30);
/// A ban or a revocation cuts where we have heard to, and a newcomer may start a little behind.
const CATCH_UP: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct FloorArgs {
    /// The channel's file
    file: PathBuf,
    /// The spectator
    peer: PeerId,
    /// The owner's or a moderator's key
    #[arg(long, value_name = "KEYFILE")]
    by: PathBuf,
    #[command(flatten)]
    node: NodeArgs,
}

/// `errand` is told whether any other member is there.
fn visit<T>(
    invitation: &Invitation,
    signer: &Identity,
    node: NodeArgs,
    errand: impl FnOnce(&Channel, bool) -> Result<T>,
) -> Result<T> {
    let settings = node.load()?;
    // A moderator's own file may be older than its appointment, and then its ticket must do.
    let ticket = invitation.clone().for_bearer(
        signer,
        &generate_identity()?,
        Some(expiry_after(Duration::from_hours(1))?),
    );
    let spec = settings.with_portals(ticket.as_ref().unwrap_or(invitation).spec())?;
    let outcome = session::run(&settings, async |node| {
        let (channel, mut events) = node.join(spec)?;
        let mut status = Status::Seeking(Seeking::Contacting);
        let entering = async {
            while matches!(status, Status::Seeking(_)) {
                if let Event::Status(new) = events.recv().await.context("the node has stopped")? {
                    status = new;
                }
            }
            anyhow::Ok(())
        };
        tokio::time::timeout(PATIENCE, entering)
            .await
            .map_err(|_| anyhow!("could not get in: {status}"))??;
        if let Status::Excluded(why) = status {
            bail!(why);
        }
        tokio::time::sleep(CATCH_UP).await;
        errand(&channel, status.is_connected())
    });
    outcome?.context("stopped before anything was changed")
}

pub fn amend(
    file: &Path,
    owner: &Identity,
    (node, offline): (NodeArgs, bool),
    edit: impl FnOnce(&Charter) -> Terms,
) -> Result<()> {
    let invitation = files::read_invitation(file)?;
    let charter = invitation.charter().context("the channel has no owner")?;
    ensure!(
        charter.owner() == owner.peer_id(),
        "that key is not the channel's owner, {}",
        charter.owner()
    );
    visit(&invitation, owner, node, |channel, has_members| {
        ensure!(
            has_members || offline,
            "no member was found, and one may have a newer charter; name a --portal, or pass --offline"
        );
        let charter =
            channel.amend(owner, edit(&channel.charter().context("the node has stopped")?))?;
        let version = charter.version();
        output::status(match has_members {
            true => format!("version {version} of the charter is in the channel"),
            false => format!(
                "no member was found, so version {version} takes effect when one joins with this file"
            ),
        });
        let text = Invitation::new(&invitation.spec().charter(charter)).to_text();
        files::replace(file, &text).with_context(|| format!("cannot write {}", file.display()))
    })
}

/// With no messages, it takes the floor back.
pub fn give_floor(args: FloorArgs, messages: u64) -> Result<()> {
    let (invitation, signer) = (files::read_invitation(&args.file)?, files::read_key(&args.by)?);
    visit(&invitation, &signer, args.node, |channel, has_members| {
        ensure!(has_members, "nobody is in the channel");
        channel.grant_floor(&signer, args.peer, messages)?;
        output::status(format_args!("{:.8} may send {messages} more", args.peer));
        Ok(())
    })
}
