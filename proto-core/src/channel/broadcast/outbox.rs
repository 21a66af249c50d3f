//! What the application has published and the member has yet to sign.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use super::{
    log::{Log, VerifiedHeader},
    rate_meter::{Amount, Bucket},
};
use crate::{
    base::{
        arena::Arena,
        identity::Identity,
        ids::ChannelId,
        limits::{MAX_LATEST_SIZE, MAX_MESSAGE_SIZE},
        time::{Instant, earliest},
    },
    model::{
        error::PublishError,
        rate_limit::RateLimit,
        rule::{Numbered, Rule},
    },
    wire::{
        bundle::{Content, Header, MAX_BODY, Origin, SignedHeader, body_hash},
        codec::{Writer, varint_len},
        stamp::{STAMP_LEN, stamp},
    },
};

/// With this much waiting, `publish` is refused.
const CAPACITY: usize = 1 << 20;
/// What a message is charged beyond its payload, so that empty ones are bounded too.
const MESSAGE_COST: usize = 32;

/// Messages and a latest value that have passed the size limit and the rule, and wait to be signed.
#[derive(Default)]
pub struct Outbox {
    messages: VecDeque<Bytes>,
    cost: usize,
    /// How many messages have ever been taken in.
    pub published: u64,
    /// The value that waits to be signed.
    pub latest: Option<Bytes>,
    /// The number of the last value that was published.
    pub latest_seq: u64,
    rule: Option<Rule>,
    /// What the rule is shown beside the next message.
    recent: VecDeque<Bytes>,
    /// What the rule is shown beside the next value.
    last_value: Option<Bytes>,
    /// The newest time that we have put on a payload.
    last_time: Duration,
    arena: Arena,
    pub rate_limit: Option<RateLimit>,
    message_pace: Pace,
    value_pace: Pace,
}

/// A bundle of our own that is ready for the log.
pub struct SignedBundle {
    pub header: VerifiedHeader,
    pub body: Bytes,
}

/// What has been signed of messages, or of values, under a rate limit.
#[derive(Default)]
struct Pace {
    bucket: Bucket,
    /// When there will be room for what is waiting.
    resume_at: Option<Instant>,
}

impl Pace {
    /// Returns whether `amount` must wait.
    fn defer(&mut self, now: Instant, amount: Amount, limit: Option<RateLimit>) -> bool {
        let room_at = limit.map(|limit| self.bucket.room_at(now, amount, limit));
        self.resume_at = room_at.filter(|&at| now < at);
        self.resume_at.is_some()
    }

    fn spend(&mut self, now: Instant, amount: Amount, limit: Option<RateLimit>) {
        if let Some(limit) = limit {
            self.bucket.spend(now, amount, limit);
        }
    }
}

impl Outbox {
    pub fn new(rule: Option<Rule>) -> Self {
        Self { rule, ..Self::default() }
    }

    /// Fullness does not depend on the message, so a small one cannot overtake one that was
    /// refused.
    pub fn is_full(&self) -> bool {
        let count = self.messages.len();
        let bytes = self.cost - MESSAGE_COST * count;
        let is_a_burst = |limit: RateLimit| {
            count as u64 >= limit.burst_messages() || bytes as u64 >= limit.burst_bytes()
        };
        self.cost >= CAPACITY || self.rate_limit.is_some_and(is_a_burst)
    }

    /// The largest payload that the application may publish, if `usual` is that without a rate
    /// limit or a time.
    fn max_size(&self, usual: usize, is_timed: bool) -> usize {
        let signed = self.rate_limit.map_or(usual, |limit| usual.min(limit.max_message()));
        if is_timed { signed - STAMP_LEN } else { signed }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.message_pace.resume_at, self.value_pace.resume_at])
    }

    /// Returns whether something may be signed again.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let message_is_due = self.message_pace.resume_at.take_if(|at| *at <= now).is_some();
        let value_is_due = self.value_pace.resume_at.take_if(|at| *at <= now).is_some();
        message_is_due || value_is_due
    }

    /// The value to sign now, if there is one.
    pub fn take_value(&mut self, now: Instant) -> Option<Bytes> {
        let amount = Amount::one_of(self.latest.as_ref()?.len());
        if self.value_pace.defer(now, amount, self.rate_limit) {
            return None;
        }
        self.value_pace.spend(now, amount, self.rate_limit);
        self.latest.take()
    }

    /// The payload as it is signed.
    fn stamp_if(&mut self, is_timed: bool, wall: Duration, payload: Bytes) -> Bytes {
        if !is_timed {
            return payload;
        }
        // Our clock may have been set back, and a time that went back would convict us.
        self.last_time = self.last_time.max(wall);
        stamp(self.last_time, &payload)
    }

    /// Queues a message, and returns its number.
    pub fn push(&mut self, wall: Duration, payload: Bytes) -> Result<u64, PublishError> {
        let is_timed = self.rule.is_some_and(|rule| rule.times_messages());
        let usual = self.rule.map_or(MAX_MESSAGE_SIZE, |rule| rule.max_message());
        PublishError::check_size(&payload, self.max_size(usual, is_timed))?;
        if self.is_full() {
            return Err(PublishError::Full(payload));
        }
        let payload = self.stamp_if(is_timed, wall, payload);
        if let Some(rule) = self.rule {
            let run: Vec<_> =
                self.recent.iter().chain([&payload]).map(|bytes| &bytes[..]).collect();
            if !rule.allows(self.published + 1 - self.recent.len() as u64, &run) {
                return Err(PublishError::BreaksRule);
            }
            self.recent.push_back(payload.clone());
            self.recent.drain(..self.recent.len().saturating_sub(rule.look_back()));
        }
        self.cost += payload.len() + MESSAGE_COST;
        self.messages.push_back(payload);
        self.published += 1;
        Ok(self.published)
    }

    pub fn set_latest(&mut self, wall: Duration, payload: Bytes) -> Result<(), PublishError> {
        let is_timed = self.rule.is_some_and(|rule| rule.times_values());
        PublishError::check_size(&payload, self.max_size(MAX_LATEST_SIZE, is_timed))?;
        let payload = self.stamp_if(is_timed, wall, payload);
        if let Some(rule) = self.rule {
            let seq = self.latest_seq;
            let earlier = self.last_value.as_deref().map(|bytes| Numbered { seq, bytes });
            if !rule.allows_latest(Numbered { seq: seq + 1, bytes: &payload }, earlier) {
                return Err(PublishError::BreaksRule);
            }
            self.last_value = Some(payload.clone());
        }
        self.latest = Some(payload);
        self.latest_seq += 1;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Signs the bundle that follows the head of `log`.
    pub fn sign_bundle(
        &mut self,
        now: Instant,
        channel: ChannelId,
        origin: Origin,
        identity: &Identity,
        log: &Log,
    ) -> Option<SignedBundle> {
        let head = log.head();
        let total = self.messages.front()?.len();
        // `None` if the first message fits in one bundle.
        let offset = match head.and_then(|head| head.unfinished()) {
            Some(Content::Part { offset, .. }) => Some(offset),
            _ if framed_len(total) > MAX_BODY => Some(0),
            _ => None,
        };
        let least = Amount::one_of((framed_len(total) - offset.unwrap_or(0)).min(MAX_BODY));
        if self.message_pace.defer(now, least, self.rate_limit) {
            return None;
        }
        let (content, body) = match offset {
            Some(offset) => self.take_part(offset, total),
            None => self.take_whole(now),
        };
        let amount = Amount { messages: content.messages_begun(), bytes: body.len() as u64 };
        self.message_pace.spend(now, amount, self.rate_limit);
        let header = Header {
            origin,
            index: log.next(),
            first: head.map_or(0, |head| head.completed()) + 1,
            content,
            body_hash: body_hash(&body),
            previous: head.map(|head| head.hash).unwrap_or_default(),
        };
        let hash = header.hash(channel);
        let signed = SignedHeader { header, signature: identity.sign(&hash) };
        Some(SignedBundle {
            header: VerifiedHeader { signed, hash, is_signature_checked: true },
            body,
        })
    }

    /// The body of a bundle with one part of the first message, which is too long for one.
    fn take_part(&mut self, offset: usize, total: usize) -> (Content, Bytes) {
        let end = total.min(offset + MAX_BODY);
        // A slice would keep the whole of the caller's buffer alive, unknown to the log's limits.
        let body = Bytes::copy_from_slice(&self.messages[0][offset..end]);
        if end == total {
            self.messages.pop_front();
            self.cost -= total + MESSAGE_COST;
        }
        (Content::Part { offset, total }, body)
    }

    fn fits_limit(&self, now: Instant, amount: Amount) -> bool {
        self.rate_limit.is_none_or(|limit| self.message_pace.bucket.fits(now, amount, limit))
    }

    /// The body of a bundle with as many whole messages as fit, and at least one.
    fn take_whole(&mut self, now: Instant) -> (Content, Bytes) {
        let most = self.rule.and_then(|rule| rule.max_body()).unwrap_or(MAX_BODY);
        let mut count = 0;
        let mut size = 0;
        for message in &self.messages {
            let larger = size + framed_len(message.len());
            let amount = Amount { messages: count as u64 + 1, bytes: larger as u64 };
            if count > 0 && (larger > most || !self.fits_limit(now, amount)) {
                break;
            }
            count += 1;
            size = larger;
        }
        let body = self.arena.build(size, 0, |body| {
            for message in self.messages.drain(..count) {
                body.put(&message.len()).bytes(&message);
                self.cost -= message.len() + MESSAGE_COST;
            }
        });
        (Content::Whole { count }, body)
    }
}

/// What a message of `len` bytes takes in a bundle, with its length before it.
fn framed_len(len: usize) -> usize {
    varint_len(len as u64) + len
}
