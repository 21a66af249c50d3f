//! The verified bundles of one epoch: an unbroken run that ends at the newest.
//!
//! A log that has dropped all its bundles still knows its last header. That is the tombstone by
//! which a replay is recognised, and the proof of position that others are shown.

use alloc::collections::VecDeque;

use bytes::Bytes;

use crate::{
    base::{
        arena::Arena,
        hash::{Hash, shorten},
        time::Instant,
    },
    wire::{
        bundle::{Content, Header, MAX_BODY, SignedHeader},
        evidence::Bundle,
    },
};

/// What a bundle is charged beyond its body: its entry, and its header as it came.
const ENTRY_COST: u64 = 576;
/// What the largest bundle is charged.
pub const MAX_COST: u64 = MAX_BODY as u64 + ENTRY_COST;
/// A slab is an eighth of the log, up to this, so the two that are partly used add little.
const MAX_SLAB: u64 = 64 << 10;

/// A header that is known to be its origin's.
#[derive(Clone)]
pub struct VerifiedHeader {
    pub signed: SignedHeader,
    pub hash: Hash,
    /// False if only the origin's own link [vouches](super::deferred_checks) for it.
    pub is_signature_checked: bool,
}

impl core::ops::Deref for VerifiedHeader {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.signed.header
    }
}

/// One bundle in a log.
#[derive(Clone)]
pub struct Entry {
    pub header: VerifiedHeader,
    pub body: Bytes,
    pub hops: u8,
    pub arrived: Instant,
    /// The cost of all the bundles before this one.
    offset: u64,
}

impl Entry {
    pub fn cost(&self) -> u64 {
        self.body.len() as u64 + ENTRY_COST
    }
}

/// The bundles from `floor` to just before `next`.
#[derive(Default)]
pub struct Log {
    /// The header before the first entry, unless that is the epoch's first.
    base: Option<VerifiedHeader>,
    entries: VecDeque<Entry>,
    /// The cost of all the bundles that have been dropped.
    start_offset: u64,
    /// The cost of all the bundles that have been added.
    end_offset: u64,
    /// When the first entry came. It is asked for at every change, and that entry is long out of
    /// the cache.
    pub oldest: Option<Instant>,
    /// For small bodies, which leave in the order that they came.
    arena: Arena,
    /// The index from which every bundle has passed through here.
    pub since: u64,
    /// How many earlier messages the rule is shown with each new one.
    pub look_back: u64,
    /// Dropped bundles, from just before the first entry, that hold messages which the rule is
    /// shown.
    context: VecDeque<Bundle>,
}

impl Log {
    /// The index of the oldest bundle that can be supplied.
    pub fn floor(&self) -> u64 {
        self.base.as_ref().map_or(0, |base| base.index + 1)
    }

    /// The index of the bundle that is needed next.
    pub fn next(&self) -> u64 {
        self.floor() + self.entries.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Where someone who needs bundle `index` can be served from. If that is gone, so is the use of
    /// the rest of its message.
    pub fn resume_point(&self, index: u64) -> u64 {
        if index >= self.floor() {
            return index;
        }
        let is_rest =
            |entry: &&Entry| matches!(entry.header.content, Content::Part { offset: 1.., .. });
        self.floor() + self.entries.iter().take_while(is_rest).count() as u64
    }

    pub fn get(&self, index: u64) -> Option<&Entry> {
        self.entries.get(index.checked_sub(self.floor())?.try_into().ok()?)
    }

    pub fn base(&self) -> Option<&VerifiedHeader> {
        self.base.as_ref()
    }

    pub fn newest(&self) -> Option<&Entry> {
        self.entries.back()
    }

    /// The newest header, even if its bundle has been dropped.
    pub fn head(&self) -> Option<&VerifiedHeader> {
        self.entries.back().map(|entry| &entry.header).or(self.base())
    }

    /// The number of the message in the middle of which the log ends, if it does.
    pub fn unfinished(&self) -> Option<u64> {
        self.head().filter(|head| head.unfinished().is_some()).map(|head| head.first)
    }

    /// The index after the last bundle that ends a message.
    pub fn end_of_finished(&self) -> u64 {
        match self.head().and_then(|head| head.unfinished()) {
            Some(Content::Part { offset, .. }) => {
                self.next().saturating_sub((offset / MAX_BODY) as u64)
            }
            _ => self.next(),
        }
    }

    /// The header before `position`, if it is known.
    pub fn before(&self, position: u64) -> Option<&VerifiedHeader> {
        let entry = self.get(position.checked_sub(1)?).map(|entry| &entry.header);
        entry.or(self.base().filter(|_| position == self.floor()))
    }

    pub fn before_mut(&mut self, position: u64) -> Option<&mut VerifiedHeader> {
        match position.checked_sub(self.floor())?.checked_sub(1) {
            None => self.base.as_mut(),
            Some(place) => Some(&mut self.entries.get_mut(place.try_into().ok()?)?.header),
        }
    }

    /// What a digest shows of the history before `position`.
    pub fn chain(&self, position: u64) -> Option<[u8; 16]> {
        self.before(position).map(|header| shorten(&header.hash))
    }

    /// The cost of the bundles from `index` on.
    pub fn cost_from(&self, index: u64) -> u64 {
        self.get(index.max(self.floor())).map_or(0, |entry| self.end_offset - entry.offset)
    }

    pub fn cost_between(&self, from: u64, to: u64) -> u64 {
        self.cost_from(from).saturating_sub(self.cost_from(to))
    }

    pub fn cost(&self) -> u64 {
        self.end_offset - self.start_offset
    }

    /// The index of the first bundle that holds any of a message after `seq`, if there is one.
    pub fn first_beyond(&self, seq: u64) -> Option<u64> {
        let within = self.entries.partition_point(|entry| entry.header.untouched() - 1 <= seq);
        if within < self.entries.len() { Some(self.floor() + within as u64) } else { None }
    }

    /// Whether `header` is the one that comes next in this history.
    pub fn accepts(&self, header: &Header) -> bool {
        let head = self.head();
        header.index == self.next()
            && header.previous == head.map_or(Hash::default(), |head| head.hash)
            && header.continues(head.map(|head| &head.signed.header))
    }

    /// Adds a bundle that the log [accepts](Self::accepts).
    pub fn push(&mut self, now: Instant, header: VerifiedHeader, body: Bytes, hops: u8) {
        let body = self.arena.adopt(body, (self.cost() / 8).min(MAX_SLAB) as usize);
        let offset = self.end_offset;
        self.end_offset += body.len() as u64 + ENTRY_COST;
        self.oldest.get_or_insert(now);
        self.entries.push_back(Entry { header, body, hops, arrived: now, offset });
        while self.context.front().is_some_and(|old| !self.is_looked_back_on(&old.header.header)) {
            self.context.pop_front();
        }
    }

    /// Whether the rule is shown a message of this bundle beside the next one.
    fn is_looked_back_on(&self, header: &Header) -> bool {
        self.head().is_some_and(|head| head.untouched() - header.untouched() < self.look_back)
    }

    /// The bundles with the messages that the rule is shown before the next, from the newest.
    pub fn looked_back_on(&self) -> impl Iterator<Item = (&SignedHeader, &Bytes)> {
        let entries = self.entries.iter().rev().map(|entry| (&entry.header.signed, &entry.body));
        let context = self.context.iter().rev().map(|bundle| (&bundle.header, &bundle.body));
        entries.chain(context).take_while(|(signed, _)| self.is_looked_back_on(&signed.header))
    }

    /// The size of the dropped bundles that are kept for the rule.
    pub fn context_cost(&self) -> usize {
        self.context.iter().map(|bundle| size_of::<Bundle>() + bundle.body.len()).sum()
    }

    /// Frees the dropped bundles that were kept for the rule.
    pub fn drop_rule_context(&mut self) {
        self.context = VecDeque::new();
    }

    /// Drops the oldest bundle. It is kept as context if the rule still needs it.
    pub fn pop(&mut self) {
        if let Some(entry) = self.entries.pop_front() {
            self.start_offset += entry.cost();
            self.base = Some(entry.header.clone());
            if self.is_looked_back_on(&entry.header) {
                // A slice would keep its whole slab alive.
                let body = Bytes::copy_from_slice(&entry.body);
                self.context.push_back(Bundle { header: entry.header.signed, body });
            }
        }
        self.oldest = self.entries.front().map(|entry| entry.arrived);
        if self.entries.len() <= self.entries.capacity() / 4 {
            self.entries.shrink_to(2 * self.entries.len());
        }
        if self.entries.is_empty() {
            self.arena = Arena::default();
        }
    }

    /// Gives up on everything up to and including `header`. Returns the log as it was.
    pub fn restart_after(&mut self, header: VerifiedHeader) -> Self {
        let fresh = Self {
            since: header.index + 1,
            base: Some(header),
            look_back: self.look_back,
            ..Self::default()
        };
        core::mem::replace(self, fresh)
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use proptest::prelude::*;

    use super::*;
    use crate::{
        base::{identity::Identity, ids::Epoch},
        channel::broadcast::{
            outbox::{Outbox, SignedBundle},
            read_cursor::{ReadCursor, Reading},
        },
        model::{channel_spec::ChannelSpec, event::Event},
        wire::bundle::Origin,
    };

    #[derive(Clone, Debug)]
    enum Step {
        Publish(usize),
        Sign,
        Drop,
        Read,
    }

    fn steps() -> impl Strategy<Value = Vec<Step>> {
        let size = prop_oneof![
            4 => 0..100usize,
            1 => MAX_BODY - 8..MAX_BODY + 8,
            1 => Just(2 * MAX_BODY + 1),
        ];
        let step = prop_oneof![
            3 => size.prop_map(Step::Publish),
            3 => Just(Step::Sign),
            1 => Just(Step::Drop),
            2 => Just(Step::Read),
        ];
        prop::collection::vec(step, 0..40)
    }

    proptest! {
        #![proptest_config(crate::base::random::seeded())]

        #[test]
        fn each_message_is_read_once_and_whole_or_is_in_a_gap_whatever_the_log_drops(steps in steps()) {
            let identity = Identity::from_secret([1; 32]);
            let channel = ChannelSpec::new("a", "b").id();
            let origin = Origin { peer: identity.peer_id(), epoch: Epoch([1; 8]) };
            let mut outbox = Outbox::default();
            let mut log = Log::default();
            let mut sizes = Vec::new();
            let mut cursor = ReadCursor::at_end(&log);
            let mut next = 1;
            let rest = [Step::Sign, Step::Read].map(|step| core::iter::repeat_n(step, 128));
            for step in steps.into_iter().chain(rest.into_iter().flatten()) {
                match step {
                    Step::Publish(size) => {
                        let taken = outbox.push(Default::default(), vec![sizes.len() as u8; size].into());
                        if taken.is_ok() {
                            sizes.push(size);
                        }
                    }
                    Step::Sign => {
                        let bundle = outbox.sign_bundle(Instant::ZERO, channel, origin, &identity, &log);
                        if let Some(SignedBundle { header, body }) = bundle {
                            prop_assert!(log.accepts(&header) && header.describes(&body));
                            log.push(Instant::ZERO, header, body, 0);
                        }
                    }
                    Step::Drop => log.pop(),
                    Step::Read => {
                        let events = match cursor.read(origin, &log, u64::MAX) {
                            Some(Reading::Many(batch)) => batch.map(Event::Message).collect(),
                            Some(Reading::One(event)) => vec![event],
                            None => vec![],
                        };
                        for event in events {
                            let (first, last) = match event {
                                Event::Gap(gap) => (gap.first, gap.last),
                                Event::Message(message) => {
                                    let at = message.seq as usize - 1;
                                    prop_assert!(message.payload == vec![at as u8; sizes[at]]);
                                    (message.seq, message.seq)
                                }
                                _ => unreachable!(),
                            };
                            prop_assert!(first == next && first <= last);
                            next = last + 1;
                        }
                    }
                }
                let ends_message = |&at: &u64| log.before(at).is_some_and(|header| header.unfinished().is_none());
                if let Some(end) = (log.floor()..=log.next()).rev().find(ends_message) {
                    prop_assert_eq!(log.end_of_finished(), end);
                }
                let held = (log.floor()..log.next()).filter_map(|at| log.get(at));
                prop_assert_eq!(log.cost(), held.map(|entry| entry.body.len() as u64 + ENTRY_COST).sum::<u64>());
            }
            prop_assert_eq!(next as usize, sizes.len() + 1);
        }
    }
}
