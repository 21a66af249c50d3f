//! A charter's terms, as flags and as JSON.

use relaygrid_tokio::{Contact, PeerId, RateLimit, Terms};

use crate::support::parse::{parse_contact, parse_rate_limit};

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
    /// Whether spectators only watch in the sub-channels too
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    sub_channel_roles: Option<bool>,
    /// Whether only the newest run of each key is heard. It shuts out the first release
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    one_epoch: Option<bool>,
    /// Whether programs of the first release are let in. A cheat that poses as one can have uninvited keys heard
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    first_release: Option<bool>,
    /// How many messages and bytes each key may publish a second, and for how many seconds at once (1)
    #[arg(long, value_name = "MESSAGES,BYTES[,SECS]", value_parser = parse_rate_limit)]
    rate_limit: Option<RateLimit>,
    /// Set no rate limit
    #[arg(long, conflicts_with = "rate_limit")]
    no_rate_limit: bool,
    /// How many named or invited members' alerts evict a peer. 0 means that none do
    #[arg(long, value_name = "N")]
    quorum: Option<u8>,
    /// The directory that members report to and obey
    #[arg(long, value_name = "PEER@HOST:PORT", value_parser = parse_contact)]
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
        terms.has_roles_in_sub_channels =
            self.sub_channel_roles.unwrap_or(terms.has_roles_in_sub_channels);
        terms.has_one_epoch_per_key = self.one_epoch.unwrap_or(terms.has_one_epoch_per_key);
        terms.admits_first_release = self.first_release.unwrap_or(terms.admits_first_release);
        terms.rate_limit = self.rate_limit.or(terms.rate_limit).filter(|_| !self.no_rate_limit);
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
