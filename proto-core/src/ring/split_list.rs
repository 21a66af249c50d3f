//! Split lists: one payload for many peers, or one question for many keys.
//!
//! The list is sorted by id. A node deals with the items that it is nearest to, cuts the rest into
//! parts, and sends each toward its first item, as a share. It answers with one receipt for them all.

use alloc::{collections::BTreeMap, vec, vec::Vec};
use core::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use tracing::debug;

use super::{
    inbox::Inbox,
    list_job::{
        Child, FinishedList, ItemRoute, ItemStatus, ListContext, ListJob, check_share, is_bit_set,
    },
    merkle::Item,
    outgoing::{Outgoing, SentFor, Target},
    router::Router,
    types::Splitting,
};
use crate::{
    base::{
        contact::Contact,
        deadlines::Deadlines,
        identity::PeerId,
        time::{Instant, earliest},
    },
    wire::ring::{Id, RingMessage, Share},
};

/// How often a forwarder that owes a receipt must show that it is alive.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// A remainder this short goes straight to those of its peers that are in the cache.
const SHORT_REMAINDER: usize = 4;
/// How many bytes the jobs of a node may hold in all.
const MAX_COST: usize = 16 << 20;

/// An item that is to go in one of the parts.
struct OnwardItem {
    index: usize,
    next_hop: Contact,
}

pub struct SplitLists {
    /// Whose lists this node serves, if not everyone's.
    pub allowed_senders: Option<Vec<PeerId>>,
    /// By a number that only this node knows.
    jobs: BTreeMap<u64, ListJob>,
    /// For each share whose receipt we await, the number of its job.
    job_of_share: BTreeMap<u64, u64>,
    /// When each job next pings its children, or ends.
    checks: Deadlines<u64>,
    /// The sum of the jobs' costs.
    cost: usize,
    pub inbox: Inbox,
    pub finished: Vec<FinishedList>,
}

/// Sends a receipt with no bits, so that the sender finds another way.
fn refuse(router: &mut Router, sender: PeerId, share: &Share) {
    let refusal =
        RingMessage::Receipt { job: share.job, reached: Bytes::new(), found: Bytes::new() };
    router.send(Target::Linked(sender), refusal);
}

/// Sends the origin the pointers that we keep for `key`. Returns what the receipt says of the key.
fn answer_key(context: &mut ListContext<'_>, job: &ListJob, key: Id) -> ItemStatus {
    let router = &mut *context.router;
    let pointers = context.stores.pointers.get(key);
    if !pointers.is_empty() {
        if let Some(origin) = job.origin_contact
            && job.order.origin != router.me
        {
            let message = RingMessage::Found { nonce: job.order.nonce, pointers };
            router.send(Target::Contact(origin), message);
        }
        return ItemStatus::Found;
    }
    // Only the nearest node can say that a key has no pointer.
    let Some(own_distance) = router.distance_to(key) else { return ItemStatus::Missed };
    let nearest_other = router.cache.nearest(key).next();
    let is_nearest = nearest_other.is_none_or(|(other, _)| own_distance < other.distance(key));
    if is_nearest && !router.may_be_cut_off(context.now) {
        ItemStatus::Reached
    } else {
        ItemStatus::Missed
    }
}

impl SplitLists {
    pub fn new() -> Self {
        Self {
            allowed_senders: None,
            jobs: BTreeMap::new(),
            job_of_share: BTreeMap::new(),
            checks: Deadlines::new(),
            cost: 0,
            inbox: Inbox::new(),
            finished: Vec::new(),
        }
    }

    pub fn has_room(&self) -> bool {
        self.cost < MAX_COST
    }

    /// Sends `payload` to the peers in `items`, or without one looks them up as keys.
    pub fn begin(
        &mut self,
        context: &mut ListContext<'_>,
        nonce: u64,
        items: Vec<Item>,
        payload: Option<Bytes>,
        how: Splitting,
    ) {
        match ListJob::at_origin(context.now, context.router, nonce, items, payload, how) {
            Some(job) => {
                let todo = (0..job.item_count()).collect();
                self.start_job(context, job, todo);
            }
            None => self.finished.push(FinishedList { nonce, outcomes: Vec::new() }),
        }
    }

    pub fn on_share(
        &mut self,
        context: &mut ListContext<'_>,
        from: Contact,
        share: &Share,
        payload: Bytes,
    ) {
        let origin = share.order.origin;
        let tree = match check_share(share, &payload, context.router.clock.wall(context.now)) {
            Ok(tree) => tree,
            Err(flaw) => {
                debug!(from = ?from.peer, ?origin, ?flaw, "refused a share of a list");
                context.router.count_flaw(flaw);
                refuse(context.router, from.peer, share);
                return;
            }
        };
        let has_room = self.has_room();
        let is_allowed = self.allowed_senders.as_ref().is_none_or(|peers| peers.contains(&origin));
        if !has_room || !is_allowed {
            debug!(from = ?from.peer, ?origin, has_room, is_allowed, "refused a share of a list");
            context.router.stats.dropped += 1;
            refuse(context.router, from.peer, share);
            return;
        }
        let job = ListJob::from_share(context.now, from, share, tree, payload);
        let todo = (0..job.item_count()).filter(|&index| is_bit_set(&share.todo, index)).collect();
        self.start_job(context, job, todo);
    }

    fn start_job(&mut self, context: &mut ListContext<'_>, job: ListJob, todo: Vec<usize>) {
        let number = context.router.rng.random::<u64>() >> 2;
        self.cost += job.cost();
        self.jobs.insert(number, job);
        self.checks.set(number, Some(context.now + CHECK_INTERVAL));
        self.dispatch(context, number, todo);
    }

    /// Finds a way for each item at the indices `todo`, or settles it here. A job that then awaits no
    /// receipt ends.
    fn dispatch(&mut self, context: &mut ListContext<'_>, number: u64, todo: Vec<usize>) {
        let Some(mut job) = self.jobs.remove(&number) else { return };
        let may_dial = todo.len() <= SHORT_REMAINDER;
        let mut onward = Vec::new();
        for index in todo {
            match job.route(context, index, may_dial) {
                ItemRoute::Deliver => {
                    let wall = context.router.clock.wall(context.now);
                    job.statuses[index] =
                        self.inbox.deliver(context.now, wall, &job.order, &job.payload);
                }
                ItemRoute::AnswerKey(key) => job.statuses[index] = answer_key(context, &job, key),
                ItemRoute::Direct(contact) => {
                    self.send_share(
                        context,
                        number,
                        &mut job,
                        Child { contact, indices: vec![index] },
                    );
                }
                ItemRoute::Onward(next_hop) => onward.push(OnwardItem { index, next_hop }),
                ItemRoute::Unreachable => {
                    debug!(origin = ?job.order.origin, index, "found no way to a peer on a list");
                }
            }
        }
        let part_len = onward.len().div_ceil(job.order.parts.into()).max(1);
        for part in onward.chunks(part_len) {
            self.send_part(context, number, &mut job, part);
        }
        let is_done = job.children.is_empty();
        self.jobs.insert(number, job);
        if is_done {
            self.finish(context.router, number);
        }
    }

    /// Sends a part in as many shares as it takes, each toward its own first item.
    fn send_part(
        &mut self,
        context: &mut ListContext<'_>,
        number: u64,
        job: &mut ListJob,
        mut part: &[OnwardItem],
    ) {
        while let Some(first) = part.first() {
            let count = part.partition_point(|item| item.index - first.index < job.longest_run());
            let (fitting, rest) = part.split_at(count);
            let indices = fitting.iter().map(|item| item.index).collect();
            self.send_share(context, number, job, Child { contact: first.next_hop, indices });
            part = rest;
        }
    }

    fn send_share(
        &mut self,
        context: &mut ListContext<'_>,
        number: u64,
        job: &mut ListJob,
        child: Child,
    ) {
        let router = &mut *context.router;
        let share_number = router.rng.random::<u64>() >> 2;
        let to = Target::Contact(child.contact);
        // The share may be long in going, so a ping ahead of it shows whether the node is there.
        router.send_acked(context.now, SentFor::Share(share_number), to, RingMessage::Ping);
        let message = RingMessage::Share { share: job.share(share_number, &child.indices).into() };
        router.outgoing.push_back(Outgoing { to, token: None, message, body: job.payload.clone() });
        router.stats.shares_sent += 1;
        job.children.insert(share_number, child);
        self.job_of_share.insert(share_number, number);
    }

    /// Takes a child's receipt. One with no bits is a refusal, and the child is routed around.
    pub fn on_receipt(
        &mut self,
        context: &mut ListContext<'_>,
        share_number: u64,
        reached: &[u8],
        found: &[u8],
    ) {
        let Some(number) = self.job_of_share.remove(&share_number) else { return };
        let Some(job) = self.jobs.get_mut(&number) else { return };
        let Some(child) = job.children.remove(&share_number) else { return };
        if reached.is_empty() {
            debug!(peer = ?child.contact.peer, "routing a share around a node that did not take it");
            job.avoided.push(child.contact.peer);
            self.dispatch(context, number, child.indices);
            return;
        }
        job.merge_receipt(&child, reached, found);
        if job.children.is_empty() {
            self.finish(context.router, number);
        }
    }

    /// A share could not be sent, or its receiver is silent. That counts as a refusal.
    pub fn on_share_lost(&mut self, context: &mut ListContext<'_>, share_number: u64) {
        self.on_receipt(context, share_number, &[], &[]);
    }

    /// Ends a job, and reports what it has reached to its parent or to the application.
    fn finish(&mut self, router: &mut Router, number: u64) {
        let Some(job) = self.jobs.remove(&number) else { return };
        self.cost -= job.cost();
        self.checks.set(number, None);
        for share_number in job.children.keys() {
            self.job_of_share.remove(share_number);
        }
        match job.parent {
            Some(parent) => router.send(Target::Linked(parent.peer), job.receipt_for(parent)),
            None => self.finished.push(job.into_finished()),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.checks.first(), self.inbox.deadline()])
    }

    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) {
        self.inbox.handle_timeout(now);
        for (_, number) in self.checks.take_due(now) {
            let Some(job) = self.jobs.get(&number) else { continue };
            if job.until <= now {
                debug!(origin = ?job.order.origin, awaited = job.children.len(), "a list timed out");
                self.finish(router, number);
                continue;
            }
            self.checks.set(number, Some(job.until.min(now + CHECK_INTERVAL)));
            for (&share_number, child) in &job.children {
                let to = Target::Contact(child.contact);
                router.send_acked(now, SentFor::Share(share_number), to, RingMessage::Ping);
            }
        }
    }
}
