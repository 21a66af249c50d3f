//! The application's rule, by which signed messages convict their origin.

use alloc::vec::Vec;

use crate::{
    ChannelId, MAX_MESSAGE_SIZE,
    identity::{hash, shorten},
    wire::{
        codec::{Reader, Writer},
        directory::RuleSeal,
    },
};

pub(crate) const MAX_SPAN: usize = 8;
/// What the bodies in a proof may add up to, so that it fits one message on a link.
const EVIDENCE: usize = 60 << 10;

/// Is given one origin's messages in a row, oldest first, and says whether the last is allowed.
pub type MessageTest = fn(run: &[&[u8]]) -> bool;
/// Is given a latest value, and perhaps an earlier one with how many values before it that was.
pub type LatestTest = fn(value: &[u8], earlier: Option<(&[u8], u64)>) -> bool;

/// What an origin may say. Every member checks it before relaying, and a breach is a [`Proof`](crate::Proof).
///
/// The tests must give the same answer on every machine, from their arguments alone, and must not
/// panic on any bytes. Change the version whenever an answer changes: the name and version are part of
/// the channel's id, so members with different rules never meet.
///
/// ```
/// use relaygrid_core::{ChannelSpec, Rule};
///
/// // A move is one byte, and at most three squares from the last.
/// const MOVES: Rule = Rule::new("moves", 1).messages(2, |run| match run {
///     [[_]] => true,
///     [[from], [to]] => from.abs_diff(*to) <= 3,
///     _ => false,
/// });
/// let spec = ChannelSpec::new("my-game", "match-1").rule(MOVES);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub(crate) name: &'static str,
    pub(crate) version: u32,
    pub(crate) span: usize,
    messages: Option<MessageTest>,
    latest: Option<LatestTest>,
}

impl RuleSeal {
    pub(crate) fn channel(&self, inner: ChannelId) -> ChannelId {
        let mut fields = Vec::new();
        fields.put(&inner).put(&self.version).put(&self.shape);
        ChannelId(shorten(&hash("relaygrid 1 ruled channel", &[&fields, self.name.as_bytes()])))
    }
}

impl Rule {
    /// A rule that allows everything.
    pub const fn new(name: &'static str, version: u32) -> Self {
        Self { name, version, span: 1, messages: None, latest: None }
    }

    /// Tests each message with those before it: `span` in all, from 1 to 8, or fewer only at the start
    /// of an epoch. A message may then have up to 60 KiB divided by `span`, less 4 bytes.
    pub const fn messages(self, span: usize, test: MessageTest) -> Self {
        Self { span, messages: Some(test), ..self }
    }

    /// Tests each latest value. Values are skipped on their way, so an honest origin must pass with
    /// none before it and with any: allow for the distance, as in `step <= speed * apart`.
    pub const fn latest(self, test: LatestTest) -> Self {
        Self { latest: Some(test), ..self }
    }

    pub(crate) fn seal(&self) -> RuleSeal {
        let shape = [self.span as u8, self.messages.is_some().into(), self.latest.is_some().into()];
        RuleSeal { name: self.name.into(), version: self.version, shape }
    }

    pub(crate) fn channel(&self, inner: ChannelId) -> ChannelId {
        self.seal().channel(inner)
    }

    pub(crate) fn tests_values(&self) -> bool {
        self.latest.is_some()
    }

    /// How many earlier messages are shown with each.
    pub(crate) fn look_back(&self) -> u64 {
        self.messages.map_or(0, |_| self.span.saturating_sub(1) as u64)
    }

    /// The largest body, if messages are tested.
    pub(crate) fn max_body(&self) -> Option<usize> {
        self.messages.map(|_| EVIDENCE / self.span.max(1))
    }

    pub(crate) fn max_message(&self) -> usize {
        self.max_body().map_or(MAX_MESSAGE_SIZE, |body| body - 4)
    }

    pub(crate) fn allows(&self, run: &[&[u8]]) -> bool {
        self.messages.is_none_or(|test| test(run))
    }

    pub(crate) fn allows_latest(&self, value: &[u8], earlier: Option<(&[u8], u64)>) -> bool {
        self.latest
            .is_none_or(|test| test(value, None) && earlier.is_none_or(|it| test(value, Some(it))))
    }

    /// Whether a message in `body` breaks the rule. `earlier` are the bodies before it, oldest first,
    /// and `first` is the number of the first message of all.
    pub(crate) fn is_broken_by(&self, first: u64, earlier: &[&[u8]], body: &[u8]) -> bool {
        fn messages(body: &[u8]) -> impl Iterator<Item = &[u8]> {
            let mut reader = Reader(body);
            core::iter::from_fn(move || reader.sized().ok())
        }
        let mut all: Vec<_> = earlier.iter().flat_map(|body| messages(body)).collect();
        let old = all.len();
        all.extend(messages(body));
        // A short run is taken for the start of the epoch, so it is shown only there.
        let ends = (old + 1..=all.len()).filter(|&end| end >= self.span || first == 1);
        !ends.into_iter().all(|end| self.allows(&all[end.saturating_sub(self.span)..end]))
    }
}
