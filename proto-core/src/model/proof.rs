//! Evidence that anyone can check from its own bytes.

use alloc::{boxed::Box, vec::Vec};
use core::{fmt, str::FromStr};

use super::{
    error::ProofError,
    rule::{Numbered, Rule},
};
use crate::{
    base::{
        error::TextError,
        identity::PeerId,
        ids::{ChannelId, Epoch},
        limits::MAX_LATEST_SIZE,
    },
    wire::{
        bundle::{Content, Header, SignedHeader},
        evidence::{Bundle, Evidence, ProofData, Value},
        text,
    },
};

/// Signed messages that no honest origin signs. As text, it begins with `proof1:`, or with `proof2:` for
/// a fork in latest values.
///
/// A proof of a fork in messages holds none of them. One in latest values holds both values. One of a breach holds
/// the messages, and others sent with them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof(pub(crate) ProofData);

impl Proof {
    pub(crate) fn new(channel: ChannelId, unruled: ChannelId, evidence: Box<Evidence>) -> Self {
        Self(ProofData { channel, unruled, evidence })
    }

    /// Checks it, with no network. A breach needs the channel's rule. Until this has passed, the other
    /// methods say only what a proof that was read from text claims.
    pub fn check(&self, rule: Option<&Rule>) -> Result<(), ProofError> {
        let ProofData { channel, unruled, ref evidence } = self.0;
        let rule = rule.filter(|rule| rule.channel(unruled) == channel);
        if !evidence.is_signed(channel) {
            return Err(ProofError::Forged);
        }
        if rule.is_none() && !self.is_fork() {
            return Err(ProofError::OtherRule);
        }
        if !evidence.shows_guilt(channel, rule) {
            return Err(ProofError::Innocent);
        }
        Ok(())
    }

    /// Whether the offender told different members different things, or else broke the rule.
    pub fn is_fork(&self) -> bool {
        self.0.evidence.is_fork()
    }

    /// Where it happened.
    pub fn channel(&self) -> ChannelId {
        self.0.channel
    }

    /// Who did it.
    pub fn offender(&self) -> PeerId {
        self.0.evidence.origin().peer
    }

    /// The first message that it puts in doubt, unless it is about latest values.
    pub fn doubt_from(&self) -> Option<(Epoch, u64)> {
        Some((self.0.evidence.origin().epoch, self.0.evidence.doubt_from()?))
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = if matches!(*self.0.evidence, Evidence::LatestFork { .. }) { 2 } else { 1 };
        f.write_str(&text::encode_version("proof", version, &self.0))
    }
}

impl FromStr for Proof {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        text::decode_up_to("proof", 2, text).map(Self)
    }
}

/// Whether `later` comes straight after `earlier` in one history.
fn follows(channel: ChannelId, earlier: &Header, later: &Header) -> bool {
    later.index == earlier.index + 1
        && later.previous == earlier.hash(channel)
        && later.continues(Some(earlier))
}

/// Whether two headers of one epoch cannot be of one history.
fn contradict(channel: ChannelId, earlier: &Header, later: &Header) -> bool {
    match later.index.checked_sub(earlier.index) {
        None => false,
        Some(0) => earlier != later,
        Some(1) => !follows(channel, earlier, later),
        // The bundles between them are not shown, so only a message that both claim convicts.
        Some(_) => later.first <= earlier.completed(),
    }
}

/// Whether `bundles` are in a row, and a message of the last breaks the rule.
fn break_rule(channel: ChannelId, bundles: &[Bundle], rule: &Rule) -> bool {
    let Some((last, earlier)) = bundles.split_last() else { return false };
    let are_in_a_row = bundles
        .windows(2)
        .all(|pair| follows(channel, &pair[0].header.header, &pair[1].header.header));
    let are_whole =
        bundles.iter().all(|bundle| matches!(bundle.header.header.content, Content::Whole { .. }));
    if !are_in_a_row || !are_whole {
        return false;
    }
    let earlier_bodies: Vec<_> = earlier.iter().map(|bundle| &bundle.body[..]).collect();
    rule.is_broken_by(bundles[0].header.header.first, &earlier_bodies, &last.body)
}

impl Value {
    pub(crate) fn numbered(&self) -> Numbered<'_> {
        Numbered { seq: self.header.seq, bytes: &self.payload }
    }
}

impl Evidence {
    pub(crate) fn is_fork(&self) -> bool {
        matches!(self, Self::Fork { .. } | Self::LatestFork { .. })
    }

    pub(crate) fn doubt_from(&self) -> Option<u64> {
        match self {
            Self::Fork { earlier, later } => Some(earlier.header.first.min(later.header.first)),
            _ => self.headers().last().map(|signed| signed.header.first),
        }
    }

    /// Whether the accused has signed every part of it.
    pub(crate) fn is_signed(&self, channel: ChannelId) -> bool {
        let origin = self.origin();
        let is_signed_header = |SignedHeader { header, signature }: &SignedHeader| {
            header.origin == origin
                && header.is_sound()
                && origin.peer.has_signed(&header.hash(channel), signature)
        };
        let is_signed_value = |Value { header, signature, payload }: &Value| {
            header.origin == origin
                && payload.len() <= MAX_LATEST_SIZE
                && origin.peer.has_signed(&header.hash(channel, payload), signature)
        };
        match self {
            Self::Fork { earlier, later } => is_signed_header(earlier) && is_signed_header(later),
            Self::Breach { bundles } => {
                (1..=super::rule::MAX_SPAN).contains(&bundles.len())
                    && bundles.iter().all(|Bundle { header, body }| {
                        header.header.describes(body) && is_signed_header(header)
                    })
            }
            Self::LatestBreach { earlier, value } => {
                earlier.iter().chain([value]).all(is_signed_value)
            }
            Self::LatestFork { one, other } => is_signed_value(one) && is_signed_value(other),
        }
    }

    /// Whether it convicts, given that it is signed.
    pub(crate) fn shows_guilt(&self, channel: ChannelId, rule: Option<&Rule>) -> bool {
        match (self, rule) {
            (Self::Fork { earlier, later }, _) => {
                contradict(channel, &earlier.header, &later.header)
            }
            (Self::LatestFork { one, other }, _) => {
                one.header == other.header && one.payload != other.payload
            }
            (Self::Breach { bundles }, Some(rule)) => break_rule(channel, bundles, rule),
            (Self::LatestBreach { earlier, value }, Some(rule)) => {
                let earlier = earlier.as_ref().map(Value::numbered);
                let value = value.numbered();
                let is_in_order = earlier.is_none_or(|earlier| earlier.seq < value.seq);
                is_in_order && !rule.allows_latest(value, earlier)
            }
            (Self::Breach { .. } | Self::LatestBreach { .. }, None) => false,
        }
    }
}
