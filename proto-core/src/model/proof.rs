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
        match rule {
            _ if !evidence.is_signed(channel) => Err(ProofError::Forged),
            None if !self.is_fork() => Err(ProofError::OtherRule),
            _ if !evidence.shows_guilt(channel, rule) => Err(ProofError::Innocent),
            _ => Ok(()),
        }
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

    pub(crate) fn is_signed(&self, channel: ChannelId) -> bool {
        let origin = self.origin();
        let is_its = |SignedHeader { header, signature }: &SignedHeader| {
            header.origin == origin
                && header.is_sound()
                && origin.peer.has_signed(&header.hash(channel), signature)
        };
        let is_its_value = |Value { header, signature, payload }: &Value| {
            header.origin == origin
                && payload.len() <= MAX_LATEST_SIZE
                && origin.peer.has_signed(&header.hash(channel, payload), signature)
        };
        match self {
            Self::Fork { earlier, later } => is_its(earlier) && is_its(later),
            Self::Breach { bundles } => {
                (1..=super::rule::MAX_SPAN).contains(&bundles.len())
                    && bundles.iter().all(|Bundle { header, body }| {
                        header.header.describes(body) && is_its(header)
                    })
            }
            Self::LatestBreach { earlier, value } => {
                earlier.iter().chain([value]).all(is_its_value)
            }
            Self::LatestFork { one, other } => is_its_value(one) && is_its_value(other),
        }
    }

    /// Whether it convicts, given that it is signed.
    pub(crate) fn shows_guilt(&self, channel: ChannelId, rule: Option<&Rule>) -> bool {
        match (self, rule) {
            (
                Self::Fork {
                    earlier: SignedHeader { header: a, .. },
                    later: SignedHeader { header: b, .. },
                },
                _,
            ) => match b.index.checked_sub(a.index) {
                None => false,
                Some(0) => a != b,
                Some(1) => !follows(channel, a, b),
                Some(_) => b.first <= a.completed(),
            },
            (Self::Breach { bundles }, Some(rule)) => {
                let headers = self.headers();
                let is_run = headers
                    .windows(2)
                    .all(|it| follows(channel, &it[0].header, &it[1].header))
                    && headers.iter().all(|it| matches!(it.header.content, Content::Whole { .. }));
                let bodies: Vec<_> = bundles.iter().map(|bundle| &bundle.body[..]).collect();
                let last = bodies.split_last().filter(|_| is_run);
                last.is_some_and(|(last, earlier)| {
                    rule.is_broken_by(headers[0].header.first, earlier, last)
                })
            }
            (Self::LatestBreach { earlier, value }, Some(rule)) => {
                let (earlier, value) = (earlier.as_ref().map(Value::numbered), value.numbered());
                earlier.is_none_or(|earlier| earlier.seq < value.seq)
                    && !rule.allows_latest(value, earlier)
            }
            (Self::LatestFork { one, other }, _) => {
                one.header == other.header && one.payload != other.payload
            }
            (_, None) => false,
        }
    }
}
