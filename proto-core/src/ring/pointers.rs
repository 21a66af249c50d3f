//! This node's own pointers: keys that it holds, and channels that it is in.
//!
//! A channel's pointer is sealed under a key made from the channel's id, and signed with a key made
//! for that pointer alone, so it shows neither the channel nor the member to whoever keeps it.

use alloc::{collections::BTreeMap, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use rand::RngExt;

use super::{
    certificates::{MAX_ADDRS, millis, next_issue},
    router::Router,
    types::Instance,
};
use crate::{
    base::{contact::Contact, deadlines::Deadlines, hash::hash, ids::ChannelId, time::Instant},
    model::nat::Reachability,
    wire::{
        codec::{Reader, Writer},
        ring::{Id, Pointer, Record},
    },
};

const NONCE_LEN: usize = 12;
const TAG_LEN: usize = 16;

struct OwnPointer {
    /// `None` for a key, whose pointer is renewed for as long as we hold it.
    channel: Option<ChannelId>,
    life: Duration,
    /// When the pointer was last signed.
    issued: u64,
    is_withdrawn: bool,
}

pub struct Pointers {
    own: BTreeMap<Id, OwnPointer>,
    /// When the pointer to a key is renewed, or any other is forgotten.
    timers: Deadlines<Id>,
}

/// The key under which a channel's members leave their pointers.
pub fn channel_key(channel: ChannelId) -> Id {
    Id(hash("relaygrid 1 channel key", &[&channel.0]))
}

fn cipher(channel: ChannelId) -> Aes256Gcm {
    Aes256Gcm::new(&hash("relaygrid 1 channel seal", &[&channel.0]).into())
}

/// The value of a channel's pointer: the nonce, the encrypted contact and the tag.
fn seal(channel: ChannelId, nonce: [u8; NONCE_LEN], member: &Contact) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    value.put(&nonce).put(member);
    let text = &mut value[NONCE_LEN..];
    let tag = cipher(channel).encrypt_inout_detached(&nonce.into(), &[], text.into()).ok()?;
    value.bytes(&tag);
    Some(value)
}

/// The member that a channel's pointer leads to.
pub fn open(channel: ChannelId, pointer: &Pointer) -> Option<Contact> {
    let mut value = pointer.record.value.to_vec();
    let (nonce, rest) = value.split_first_chunk_mut::<NONCE_LEN>()?;
    let (text, tag) = rest.split_last_chunk_mut::<TAG_LEN>()?;
    cipher(channel)
        .decrypt_inout_detached(&(*nonce).into(), &[], (&mut *text).into(), &(*tag).into())
        .ok()?;
    Reader(text).last().ok()
}

/// The holder that a key's pointer leads to.
pub fn holder(pointer: &Pointer) -> Option<Instance> {
    let Record { signer, expires, ref value, .. } = pointer.record;
    let addrs: Vec<SocketAddr> = Reader(value).last().ok()?;
    if addrs.len() > MAX_ADDRS {
        return None;
    }
    Some(Instance { peer: signer, addrs, expires: Duration::from_millis(expires) })
}

impl Pointers {
    pub fn new() -> Self {
        Self { own: BTreeMap::new(), timers: Deadlines::new() }
    }

    pub fn count(&self) -> usize {
        self.own.len()
    }

    pub fn keys(&self) -> Vec<Id> {
        self.own.keys().copied().collect()
    }

    /// The channel that the pointer under `key` is for, if any.
    pub fn channel(&self, key: Id) -> Option<ChannelId> {
        self.own.get(&key)?.channel
    }

    pub fn hold(&mut self, now: Instant, key: Id, channel: Option<ChannelId>, life: Duration) {
        let issued = self.own.get(&key).map_or(0, |old| old.issued);
        self.own.insert(key, OwnPointer { channel, life, issued, is_withdrawn: false });
        let due_in = if channel.is_some() { life } else { life / 3 };
        self.timers.set(key, Some(now + due_in));
    }

    /// Returns whether there was a pointer, which the next `sign` then withdraws.
    pub fn withdraw(&mut self, key: Id) -> bool {
        match self.own.get_mut(&key) {
            Some(own) if !own.is_withdrawn => {
                own.is_withdrawn = true;
                true
            }
            _ => false,
        }
    }

    /// The pointer as of now, unless we do not yet know our address.
    pub fn sign(&mut self, now: Instant, router: &mut Router, key: Id) -> Option<Pointer> {
        let own = self.own.get_mut(&key)?;
        let &addr = router.reachability.addrs.first()?;
        own.issued = next_issue(own.issued, router.clock.wall(now));
        let value = if own.is_withdrawn {
            Vec::new()
        } else if let Some(channel) = own.channel {
            let Reachability { relays, is_reachable, .. } = router.reachability;
            let member =
                Contact { peer: router.me, addr, kind: router.nat_kind, is_reachable, relays };
            seal(channel, router.rng.random(), &member)?
        } else {
            let mut addrs = Vec::new();
            addrs.put(&router.reachability.addrs);
            addrs
        };
        let signer = match own.channel {
            Some(_) => router.identity.derive(&key.0),
            None => router.identity.clone(),
        };
        let record = Record {
            key,
            signer: signer.peer_id(),
            issued: own.issued,
            expires: own.issued + millis(own.life),
            value: value.into(),
        };
        Some(Pointer::sign(record, &signer))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first()
    }

    /// Returns the keys whose pointers are to be stored again.
    pub fn handle_timeout(&mut self, now: Instant) -> Vec<Id> {
        let mut renewed = Vec::new();
        for (_, key) in self.timers.take_due(now) {
            match self.own.get(&key) {
                Some(&OwnPointer { channel: None, is_withdrawn: false, life, .. }) => {
                    self.hold(now, key, None, life);
                    renewed.push(key);
                }
                _ => {
                    self.own.remove(&key);
                }
            }
        }
        renewed
    }
}
