//! Split lists: one payload for many peers, or one question for many keys.
//!
//! The list is sorted by id. A node deals with the items that it is nearest to, cuts the rest into
//! parts, and sends each toward its first item. It answers with one receipt for them all.

use alloc::{
    collections::{BTreeMap, VecDeque},
    vec,
    vec::Vec,
};
use core::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::{
    Delivery, Splitting,
    certificates::{SKEW, digest, millis, verify},
    merkle::{Item, Tree},
    router::{Errand, Outgoing, Router, Target},
    store::Stores,
};
use crate::{
    base::{
        contact::Contact,
        identity::{PeerId, Signature, hash},
        limits::{MAX_LIST_LEN, MAX_SPLIT_PAYLOAD},
        time::{Deadlines, Instant, earliest},
    },
    link::Lane,
    wire::ring::{Id, Order, RingMessage, Share},
};

const LABEL: &str = "relaygrid 1 order";
/// How long a list may be on its way.
const LIFE: Duration = Duration::from_secs(30);
/// How often a forwarder that owes a receipt must show that it is alive.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
const MAX_HOPS: u8 = 64;
/// Each forwarder gives up this much before its parent, so that a partial receipt is in time.
const HOP_ALLOWANCE: Duration = Duration::from_millis(300);
/// A remainder this short goes straight to those of its peers that are in the cache.
const SHORT: usize = 4;
/// What the jobs of a node may hold in all, and its unread deliveries likewise.
const MAX_COST: usize = 16 << 20;
/// More than a share takes beside its payload and its run of items.
const SHARE_OVERHEAD: usize = 2048;
const MAX_REMEMBERED: usize = 65_536;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    /// Not ours, or given up.
    None,
    Reached,
    /// A key that has a pointer.
    Found,
}

struct Job {
    order: Order,
    signature: Signature,
    contact: Option<Contact>,
    hops: u8,
    start: usize,
    items: Vec<Item>,
    marks: Vec<Mark>,
    tree: Tree,
    payload: Bytes,
    /// Who is owed the receipt, under which number. `None` at the origin.
    parent: Option<(PeerId, u64)>,
    /// By the number that each was given: the forwarder, and the places of its items.
    children: BTreeMap<u64, (Contact, Vec<usize>)>,
    shunned: Vec<PeerId>,
    until: Instant,
}

/// A list of our own that is done: its nonce, and for each item whether it was reached and found.
pub type Done = (u64, Vec<(Item, bool, bool)>);

/// What a job needs from the rest of the node.
pub struct Around<'a> {
    pub now: Instant,
    pub router: &'a mut Router,
    pub stores: &'a Stores,
    pub link: super::LinkTo<'a>,
}

pub struct Split {
    /// Whose lists this node serves, if not everyone's.
    pub senders: Option<Vec<PeerId>>,
    jobs: BTreeMap<u64, Job>,
    /// For each child's number, its job.
    children: BTreeMap<u64, u64>,
    checks: Deadlines<u64>,
    cost: usize,
    /// The lists that have been delivered here, until they expire.
    seen: Deadlines<(PeerId, u64)>,
    deliveries: VecDeque<Delivery>,
    unread: usize,
    pub done: Vec<Done>,
}

fn bits(values: impl Iterator<Item = bool>) -> Bytes {
    let values: Vec<_> = values.collect();
    values
        .chunks(8)
        .map(|byte| byte.iter().rev().fold(0, |all, &bit| all << 1 | u8::from(bit)))
        .collect()
}

fn bit(bits: &[u8], at: usize) -> bool {
    bits.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1)
}

fn place(order: &Order, item: Item) -> Id {
    if order.payload.is_some() { Id::of_peer(PeerId(item)) } else { Id(item) }
}

impl Job {
    fn cost(&self) -> usize {
        self.payload.len() + 256 * self.items.len() + 2048
    }

    /// How long a run of the list one share can hold. Each item has a bit as well.
    fn longest_run(&self) -> usize {
        (Lane::Bulk.max_size() - SHARE_OVERHEAD - self.payload.len()) / (size_of::<Item>() + 1)
    }
}

impl Split {
    pub fn new() -> Self {
        let (jobs, children, deliveries, done) = Default::default();
        Self {
            senders: None,
            jobs,
            children,
            checks: Deadlines::new(),
            cost: 0,
            seen: Deadlines::new(),
            deliveries,
            unread: 0,
            done,
        }
    }

    pub fn has_room(&self) -> bool {
        self.cost < MAX_COST
    }

    /// Sends `payload` to the peers in `items`, or without one looks them up as keys.
    pub fn begin(
        &mut self,
        around: &mut Around<'_>,
        nonce: u64,
        mut items: Vec<Item>,
        payload: Option<Bytes>,
        how: Splitting,
    ) {
        let mut order = Order {
            origin: around.router.me,
            nonce,
            expires: around.router.witness.wall(around.now) + millis(LIFE + SKEW),
            payload: payload.as_ref().map(|payload| hash("relaygrid 1 payload", &[payload])),
            root: [0; 32],
            count: 0,
            parts: how.parts,
            goes_direct: how.goes_direct,
        };
        items.sort_by_cached_key(|&item| place(&order, item));
        items.dedup();
        let Some(tree) = Tree::new(items.len(), 0, &items, &[]) else {
            return self.done.push((nonce, Vec::new()));
        };
        (order.root, order.count) = (tree.root(), items.len());
        let signature = around.router.identity.sign(&digest(LABEL, &order));
        let (todo, marks) = ((0..items.len()).collect(), vec![Mark::None; items.len()]);
        let (payload, until, (children, shunned)) =
            (payload.unwrap_or_default(), around.now + LIFE, Default::default());
        let job = Job {
            order,
            signature,
            contact: None,
            hops: 0,
            start: 0,
            items,
            marks,
            tree,
            payload,
            parent: None,
            children,
            shunned,
            until,
        };
        self.take_on(around, job, todo);
    }

    pub fn on_share(
        &mut self,
        around: &mut Around<'_>,
        from: Contact,
        share: Share,
        payload: Bytes,
    ) {
        let Share {
            job: number, order, signature, contact, hops, start, ref todo, ref proof, ..
        } = share;
        let (wall, (items, rest)) =
            (around.router.witness.wall(around.now), share.items.as_chunks::<32>());
        let stats = &mut around.router.stats;
        let is_sized =
            order.count <= MAX_LIST_LEN && payload.len() <= MAX_SPLIT_PAYLOAD && rest.is_empty();
        let is_sized = is_sized && Splitting::PARTS.contains(&order.parts) && hops <= MAX_HOPS;
        let tree = is_sized.then(|| Tree::new(order.count, start, items, proof)).flatten();
        let is_signed = |tree: &Tree| {
            let is_its = order
                .payload
                .map_or(payload.is_empty(), |it| it == hash("relaygrid 1 payload", &[&payload]));
            is_its
                && tree.root() == order.root
                && verify(order.origin, &digest(LABEL, &order), &signature)
        };
        let counter = match tree {
            None => &mut stats.oversized,
            Some(_) if !(wall..=wall + millis(LIFE + 2 * SKEW)).contains(&order.expires) => {
                &mut stats.expired
            }
            Some(ref tree) if !is_signed(tree) => &mut stats.forged,
            Some(tree)
                if self.has_room()
                    && self.senders.as_ref().is_none_or(|it| it.contains(&order.origin)) =>
            {
                let (todo, marks) = (
                    (0..items.len()).filter(|&at| bit(todo, at)).collect(),
                    vec![Mark::None; items.len()],
                );
                let (contact, parent, until) = (
                    Some(Contact { peer: order.origin, ..contact.unwrap_or(from) }),
                    Some((from.peer, number)),
                    around.now + (LIFE - HOP_ALLOWANCE * (u32::from(hops) + 1)),
                );
                let (items, (children, shunned)) = (items.to_vec(), Default::default());
                let job = Job {
                    order,
                    signature,
                    contact,
                    hops,
                    start,
                    items,
                    marks,
                    tree,
                    payload,
                    parent,
                    children,
                    shunned,
                    until,
                };
                return self.take_on(around, job, todo);
            }
            Some(_) => &mut stats.dropped,
        };
        *counter += 1;
        let refusal =
            RingMessage::Receipt { job: number, reached: Bytes::new(), found: Bytes::new() };
        around.router.send(Target::Linked(from.peer), refusal);
    }

    fn take_on(&mut self, around: &mut Around<'_>, job: Job, todo: Vec<usize>) {
        let number = around.router.rng.random::<u64>() >> 2;
        self.cost += job.cost();
        self.jobs.insert(number, job);
        self.checks.set(number, Some(around.now + CHECK_INTERVAL));
        self.deal(around, number, todo);
    }

    /// Finds a way for each of these items, or settles it here.
    fn deal(&mut self, around: &mut Around<'_>, number: u64, todo: Vec<usize>) {
        let Some(mut job) = self.jobs.remove(&number) else { return };
        let (mut onward, is_short) = (Vec::new(), todo.len() <= SHORT);
        for at in todo {
            let (peer, id) = (PeerId(job.items[at]), place(&job.order, job.items[at]));
            let is_peer = job.order.payload.is_some();
            let may_go_direct = is_peer && job.order.goes_direct && !job.shunned.contains(&peer);
            let linked = (around.link)(peer).map(|(contact, _)| contact);
            let direct = linked.or(around
                .router
                .cache
                .get(id)
                .and_then(|it| it.contact())
                .filter(|_| is_short));
            let onward_to = Self::toward(around, &job, id);
            // A guest is sent its copy by the nearest of its keepers.
            let is_ours = is_peer && onward_to.is_none() && !job.shunned.contains(&peer);
            let guest = is_ours.then(|| around.stores.guests.get(id).first()?.contact()).flatten();
            match (direct.filter(|_| may_go_direct).or(guest), onward_to) {
                _ if is_peer && peer == around.router.me => {
                    job.marks[at] = self.deliver(around, &job)
                }
                (Some(contact), _) => self.forward(around, (number, &mut job), contact, vec![at]),
                (None, Some(contact)) => onward.push((at, contact)),
                (None, None) if is_peer => {}
                (None, None) => job.marks[at] = Self::answer(around, &job, id),
            }
        }
        for mut part in onward.chunks(onward.len().div_ceil(job.order.parts.into()).max(1)) {
            while let Some(&(first, contact)) = part.first() {
                let fitting = part.partition_point(|&(at, _)| at - first < job.longest_run());
                let places = part[..fitting].iter().map(|&(at, _)| at).collect();
                self.forward(around, (number, &mut job), contact, places);
                part = &part[fitting..];
            }
        }
        let is_done = job.children.is_empty();
        self.jobs.insert(number, job);
        if is_done {
            self.finish(around.router, number);
        }
    }

    /// A node that is nearer to `id` than we are. Among those that halve the distance, one to which
    /// we have a quick link is better than the nearest, which would have to be dialled.
    fn toward(around: &Around<'_>, job: &Job, id: Id) -> Option<Contact> {
        let Around { router, link, .. } = around;
        let own = router.distance_to(id);
        let nearer = router
            .cache
            .nearest(id)
            .take_while(|(other, _)| own.is_none_or(|own| other.distance(id) < own));
        let usable = nearer.filter_map(|(other, it)| Some((other, it.contact()?)));
        let mut usable: Vec<_> = usable
            .filter(|(other, it)| {
                !job.shunned.contains(&it.peer) && (*other == id || !router.is_suspect(it.peer))
            })
            .take(3)
            .collect();
        // The origin has sent its share of copies.
        if usable.iter().any(|(_, it)| it.peer != job.order.origin) {
            usable.retain(|(_, it)| it.peer != job.order.origin);
        }
        let (nearest, first) = *usable.first().filter(|_| job.hops < MAX_HOPS)?;
        let is_good = |other: Id| {
            other.distance(id).approx()
                <= (2.0 * nearest.distance(id).approx())
                    .min(own.map_or(f64::MAX, |it| it.approx() / 2.0))
        };
        let quick = usable
            .iter()
            .filter(|it| is_good(it.0))
            .filter_map(|&(_, it)| Some((link(it.peer)?.1, it)));
        Some(quick.min().map_or(first, |(_, contact)| contact))
    }

    fn deliver(&mut self, around: &Around<'_>, job: &Job) -> Mark {
        let Order { origin, nonce, expires, .. } = job.order;
        if !self.seen.contains((origin, nonce)) {
            if self.unread >= MAX_COST || self.seen.count() >= MAX_REMEMBERED {
                return Mark::None;
            }
            let left = expires.saturating_sub(around.router.witness.wall(around.now));
            self.seen.set((origin, nonce), Some(around.now + Duration::from_millis(left) + LIFE));
            self.unread += job.payload.len() + 128;
            // A slice would keep the whole share alive.
            self.deliveries
                .push_back(Delivery { origin, payload: Bytes::copy_from_slice(&job.payload) });
        }
        Mark::Reached
    }

    fn answer(around: &mut Around<'_>, job: &Job, key: Id) -> Mark {
        let (pointers, peer) = (around.stores.pointers.get(key), job.order.origin);
        let mark = if pointers.is_empty() { Mark::Reached } else { Mark::Found };
        if let Some(origin) =
            job.contact.filter(|_| mark == Mark::Found && peer != around.router.me)
        {
            around.router.send(
                Target::Contact(origin),
                RingMessage::Found { nonce: job.order.nonce, pointers },
            );
        }
        // Only the nearest node can say that a key has no pointer.
        let router = &around.router;
        let own = router.distance_to(key);
        let other = router.cache.nearest(key).next().map(|(id, _)| id.distance(key));
        let is_nearest = own.is_some_and(|own| other.is_none_or(|other| own < other));
        if mark == Mark::Found || (is_nearest && !router.may_be_cut_off(around.now)) {
            mark
        } else {
            Mark::None
        }
    }

    fn forward(
        &mut self,
        around: &mut Around<'_>,
        (number, job): (u64, &mut Job),
        to: Contact,
        places: Vec<usize>,
    ) {
        let (child, run) =
            (around.router.rng.random::<u64>() >> 2, places[0]..places[places.len() - 1] + 1);
        let share = Share {
            job: child,
            order: job.order,
            signature: job.signature,
            contact: job.contact,
            hops: job.hops.saturating_add(1),
            start: job.start + run.start,
            items: job.items[run.clone()].concat().into(),
            todo: bits(run.clone().map(|at| places.binary_search(&at).is_ok())),
            proof: job.tree.proof(job.start + run.start..job.start + run.end),
        };
        // The share may be long in going, so a ping ahead of it shows whether the node is there.
        around.router.send_on(
            around.now,
            Errand::Job(child),
            Target::Contact(to),
            RingMessage::Ping,
        );
        let (message, body) = (RingMessage::Share { share: share.into() }, job.payload.clone());
        around.router.outgoing.push_back(Outgoing {
            to: Target::Contact(to),
            token: None,
            message,
            body,
        });
        around.router.stats.shares_sent += 1;
        job.children.insert(child, (to, places));
        self.children.insert(child, number);
    }

    /// Takes a child's receipt. With no bits, which also stands for silence, it is routed around.
    pub fn on_receipt(
        &mut self,
        around: &mut Around<'_>,
        child: u64,
        reached: &[u8],
        found: &[u8],
    ) {
        let Some(number) = self.children.remove(&child) else { return };
        let Some(job) = self.jobs.get_mut(&number) else { return };
        let Some((contact, mut places)) = job.children.remove(&child) else { return };
        if reached.is_empty() {
            job.shunned.push(contact.peer);
        } else {
            for &at in places.iter().filter(|&at| bit(reached, at - places[0])) {
                job.marks[at] =
                    if bit(found, at - places[0]) { Mark::Found } else { Mark::Reached };
            }
            places.clear();
        }
        self.deal(around, number, places);
    }

    fn finish(&mut self, router: &mut Router, number: u64) {
        let Some(job) = self.jobs.remove(&number) else { return };
        self.cost -= job.cost();
        self.checks.set(number, None);
        job.children.keys().for_each(|child| _ = self.children.remove(child));
        let (reached, found) = (
            job.marks.iter().map(|&it| it != Mark::None),
            job.marks.iter().map(|&it| it == Mark::Found),
        );
        match job.parent {
            Some((parent, job)) => router.send(
                Target::Linked(parent),
                RingMessage::Receipt { job, reached: bits(reached), found: bits(found) },
            ),
            None => self.done.push((
                job.order.nonce,
                job.items
                    .iter()
                    .zip(reached.zip(found))
                    .map(|(&item, (a, b))| (item, a, b))
                    .collect(),
            )),
        }
    }

    pub fn has_delivery(&self) -> bool {
        !self.deliveries.is_empty()
    }

    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.deliveries.pop_front().inspect(|delivery| self.unread -= delivery.payload.len() + 128)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.checks.first(), self.seen.first()])
    }

    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) {
        self.seen.take_due(now);
        for (_, number) in self.checks.take_due(now) {
            let Some(job) = self.jobs.get(&number).filter(|job| now < job.until) else {
                self.finish(router, number);
                continue;
            };
            self.checks.set(number, Some(job.until.min(now + CHECK_INTERVAL)));
            for (&child, &(contact, _)) in &job.children {
                router.send_on(
                    now,
                    Errand::Job(child),
                    Target::Contact(contact),
                    RingMessage::Ping,
                );
            }
        }
    }
}
