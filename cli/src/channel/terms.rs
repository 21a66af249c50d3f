//! A charter's terms, as flags and as JSON.

use std::collections::BTreeSet;

use relaygrid_tokio::{Charter, Contact, PeerId, Terms};
use serde_json::{Value, json};

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Terms")]
pub struct TermArgs {
    /// How many neighbours each member keeps
    #[arg(long, value_name = "M", value_parser = clap::value_parser!(u8).range(3..=32))]
    degree: Option<u8>,
    /// Whether every message floods every link
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    flood: Option<bool>,
    /// Whether only named and invited peers may join
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    invited_only: Option<bool>,
    /// Whether those that are not named only watch
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    spectators: Option<bool>,
    /// How many named or invited members' alerts evict a peer. 0 means that none do
    #[arg(long, value_name = "N")]
    quorum: Option<u8>,
    /// The directory that members report to and obey
    #[arg(long, value_name = "PEER@HOST:PORT", value_parser = crate::directory::client::parse_contact)]
    directory: Option<Contact>,
    /// Name no directory
    #[arg(long, conflicts_with = "directory")]
    no_directory: bool,
    /// Name a peer that may always join and publish. Repeatable, as are the next four
    #[arg(long, value_name = "PEER")]
    participant: Vec<PeerId>,
    /// Name one that may also invite, and give the floor
    #[arg(long, value_name = "PEER")]
    moderator: Vec<PeerId>,
    /// Name one no longer
    #[arg(long, value_name = "PEER")]
    demote: Vec<PeerId>,
    /// Keep a peer or a ticket out
    #[arg(long, value_name = "PEER")]
    ban: Vec<PeerId>,
    /// Lift a ban
    #[arg(long, value_name = "PEER")]
    unban: Vec<PeerId>,
}

impl TermArgs {
    pub fn apply(&self, mut terms: Terms) -> Terms {
        terms.degree = self.degree.map_or(terms.degree, usize::from);
        terms.redundancy_lists = self.flood.map_or(terms.redundancy_lists, |flood| !flood);
        terms.is_invited_only = self.invited_only.unwrap_or(terms.is_invited_only);
        terms.has_spectators = self.spectators.unwrap_or(terms.has_spectators);
        terms.quorum = self.quorum.unwrap_or(terms.quorum);
        terms.directory = self.directory.or(terms.directory).filter(|_| !self.no_directory);
        for (set, added, removed) in [
            (&mut terms.participants, &self.participant, &self.demote),
            (&mut terms.moderators, &self.moderator, &self.demote),
            (&mut terms.bans, &self.ban, &self.unban),
        ] {
            set.retain(|peer| !removed.contains(peer));
            set.extend(added);
        }
        terms
    }
}

pub fn to_json(charter: &Charter) -> Value {
    let (terms, ids) = (charter.terms(), |peers: &BTreeSet<PeerId>| {
        Value::from_iter(peers.iter().map(PeerId::to_string))
    });
    json!({
        "version": charter.version(),
        "owner": charter.owner().to_string(),
        "degree": terms.degree,
        "flood": !terms.redundancy_lists,
        "invited_only": terms.is_invited_only,
        "spectators": terms.has_spectators,
        "quorum": terms.quorum,
        "closed": terms.is_closed,
        "directory": terms.directory.map(|it| it.to_string()),
        "participants": ids(&terms.participants),
        "moderators": ids(&terms.moderators),
        "bans": ids(&terms.bans),
    })
}
