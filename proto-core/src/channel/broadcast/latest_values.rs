//! An origin's latest value, and the few before it.
//!
//! The earlier ones are kept as evidence. Another value under one of their numbers proves a fork, and
//! the rule is shown the newest of them however long ago it came.

use alloc::{collections::VecDeque, vec::Vec};

use bytes::Bytes;

use crate::{
    base::{arena::Arena, identity::Signature, time::Instant},
    wire::{
        bundle::{LatestHeader, Origin},
        evidence::Value,
    },
};

/// How many values are kept as evidence, and their cost. A copy that took another way is a few
/// frames behind. The newest is kept whatever its size.
const MAX_KEPT: usize = 16;
const MAX_KEPT_COST: usize = 4096;

/// The value that is being read and passed on.
pub struct Latest {
    pub arrived: Instant,
    pub signature: Signature,
    pub payload: Bytes,
    pub hops: u8,
    pub unread: bool,
}

/// A value that is kept as evidence.
pub struct KeptValue {
    pub seq: u64,
    signature: Signature,
    pub payload: Vec<u8>,
}

impl KeptValue {
    fn cost(&self) -> usize {
        size_of::<Self>() + self.payload.capacity()
    }

    pub fn to_value(&self, origin: Origin) -> Value {
        Value {
            header: LatestHeader { origin, seq: self.seq },
            signature: self.signature,
            payload: Bytes::copy_from_slice(&self.payload),
        }
    }
}

/// The latest values of one stream.
#[derive(Default)]
pub struct LatestValues {
    /// The number of the newest, which outlives the value.
    pub seq: u64,
    pub latest: Option<Latest>,
    /// Holds the payload of `latest`, if that came from a neighbour.
    arena: Arena,
    /// The oldest first.
    kept: VecDeque<KeptValue>,
    kept_cost: usize,
    /// Whether the rule looks at the value before.
    pub has_rule: bool,
}

impl LatestValues {
    /// Takes a newer value, whose signature has been checked.
    pub fn receive(&mut self, now: Instant, value: Value, hops: u8) {
        let Value { header, signature, payload } = value;
        // The buffer of a value that makes room is used again.
        let mut buffer = Vec::new();
        while (self.kept.len() >= MAX_KEPT || self.kept_cost + payload.len() > MAX_KEPT_COST)
            && let Some(oldest) = self.pop_oldest()
        {
            buffer = oldest.payload;
        }
        buffer.clear();
        buffer.shrink_to(2 * payload.len());
        buffer.extend_from_slice(&payload);
        let kept = KeptValue { seq: header.seq, signature, payload: buffer };
        self.kept_cost += kept.cost();
        self.kept.push_back(kept);

        self.seq = header.seq;
        // The old value goes first, so that its room is used again.
        self.latest = None;
        let payload = self.arena.adopt(payload, 0);
        self.latest = Some(Latest { arrived: now, signature, payload, hops, unread: true });
    }

    /// Notes another copy of the value `seq`. Under a hop limit, one that came a shorter way can go
    /// further.
    pub fn on_duplicate(&mut self, seq: u64, hops: u8) {
        if seq == self.seq
            && let Some(latest) = &mut self.latest
        {
            latest.hops = latest.hops.min(hops);
        }
    }

    fn pop_oldest(&mut self) -> Option<KeptValue> {
        let oldest = self.kept.pop_front()?;
        self.kept_cost -= oldest.cost();
        Some(oldest)
    }

    pub fn numbered(&self, seq: u64) -> Option<&KeptValue> {
        self.kept.iter().rev().find(|kept| kept.seq == seq)
    }

    pub fn newest(&self) -> Option<&KeptValue> {
        self.kept.back()
    }

    /// Drops all but what the rule needs.
    pub fn expire(&mut self) {
        self.latest = None;
        self.arena = Arena::default();
        let needed = if self.has_rule { 1 } else { 0 };
        while self.kept.len() > needed {
            self.pop_oldest();
        }
        self.kept.shrink_to_fit();
    }

    /// What `expire` would free, or near it.
    pub fn cost(&self) -> u64 {
        self.latest.as_ref().map_or(0, |latest| (latest.payload.len() + self.kept_cost) as u64)
    }

    /// What is kept for the rule alone.
    pub fn context_cost(&self) -> usize {
        if self.latest.is_none() { self.kept_cost } else { 0 }
    }

    /// Frees the earlier values that were kept for the rule, once the latest has expired.
    pub fn drop_rule_context(&mut self) {
        if self.latest.is_none() {
            self.kept.clear();
            self.kept_cost = 0;
        }
    }
}
