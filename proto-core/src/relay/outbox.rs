//! What the application has published and the relay has yet to sign.

use alloc::{collections::VecDeque, vec::Vec};

use bytes::Bytes;

use super::log::{Log, Verified};
use crate::{
    ChannelId, Identity, MAX_LATEST_SIZE, MAX_MESSAGE_SIZE, PublishError, Rule,
    arena::Arena,
    wire::{
        bundle::{Content, Header, MAX_BODY, Origin, SignedHeader, body_hash},
        codec::{Writer, varint_len},
    },
};

/// With this much waiting, `publish` is refused.
const CAPACITY: usize = 1 << 20;
/// What a message is charged beyond its payload, so that empty ones are bounded too.
const MESSAGE_COST: usize = 32;

#[derive(Default)]
pub struct Outbox {
    messages: VecDeque<Bytes>,
    cost: usize,
    /// How many messages have ever been taken in.
    pub published: u64,
    /// The value that waits to be signed, and the number of the last one published.
    pub latest: Option<Bytes>,
    pub latest_seq: u64,
    rule: Option<Rule>,
    /// What the rule is shown beside the next message, and beside the next value.
    recent: VecDeque<Bytes>,
    last_value: Option<Bytes>,
    arena: Arena,
}

impl Outbox {
    pub fn new(rule: Option<Rule>) -> Self {
        Self { rule, ..Self::default() }
    }

    /// Fullness does not depend on the message, so a small one cannot overtake one that was refused.
    pub fn is_full(&self) -> bool {
        self.cost >= CAPACITY
    }

    pub fn push(&mut self, payload: Bytes) -> Result<u64, PublishError> {
        PublishError::check_size(
            &payload,
            self.rule.map_or(MAX_MESSAGE_SIZE, |it| it.max_message()),
        )?;
        if self.is_full() {
            return Err(PublishError::Full(payload));
        }
        if let Some(rule) = self.rule {
            let run: Vec<_> = self.recent.iter().chain([&payload]).map(|it| &it[..]).collect();
            rule.allows(&run).then_some(()).ok_or(PublishError::BreaksRule)?;
            self.recent.push_back(payload.clone());
            self.recent.drain(..self.recent.len().saturating_sub(rule.span - 1));
        }
        self.cost += payload.len() + MESSAGE_COST;
        self.messages.push_back(payload);
        self.published += 1;
        Ok(self.published)
    }

    pub fn set_latest(&mut self, payload: Bytes) -> Result<(), PublishError> {
        PublishError::check_size(&payload, MAX_LATEST_SIZE)?;
        if let Some(rule) = self.rule {
            let earlier = self.last_value.as_deref().map(|value| (value, 1));
            rule.allows_latest(&payload, earlier).then_some(()).ok_or(PublishError::BreaksRule)?;
            self.last_value = Some(payload.clone());
        }
        (self.latest, self.latest_seq) = (Some(payload), self.latest_seq + 1);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Signs the bundle that follows the head of `log`.
    pub fn seal(
        &mut self,
        (channel, origin): (ChannelId, Origin),
        identity: &Identity,
        log: &Log,
    ) -> Option<(Verified, Bytes)> {
        let head = log.head();
        let total = self.messages.front()?.len();
        let (content, body) = match head.and_then(|head| head.unfinished()) {
            Some(Content::Part { offset, .. }) => self.take_part(offset, total),
            _ if framed_len(total) > MAX_BODY => self.take_part(0, total),
            _ => self.take_whole(),
        };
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
        Some((Verified { signed, hash }, body))
    }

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

    fn take_whole(&mut self) -> (Content, Bytes) {
        let most = self.rule.and_then(|rule| rule.max_body()).unwrap_or(MAX_BODY);
        let sizes = self.messages.iter().scan(0, |size, message| {
            *size += framed_len(message.len());
            (*size <= most).then_some(*size)
        });
        let (count, size) = (1..).zip(sizes).last().unwrap_or_default();
        let body = self.arena.build(size, 0, |body| {
            for message in self.messages.drain(..count) {
                body.put(&message.len()).bytes(&message);
                self.cost -= message.len() + MESSAGE_COST;
            }
        });
        (Content::Whole { count }, body)
    }
}

fn framed_len(len: usize) -> usize {
    varint_len(len as u64) + len
}
