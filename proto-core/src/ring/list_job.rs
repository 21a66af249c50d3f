//! One node's part of one split list: checking the share that brought it, choosing a way for each
//! item, and making the shares that pass items on.

use alloc::{collections::BTreeMap, vec, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use super::{
    certificates::{Flaw, MAX_SKEW, digest, millis},
    merkle::{Item, Tree},
    outgoing::LinkTo,
    router::Router,
    store::Stores,
    types::Splitting,
};
use crate::{
    base::{
        contact::Contact,
        hash::{Hash, hash},
        identity::{PeerId, Signature},
        limits::{MAX_LIST_LEN, MAX_SPLIT_PAYLOAD},
        time::Instant,
    },
    link::Lane,
    wire::ring::{Certificate, Id, Order, RingMessage, Share},
};

const ORDER_LABEL: &str = "relaygrid 1 order";
/// How long a list may be on its way.
pub const LIST_LIFE: Duration = Duration::from_secs(30);
const MAX_HOPS: u8 = 64;
/// Each forwarder gives up this much before its parent, so that a partial receipt is in time.
const HOP_ALLOWANCE: Duration = Duration::from_millis(300);
/// More than a share takes beside its payload and its run of items.
const SHARE_OVERHEAD: usize = 2048;
/// Among how many of the nearest nodes the next hop is chosen.
const NEXT_HOP_CANDIDATES: usize = 3;

/// What a job needs from the rest of the node.
pub struct ListContext<'a> {
    pub now: Instant,
    pub router: &'a mut Router,
    pub stores: &'a Stores,
    pub link: LinkTo<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ItemStatus {
    /// Not reached so far, given up, or another node's to deal with.
    Missed,
    /// A peer that took the payload, or a key whose keeper has no pointer for it.
    Reached,
    /// A key that has a pointer.
    Found,
}

pub struct ItemOutcome {
    pub item: Item,
    pub status: ItemStatus,
}

/// A list of our own whose receipts are in, or whose time is up.
pub struct FinishedList {
    /// The number of the query that sent the list.
    pub nonce: u64,
    pub outcomes: Vec<ItemOutcome>,
}

/// What a node does with one item.
pub enum ItemRoute {
    /// The item is this node, which takes the payload.
    Deliver,
    /// The item is a key, and no node is nearer to it.
    AnswerKey(Id),
    /// The item is a peer that is sent a share of its own.
    Direct(Contact),
    /// The item goes in one of the parts. This is the next hop if it is the first of its part.
    Onward(Contact),
    /// The item is a peer to which there is no way.
    Unreachable,
}

/// The node that sent us a share, and is owed the receipt.
#[derive(Clone, Copy)]
pub struct Parent {
    pub peer: PeerId,
    /// The number that the parent gave the share.
    pub share: u64,
}

/// A node that we sent a share, and that owes us the receipt.
pub struct Child {
    pub contact: Contact,
    /// The indices of the items that it is to deal with, in rising order.
    pub indices: Vec<usize>,
}

pub struct ListJob {
    pub order: Order,
    signature: Signature,
    /// How to call the origin. `None` at the origin.
    pub origin_contact: Option<Contact>,
    hops: u8,
    /// Where `items` begin in the whole list. Every other index is into `items`.
    start: usize,
    items: Vec<Item>,
    /// One for each item.
    pub statuses: Vec<ItemStatus>,
    tree: Tree,
    pub payload: Bytes,
    /// `None` at the origin.
    pub parent: Option<Parent>,
    /// By the number of the share that each was sent.
    pub children: BTreeMap<u64, Child>,
    /// Nodes that have refused a share or been silent, and are routed around.
    pub avoided: Vec<PeerId>,
    /// When the job ends with what it has.
    pub until: Instant,
}

/// One bit for each value, from the lowest bit of the first byte.
fn pack_bits(values: impl Iterator<Item = bool>) -> Bytes {
    let mut bytes = Vec::new();
    for (index, value) in values.enumerate() {
        if index % 8 == 0 {
            bytes.push(0u8);
        }
        if value {
            bytes[index / 8] |= 1 << (index % 8);
        }
    }
    bytes.into()
}

/// A bit beyond the end is not set.
pub fn is_bit_set(bits: &[u8], index: usize) -> bool {
    bits.get(index / 8).is_some_and(|byte| byte & (1 << (index % 8)) != 0)
}

fn payload_hash(payload: &[u8]) -> Hash {
    hash("relaygrid 1 payload", &[payload])
}

/// Where an item lies in the ring. A list with a payload is of peers, and any other is of keys.
fn id_of(order: &Order, item: Item) -> Id {
    if order.payload.is_some() { Id::of_peer(PeerId(item)) } else { Id(item) }
}

/// Checks that a share and its payload are what the origin signed. Returns the tree of its items.
pub fn check_share(share: &Share, payload: &[u8], wall: u64) -> Result<Tree, Flaw> {
    let order = &share.order;
    let (items, odd_bytes) = share.items.as_chunks::<32>();
    let is_within_limits = order.count <= MAX_LIST_LEN
        && payload.len() <= MAX_SPLIT_PAYLOAD
        && odd_bytes.is_empty()
        && Splitting::PARTS.contains(&order.parts)
        && share.hops <= MAX_HOPS;
    if !is_within_limits {
        return Err(Flaw::Oversized);
    }
    let tree = Tree::new(order.count, share.start, items, &share.proof).ok_or(Flaw::Oversized)?;
    if !(wall..=wall + millis(LIST_LIFE + 2 * MAX_SKEW)).contains(&order.expires) {
        return Err(Flaw::Untimely);
    }
    let is_signed_payload = match order.payload {
        Some(signed) => signed == payload_hash(payload),
        None => payload.is_empty(),
    };
    let is_genuine = is_signed_payload
        && tree.root() == order.root
        && order.origin.has_signed(&digest(ORDER_LABEL, order), &share.signature);
    if !is_genuine {
        return Err(Flaw::Forged);
    }
    Ok(tree)
}

impl ListJob {
    /// Sorts and signs a list of our own. `None` if it is empty.
    pub fn at_origin(
        now: Instant,
        router: &Router,
        nonce: u64,
        mut items: Vec<Item>,
        payload: Option<Bytes>,
        how: Splitting,
    ) -> Option<Self> {
        let mut order = Order {
            origin: router.me,
            nonce,
            expires: router.clock.wall(now) + millis(LIST_LIFE + MAX_SKEW),
            payload: payload.as_deref().map(payload_hash),
            root: [0; 32],
            count: 0,
            parts: how.parts,
            goes_direct: how.goes_direct,
        };
        items.sort_by_cached_key(|&item| id_of(&order, item));
        items.dedup();
        let tree = Tree::new(items.len(), 0, &items, &[])?;
        order.root = tree.root();
        order.count = items.len();
        Some(Self {
            order,
            signature: router.identity.sign(&digest(ORDER_LABEL, &order)),
            origin_contact: None,
            hops: 0,
            start: 0,
            statuses: vec![ItemStatus::Missed; items.len()],
            items,
            tree,
            payload: payload.unwrap_or_default(),
            parent: None,
            children: BTreeMap::new(),
            avoided: Vec::new(),
            until: now + LIST_LIFE,
        })
    }

    /// The job for a share that has passed [`check_share`], which gave `tree`.
    pub fn from_share(
        now: Instant,
        from: Contact,
        share: &Share,
        tree: Tree,
        payload: Bytes,
    ) -> Self {
        let (items, _) = share.items.as_chunks::<32>();
        let origin = Contact { peer: share.order.origin, ..share.contact.unwrap_or(from) };
        Self {
            order: share.order,
            signature: share.signature,
            origin_contact: Some(origin),
            hops: share.hops,
            start: share.start,
            items: items.to_vec(),
            statuses: vec![ItemStatus::Missed; items.len()],
            tree,
            payload,
            parent: Some(Parent { peer: from.peer, share: share.job }),
            children: BTreeMap::new(),
            avoided: Vec::new(),
            until: now + (LIST_LIFE - HOP_ALLOWANCE * (u32::from(share.hops) + 1)),
        }
    }

    pub fn item_count(&self) -> usize {
        self.items.len()
    }

    /// About how many bytes the job holds.
    pub fn cost(&self) -> usize {
        self.payload.len() + 256 * self.items.len() + 2048
    }

    /// How long a run of the list one share can hold. Each item has a bit as well.
    pub fn longest_run(&self) -> usize {
        (Lane::Bulk.max_size() - SHARE_OVERHEAD - self.payload.len()) / (size_of::<Item>() + 1)
    }

    /// Chooses the way for one item. If `may_dial`, a peer in the cache is sent its share directly,
    /// as a peer with an open link always is.
    pub fn route(&self, context: &ListContext<'_>, index: usize, may_dial: bool) -> ItemRoute {
        let id = id_of(&self.order, self.items[index]);
        if self.order.payload.is_none() {
            return match self.next_hop(context, id) {
                Some(contact) => ItemRoute::Onward(contact),
                None => ItemRoute::AnswerKey(id),
            };
        }

        let peer = PeerId(self.items[index]);
        if peer == context.router.me {
            return ItemRoute::Deliver;
        }
        let is_avoided = self.avoided.contains(&peer);
        if self.order.goes_direct && !is_avoided {
            if let Some((contact, _)) = (context.link)(peer) {
                return ItemRoute::Direct(contact);
            }
            if may_dial
                && let Some(contact) = context.router.cache.get(id).and_then(Certificate::contact)
            {
                return ItemRoute::Direct(contact);
            }
        }
        if let Some(contact) = self.next_hop(context, id) {
            return ItemRoute::Onward(contact);
        }
        // A guest is sent its copy by the nearest of its keepers.
        if !is_avoided
            && let Some(guest) =
                context.stores.guests.get(id).first().and_then(Certificate::contact)
        {
            return ItemRoute::Direct(guest);
        }
        ItemRoute::Unreachable
    }

    /// A node that is nearer to `target` than we are. Among those that halve the distance, one to which
    /// we have a quick link is better than the nearest, which would have to be dialled.
    fn next_hop(&self, context: &ListContext<'_>, target: Id) -> Option<Contact> {
        if self.hops >= MAX_HOPS {
            return None;
        }
        let router = &*context.router;
        let own_distance = router.distance_to(target);
        let mut candidates = Vec::new();
        for (id, entry) in router.cache.nearest(target) {
            let is_nearer = own_distance.is_none_or(|own| id.distance(target) < own);
            if !is_nearer || candidates.len() == NEXT_HOP_CANDIDATES {
                break;
            }
            let Some(contact) = entry.contact() else { continue };
            // A suspect is still tried if it is the target itself.
            let is_suspect = id != target && router.is_suspect(contact.peer);
            if !is_suspect && !self.avoided.contains(&contact.peer) {
                candidates.push((id.distance(target).approx(), contact));
            }
        }
        // The origin has sent enough copies, so it is used only if there is nobody else.
        if candidates.iter().any(|(_, contact)| contact.peer != self.order.origin) {
            candidates.retain(|(_, contact)| contact.peer != self.order.origin);
        }

        let &(least_distance, nearest) = candidates.first()?;
        let half_of_ours = own_distance.map_or(f64::MAX, |own| own.approx() / 2.0);
        let near_enough = (2.0 * least_distance).min(half_of_ours);
        let linked = candidates
            .iter()
            .filter(|&&(distance, _)| distance <= near_enough)
            .filter_map(|&(_, contact)| {
                let (_, rtt) = (context.link)(contact.peer)?;
                Some((rtt, contact))
            });
        match linked.min() {
            Some((_, quickest)) => Some(quickest),
            None => Some(nearest),
        }
    }

    /// The share that passes on the items at `indices`. It holds the whole run from the first of them
    /// to the last, since only a run can be proved.
    pub fn share(&self, number: u64, indices: &[usize]) -> Share {
        let run = indices[0]..indices[indices.len() - 1] + 1;
        Share {
            job: number,
            order: self.order,
            signature: self.signature,
            contact: self.origin_contact,
            hops: self.hops.saturating_add(1),
            start: self.start + run.start,
            items: self.items[run.clone()].concat().into(),
            todo: pack_bits(run.clone().map(|index| indices.binary_search(&index).is_ok())),
            proof: self.tree.proof(self.start + run.start..self.start + run.end),
        }
    }

    /// Copies what a child's receipt says of its items. The bits count from the start of its run.
    pub fn merge_receipt(&mut self, child: &Child, reached: &[u8], found: &[u8]) {
        for &index in &child.indices {
            let bit = index - child.indices[0];
            if is_bit_set(reached, bit) {
                self.statuses[index] =
                    if is_bit_set(found, bit) { ItemStatus::Found } else { ItemStatus::Reached };
            }
        }
    }

    pub fn receipt_for(&self, parent: Parent) -> RingMessage {
        RingMessage::Receipt {
            job: parent.share,
            reached: pack_bits(self.statuses.iter().map(|&status| status != ItemStatus::Missed)),
            found: pack_bits(self.statuses.iter().map(|&status| status == ItemStatus::Found)),
        }
    }

    pub fn into_finished(self) -> FinishedList {
        let statuses = self.items.into_iter().zip(self.statuses);
        let outcomes = statuses.map(|(item, status)| ItemOutcome { item, status }).collect();
        FinishedList { nonce: self.order.nonce, outcomes }
    }
}
