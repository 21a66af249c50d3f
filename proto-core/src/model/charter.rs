//! An owner's signed rules for a channel.

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, str::FromStr};

use super::{
    channel_rules::{BroadcastRules, check_degree},
    error::GuardError,
    later_terms,
    terms::Terms,
};
use crate::{
    base::{
        error::{RangeError, TextError},
        identity::{Identity, PeerId},
        ids::ChannelId,
    },
    wire::{
        codec::wire_struct,
        guard::{Articles, Cut, MAX_NAMED, Signed},
        text,
    },
};

wire_struct! {
    CharterData {
        /// The id that the channel would have without a rule.
        channel: ChannelId,
        articles: Signed<Articles>,
    }
}

/// One version of a channel's [`Terms`], signed by its owner. Clones are cheap. As text, it begins with
/// `charter1:`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charter(pub(crate) Arc<CharterData>);

impl Articles {
    fn check(&self) -> Result<(), RangeError> {
        check_degree(self.degree.into())?;
        self.rules().check()?;
        let named = self.participants.len() + self.moderators.len() + self.bans.len();
        RangeError::check("the number of peers in a charter", named, 0, MAX_NAMED as u64)
    }

    pub(crate) fn is_banned(&self, peer: PeerId) -> bool {
        peer != self.owner && self.bans.contains(&peer)
    }

    /// Those whom `old` did not ban yet.
    pub(crate) fn banned_since(&self, old: Option<&Signed<Self>>) -> Vec<PeerId> {
        let is_new = |peer| self.is_banned(peer) && !old.is_some_and(|old| old.is_banned(peer));
        self.bans.iter().copied().filter(|&peer| is_new(peer)).collect()
    }

    pub(crate) fn is_moderator(&self, peer: PeerId) -> bool {
        peer == self.owner || (self.moderators.contains(&peer) && !self.is_banned(peer))
    }

    pub(crate) fn names(&self, peer: PeerId) -> bool {
        self.is_moderator(peer) || (self.participants.contains(&peer) && !self.is_banned(peer))
    }

    pub(crate) fn may_publish(&self, peer: PeerId) -> bool {
        self.names(peer) || !(self.has_spectators || self.is_banned(peer))
    }

    pub(crate) fn rules(&self) -> BroadcastRules {
        BroadcastRules {
            redundancy_lists: self.redundancy_lists,
            latest_hop_limit: self.latest_hop_limit,
        }
    }
}

/// Orders charters, with the one to keep last. Should the owner sign two of one version, all members
/// keep the same one: the stricter.
pub fn precedence(charter: &Signed<Articles>) -> impl Ord + use<> {
    (
        charter.version,
        charter.is_closed,
        charter.is_invited_only,
        charter.has_spectators,
        charter.bans.len(),
        charter.signature,
    )
}

impl Charter {
    /// `cuts` is given the new articles.
    pub(crate) fn sign(
        channel: ChannelId,
        owner: &Identity,
        version: u64,
        terms: Terms,
        cuts: impl FnOnce(&Articles) -> Vec<Cut>,
    ) -> Result<Self, GuardError> {
        if let Some(rate_limit) = terms.rate_limit {
            rate_limit.check()?;
        }
        let later_terms = later_terms::entries(&terms);
        let Terms {
            degree,
            redundancy_lists,
            latest_hop_limit,
            is_invited_only,
            has_spectators,
            participants,
            moderators,
            bans,
            quorum,
            is_closed,
            directory,
            ..
        } = terms;
        check_degree(degree)?;
        if bans.contains(&owner.peer_id()) {
            return Err(GuardError::OwnerBanned);
        }
        let mut articles = Articles {
            owner: owner.peer_id(),
            version,
            degree: degree as u8,
            redundancy_lists,
            latest_hop_limit,
            is_invited_only,
            has_spectators,
            quorum,
            is_closed,
            participants,
            moderators,
            bans,
            directory,
            cuts: later_terms,
        };
        articles.check()?;
        articles.cuts.extend(cuts(&articles));
        Ok(Self(Arc::new(CharterData { channel, articles: Signed::new(channel, articles, owner) })))
    }

    /// The charter with these articles, if they are within the limits and their owner has signed them.
    pub(crate) fn verified(channel: ChannelId, articles: Signed<Articles>) -> Option<Self> {
        if articles.check().is_err() || !articles.is_valid(channel) {
            return None;
        }
        Some(Self(Arc::new(CharterData { channel, articles })))
    }

    /// What it is signed for: the id that its channel would have without a rule.
    pub(crate) fn id(&self) -> ChannelId {
        self.0.channel
    }

    pub(crate) fn articles(&self) -> &Signed<Articles> {
        &self.0.articles
    }

    /// Who signed it.
    pub fn owner(&self) -> PeerId {
        self.articles().owner
    }

    /// From 1. Members keep the highest that they have seen.
    pub fn version(&self) -> u64 {
        self.articles().version
    }

    /// Whether `peer` may publish without being given the floor.
    pub fn may_publish(&self, peer: PeerId) -> bool {
        self.articles().may_publish(peer)
    }

    /// What it says.
    pub fn terms(&self) -> Terms {
        let Articles {
            degree,
            redundancy_lists,
            latest_hop_limit,
            is_invited_only,
            has_spectators,
            quorum,
            is_closed,
            participants,
            moderators,
            bans,
            directory,
            ..
        } = self.articles().content.clone();
        Terms {
            degree: degree.into(),
            redundancy_lists,
            latest_hop_limit,
            is_invited_only,
            has_spectators,
            participants,
            moderators,
            bans,
            quorum,
            is_closed,
            directory,
            rate_limit: self.articles().rate_limit(),
            has_one_epoch_per_key: self.articles().has_one_epoch_per_key(),
            has_roles_in_sub_channels: self.articles().has_roles_in_sub_channels(),
            admits_first_release: !self.articles().shuts_out_first_release(),
        }
    }
}

impl fmt::Display for Charter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::encode("charter", &*self.0))
    }
}

impl FromStr for Charter {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let CharterData { channel, articles } = text::decode("charter", text)?;
        Self::verified(channel, articles).ok_or(TextError::Damaged("charter"))
    }
}
