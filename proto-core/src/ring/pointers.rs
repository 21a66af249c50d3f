//! This node's own pointers: keys that it holds, and channels that it is in.
//!
//! A channel's pointer is sealed under a key made from the channel's id, and signed with a key made
//! for that pointer alone, so it shows neither the channel nor the member to whoever keeps it.

use alloc::{collections::BTreeMap, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use rand::RngExt;

use super::{
    Instance,
    certificates::{MAX_ADDRS, millis, next_issue},
    router::Router,
};
use crate::{
    base::{
        contact::Contact,
        identity::hash,
        ids::ChannelId,
        time::{Deadlines, Instant},
    },
    model::nat::Reachability,
    wire::{
        codec::{Reader, Writer},
        ring::{Id, Pointer, Record},
    },
};

struct Own {
    /// `None` for a key, whose pointer is renewed for as long as we hold it.
    channel: Option<ChannelId>,
    life: Duration,
    issued: u64,
    is_withdrawn: bool,
}

pub struct Pointers {
    own: BTreeMap<Id, Own>,
    timers: Deadlines<Id>,
}

pub fn channel_key(channel: ChannelId) -> Id {
    Id(hash("relaygrid 1 channel key", &[&channel.0]))
}

fn cipher(channel: ChannelId) -> Aes256Gcm {
    Aes256Gcm::new(&hash("relaygrid 1 channel seal", &[&channel.0]).into())
}

/// The member that a channel's pointer leads to.
pub fn unseal(channel: ChannelId, pointer: &Pointer) -> Option<Contact> {
    let mut value = pointer.record.value.to_vec();
    let (nonce, rest) = value.split_first_chunk_mut::<12>()?;
    let (text, tag) = rest.split_last_chunk_mut::<16>()?;
    cipher(channel)
        .decrypt_inout_detached(&(*nonce).into(), &[], (&mut *text).into(), &(*tag).into())
        .ok()?;
    Reader(text).last().ok()
}

/// The holder that a key's pointer leads to.
pub fn holder(pointer: &Pointer) -> Option<Instance> {
    let Record { signer, expires, ref value, .. } = pointer.record;
    let addrs: Vec<SocketAddr> = Reader(value).last().ok()?;
    (addrs.len() <= MAX_ADDRS).then(|| Instance {
        peer: signer,
        addrs,
        expires: Duration::from_millis(expires),
    })
}

impl Pointers {
    pub fn new() -> Self {
        Self { own: BTreeMap::new(), timers: Deadlines::new() }
    }

    pub fn count(&self) -> usize {
        self.own.len()
    }

    pub fn keys(&self) -> Vec<(Id, Option<ChannelId>)> {
        self.own.iter().map(|(&key, own)| (key, own.channel)).collect()
    }

    pub fn hold(&mut self, now: Instant, key: Id, channel: Option<ChannelId>, life: Duration) {
        let issued = self.own.get(&key).map_or(0, |old| old.issued);
        self.own.insert(key, Own { channel, life, issued, is_withdrawn: false });
        self.timers.set(key, Some(now + if channel.is_some() { life } else { life / 3 }));
    }

    /// Returns whether there was a pointer, which the next `sign` then withdraws.
    pub fn withdraw(&mut self, key: Id) -> bool {
        self.own.get_mut(&key).is_some_and(|own| !core::mem::replace(&mut own.is_withdrawn, true))
    }

    /// The pointer as of now, unless we do not yet know our address.
    pub fn sign(&mut self, now: Instant, router: &mut Router, key: Id) -> Option<Pointer> {
        let (own, &addr) = (self.own.get_mut(&key)?, router.presence.addrs.first()?);
        own.issued = next_issue(own.issued, router.witness.wall(now));
        let mut value = Vec::new();
        match own.channel {
            _ if own.is_withdrawn => {}
            None => _ = value.put(&router.presence.addrs),
            Some(channel) => {
                let nonce: [u8; 12] = router.rng.random();
                let Reachability { relays, is_reachable, .. } = router.presence;
                value.put(&nonce).put(&Contact {
                    peer: router.me,
                    addr,
                    kind: router.traits(now).kind,
                    is_reachable,
                    relays,
                });
                let tag = cipher(channel).encrypt_inout_detached(
                    &nonce.into(),
                    &[],
                    (&mut value[12..]).into(),
                );
                value.bytes(&tag.ok()?);
            }
        }
        let signer =
            own.channel.map_or(router.identity.clone(), |_| router.identity.derive(&key.0));
        let (issued, expires) = (own.issued, own.issued + millis(own.life));
        Some(Pointer::sign(
            Record { key, signer: signer.peer_id(), issued, expires, value: value.into() },
            &signer,
        ))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first()
    }

    /// Returns the keys whose pointers are to be stored again.
    pub fn handle_timeout(&mut self, now: Instant) -> Vec<Id> {
        let mut due: Vec<_> = self.timers.take_due(now).into_iter().map(|(_, key)| key).collect();
        due.retain(|&key| match self.own.get(&key) {
            Some(&Own { channel: None, is_withdrawn: false, life, .. }) => {
                self.hold(now, key, None, life);
                true
            }
            _ => {
                self.own.remove(&key);
                false
            }
        });
        due
    }
}
