//! Naming a directory, and looking things up in it before a command's own node starts.

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::{
    ChannelId, Contact, Invitation, Node,
    apps::{feeds::Feed, listings::Listed},
    directory::{Answer, Entry, Request},
};

use super::{parse::parse_contact, session::Session, settings::Settings, usage::wrong_call};

#[derive(clap::Args)]
pub struct DirectoryArg {
    /// The directory to find members through, to report to, and to obey, as its portal prints it
    #[arg(long, value_name = "PEER@HOST:PORT", value_parser = parse_contact)]
    directory: Option<Contact>,
}

impl DirectoryArg {
    pub fn get(&self, settings: &Settings) -> Option<Contact> {
        self.directory.or(settings.directory)
    }

    pub fn required(&self, settings: &Settings) -> Contact {
        self.get(settings)
            .unwrap_or_else(|| wrong_call("name the directory, with --directory PEER@HOST:PORT"))
    }
}

/// The id in `id:` and 32 digits.
pub fn parse_id(name: &str) -> Option<ChannelId> {
    // A slip would otherwise found a channel with that text for a name.
    let digits = name.trim().strip_prefix("id:").filter(|digits| digits.len() > 16)?;
    Some(digits.parse().unwrap_or_else(|error| wrong_call(error)))
}

pub fn ask(node: &Node, directory: Contact, request: Request) -> Result<Answer> {
    node.ask_directory_blocking(directory, request)
        .with_context(|| format!("cannot use the directory at {}", directory.addr()))
}

/// Runs a node with the command's key for as long as `work` takes.
pub fn visit<T>(settings: &Settings, work: impl FnOnce(&Node) -> Result<T>) -> Result<T> {
    let session = Session::start(settings, settings.setup_on_any_port())?;
    let outcome = work(&session.node);
    session.close()?;
    outcome
}

pub fn entry(node: &Node, directory: Contact, id: ChannelId) -> Result<Entry> {
    let Answer::Entry(entry) = ask(node, directory, Request::join(id))? else { bail!(OTHER_KIND) };
    Ok(*entry)
}

/// The feed that a channel belongs to.
pub fn feed(node: &Node, directory: Contact, id: ChannelId) -> Result<Feed> {
    let one = entry(node, directory, id)?.summary;
    let Answer::Channels(all) = ask(node, directory, Request::channels(one.world))? else {
        bail!(OTHER_KIND)
    };
    let own: Vec<_> = all.iter().filter(|summary| summary.owner == one.owner).collect();
    let Answer::Postings(postings) = ask(node, directory, Request::postings(id))? else {
        bail!(OTHER_KIND)
    };
    let listed = postings.iter().find(|posting| posting.name == "feed").and_then(Listed::read);
    ensure!(
        matches!(listed, Some(Listed::Feed(channels)) if channels <= own.len()),
        "the directory does not list a whole feed there; use the feed's file, or run `feed monitor`"
    );
    let invitations =
        own.iter().map(|summary| Ok(Invitation::new(&entry(node, directory, summary.id)?.spec)));
    Feed::from_invitations(invitations.collect::<Result<Vec<_>>>()?)
        .context("that channel is not part of a feed")
}

pub const OTHER_KIND: &str = "the directory answered another question";
