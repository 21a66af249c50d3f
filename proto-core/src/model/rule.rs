//! The application's rule, by which signed messages convict their origin.

use alloc::{string::String, vec::Vec};
use core::time::Duration;

use crate::{
    base::{
        error::RangeError,
        hash::{hash, shorten},
        ids::ChannelId,
        limits::MAX_MESSAGE_SIZE,
    },
    wire::{
        bundle::messages_in,
        codec::{Writer, wire_struct},
        directory::RuleId,
        stamp::{STAMP_LEN, unstamp},
    },
};

pub(crate) const MAX_SPAN: usize = 8;
/// What the bodies in a proof may add up to, so that it fits one message on a link.
const MAX_EVIDENCE_BYTES: usize = 60 << 10;
/// Clocks that are set over the network are rarely further apart.
const DRIFT: Duration = Duration::from_secs(2);

/// Is given one origin's messages in a row, oldest first, and says whether the last is allowed.
pub type MessageTest = fn(run: &[&[u8]]) -> bool;
/// Is given a latest value, and perhaps an earlier one with how many values before it that was.
pub type LatestTest = fn(value: &[u8], earlier: Option<(&[u8], u64)>) -> bool;

/// As [`MessageTest`], with each message's time and number.
pub type TimedMessageTest = fn(run: &[Timed<'_>]) -> bool;
/// Is given a latest value, and perhaps an earlier one of the same epoch.
pub type TimedLatestTest = fn(value: Timed<'_>, earlier: Option<Timed<'_>>) -> bool;

/// A message or a latest value, as a rule that sees time is shown it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timed<'a> {
    /// What was published.
    pub payload: &'a [u8],
    /// When, from the Unix epoch and to the millisecond, as its origin signed. It is never before that of
    /// an earlier one.
    pub time: Duration,
    /// Its number in its epoch, from 1.
    pub seq: u64,
}

impl<'a> Timed<'a> {
    /// For testing a rule.
    pub fn new(payload: &'a [u8], time: Duration, seq: u64) -> Self {
        Self { payload, time, seq }
    }

    /// Whether it is the first of a new epoch, as when its origin has just joined or restarted.
    pub fn starts_epoch(&self) -> bool {
        self.seq == 1
    }

    fn read(Numbered { seq, bytes }: Numbered<'a>) -> Option<Self> {
        unstamp(bytes).map(|(time, payload)| Self { payload, time, seq })
    }
}

/// A message or a value as it was signed.
#[derive(Clone, Copy)]
pub struct Numbered<'a> {
    pub seq: u64,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
enum Test<P, T> {
    Absent,
    Plain(P),
    Timed(T),
}

impl<P, T> Test<P, T> {
    /// What the channel's id takes from it.
    fn shape(&self) -> u8 {
        match self {
            Self::Absent => 0,
            Self::Plain(_) => 1,
            Self::Timed(_) => 2,
        }
    }
}

/// What an origin may say. Every member checks it before passing it on, and a breach is a [`Proof`](crate::Proof).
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
    span: usize,
    messages: Test<MessageTest, TimedMessageTest>,
    latest: Test<LatestTest, TimedLatestTest>,
    pub(crate) drift: Duration,
}

impl RuleId {
    pub(crate) fn channel(&self, inner: ChannelId) -> ChannelId {
        let mut fields = Vec::new();
        fields.put(&inner).put(&self.version).put(&self.shape);
        ChannelId(shorten(&hash("relaygrid 1 ruled channel", &[&fields, self.name.as_bytes()])))
    }
}

impl Rule {
    /// A rule that allows everything.
    pub const fn new(name: &'static str, version: u32) -> Self {
        Self { name, version, span: 1, messages: Test::Absent, latest: Test::Absent, drift: DRIFT }
    }

    /// Tests each message with those before it: `span` in all, from 1 to 8, or fewer only at the start
    /// of an epoch. A message may then have up to 60 KiB divided by `span`, less 4 bytes.
    pub const fn messages(self, span: usize, test: MessageTest) -> Self {
        Self { span, messages: Test::Plain(test), ..self }
    }

    /// Tests each latest value. Values are skipped on their way, so an honest origin must pass with
    /// none before it and with any: allow for the distance, as in `step <= speed * apart`.
    pub const fn latest(self, test: LatestTest) -> Self {
        Self { latest: Test::Plain(test), ..self }
    }

    /// As [`messages`](Self::messages), with the time at which each was published, and a `span` from 2 to 8.
    /// The time takes 6 bytes of a message's room.
    pub const fn timed_messages(self, span: usize, test: TimedMessageTest) -> Self {
        Self { span, messages: Test::Timed(test), ..self }
    }

    /// As [`latest`](Self::latest), with the time at which each was published, which takes 6 bytes of its room.
    ///
    /// ```
    /// use relaygrid_core::Rule;
    ///
    /// // A position is one byte, and changes by at most ten a second.
    /// const SPEED: Rule = Rule::new("speed", 1).timed_latest(|value, earlier| {
    ///     let earlier = earlier.unwrap_or(value);
    ///     let ([to], [from]) = (value.payload, earlier.payload) else { return false };
    ///     100 * u128::from(to.abs_diff(*from)) <= (value.time - earlier.time).as_millis()
    /// });
    /// ```
    pub const fn timed_latest(self, test: TimedLatestTest) -> Self {
        Self { latest: Test::Timed(test), ..self }
    }

    /// How far a signed time may be ahead of this member's clock (2 s). A message that is further ahead waits
    /// until it no longer is. Such a value is dropped, as is one that is this much and a second behind.
    /// Either is reported as [`ClockApart`](crate::Event::ClockApart).
    pub const fn drift(self, drift: Duration) -> Self {
        Self { drift, ..self }
    }

    pub(crate) fn check(&self) -> Result<(), RangeError> {
        // Two in a row show whether time has gone backwards.
        let least = if self.times_messages() { 2 } else { 1 };
        RangeError::check("the rule's span", self.span, least, MAX_SPAN as u64)
    }

    pub(crate) fn id(&self) -> RuleId {
        let shape = [self.span as u8, self.messages.shape(), self.latest.shape()];
        RuleId { name: self.name.into(), version: self.version, shape }
    }

    pub(crate) fn channel(&self, inner: ChannelId) -> ChannelId {
        self.id().channel(inner)
    }

    fn tests_messages(&self) -> bool {
        !matches!(self.messages, Test::Absent)
    }

    pub(crate) fn tests_values(&self) -> bool {
        !matches!(self.latest, Test::Absent)
    }

    pub(crate) fn times_messages(&self) -> bool {
        matches!(self.messages, Test::Timed(_))
    }

    pub(crate) fn times_values(&self) -> bool {
        matches!(self.latest, Test::Timed(_))
    }

    /// How many earlier messages are shown with each.
    pub(crate) fn look_back(&self) -> usize {
        if self.tests_messages() { self.span.saturating_sub(1) } else { 0 }
    }

    /// The largest body, if messages are tested.
    pub(crate) fn max_body(&self) -> Option<usize> {
        self.tests_messages().then(|| MAX_EVIDENCE_BYTES / self.span.max(1))
    }

    /// The largest message, with its time if it has one.
    pub(crate) fn max_message(&self) -> usize {
        self.max_body().map_or(MAX_MESSAGE_SIZE, |body| body - 4)
    }

    /// `first` is the number of the first in the run.
    pub(crate) fn allows(&self, first: u64, run: &[&[u8]]) -> bool {
        match self.messages {
            Test::Absent => true,
            Test::Plain(test) => test(run),
            Test::Timed(test) => {
                let read = |(seq, &bytes)| Timed::read(Numbered { seq, bytes });
                let run: Option<Vec<_>> = (first..).zip(run).map(read).collect();
                run.is_some_and(|run| run.is_sorted_by_key(|message| message.time) && test(&run))
            }
        }
    }

    pub(crate) fn allows_latest(&self, value: Numbered<'_>, earlier: Option<Numbered<'_>>) -> bool {
        match self.latest {
            Test::Absent => true,
            Test::Plain(test) => {
                let earlier = earlier.map(|earlier| (earlier.bytes, value.seq - earlier.seq));
                test(value.bytes, None) && (earlier.is_none() || test(value.bytes, earlier))
            }
            Test::Timed(test) => {
                let Some(value) = Timed::read(value) else { return false };
                let follows =
                    |earlier: Timed<'_>| earlier.time <= value.time && test(value, Some(earlier));
                test(value, None)
                    && earlier.is_none_or(|earlier| Timed::read(earlier).is_some_and(follows))
            }
        }
    }

    /// Whether a message in `body` breaks the rule. `earlier` are the bodies before it, oldest first,
    /// and `first` is the number of the first message of all.
    pub(crate) fn is_broken_by(&self, first: u64, earlier: &[&[u8]], body: &[u8]) -> bool {
        let mut all: Vec<_> = earlier.iter().flat_map(|body| messages_in(body)).collect();
        let old = all.len();
        all.extend(messages_in(body));
        if self.times_messages() && all.iter().any(|message| message.len() < STAMP_LEN) {
            return true;
        }
        for end in old + 1..=all.len() {
            // A short run is taken for the start of the epoch, so it is shown only there.
            if end < self.span && first != 1 {
                continue;
            }
            let start = end.saturating_sub(self.span);
            if !self.allows(first + start as u64, &all[start..end]) {
                return true;
            }
        }
        false
    }
}

wire_struct! {

    RuleName {
        name: String,
        version: u32,
    }
}
