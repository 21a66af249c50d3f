//! How a scenario's channel is guarded, and how its cheats behave.

use relaygrid_core::{ChannelSpec, Identity, Invitation, PeerId, RateLimit, Rule, Terms};
use serde::{Deserialize, Serialize};

use super::bounded::Count;
use crate::{cheat::Cheat, spam::Spam};

/// A flooder in a scenario is there for what it does to tables and rules, so it need not fill the lines.
const SPAM_PER_SEC: u32 = 20;
const LARGE_SPAM_PER_SEC: u32 = 1;

/// This rule allows any message, so only times that go backwards break it.
const TIMED_RULE: Rule = Rule::new("timed", 1).timed_messages(2, |_| true);
/// The longest message that `TIMED_RULE` allows.
pub const MAX_TIMED_MESSAGE: usize = 30_710;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Guarding {
    /// Whether each member needs, and has, a ticket of its own.
    pub invited_only: bool,
    pub one_epoch_per_key: bool,
    pub timed_rule: bool,
    /// Messages and bytes a second. A burst holds the largest bundle, so a message may have any size.
    pub rate_limit: Option<(Count<1, 1_000_000_000>, Count<65_536, 1_000_000_000>)>,
}

/// The key that owns every guarded channel.
fn owner() -> Identity {
    Identity::from_secret([1; 32])
}

impl Guarding {
    pub fn apply(
        &self,
        mut spec: ChannelSpec,
        degree: usize,
        redundancy_lists: bool,
    ) -> ChannelSpec {
        if let Some((Count(messages), Count(bytes))) = self.rate_limit {
            spec = spec.rate_limit(RateLimit::per_second(messages as u32, bytes as u32));
        }
        if self.invited_only || self.one_epoch_per_key {
            let mut terms = Terms::default();
            terms.degree = degree;
            terms.redundancy_lists = redundancy_lists;
            terms.is_invited_only = self.invited_only;
            terms.has_one_epoch_per_key = self.one_epoch_per_key;
            spec = spec.owned(&owner(), terms).expect("the plan has been checked");
        }
        if self.timed_rule { spec.rule(TIMED_RULE) } else { spec }
    }

    /// `spec`, with a ticket for `peer` if it needs one.
    pub fn invite(&self, spec: &ChannelSpec, peer: PeerId) -> ChannelSpec {
        if !self.invited_only {
            return spec.clone();
        }
        Invitation::new(spec).for_peer(&owner(), peer, None).expect("the owner may invite").spec()
    }
}

/// The ways to cheat that leave honest members their messages, whoever their neighbours are.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Mischief {
    Fork,
    Alter,
    Replay,
    Ask,
    Accuse,
    Frame,
    Missign,
    Spam(Spam),
}

impl Mischief {
    pub fn cheat(self) -> Cheat {
        match self {
            Self::Fork => Cheat::Fork,
            Self::Missign => Cheat::Missign,
            Self::Alter => Cheat::Alter,
            Self::Replay => Cheat::Replay,
            Self::Ask => Cheat::Flood,
            Self::Accuse => Cheat::Accuse,
            Self::Frame => Cheat::Frame,
            Self::Spam(kind @ (Spam::LargeMessages | Spam::Directs | Spam::Responses)) => {
                Cheat::Spam(kind, LARGE_SPAM_PER_SEC)
            }
            Self::Spam(kind) => Cheat::Spam(kind, SPAM_PER_SEC),
        }
    }
}
