//! The worlds and their channels: who may see them, and what of them is saved.
//!
//! Each method that changes saved state also writes the journal. Who may ask for a change is in `changes.rs`.
//! An `asker` of `None` is the public.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::ops::Bound;

use tracing::debug;

use super::{
    channel_state::{ChannelState, CharterUpdate},
    journal::{Journal, Key},
};
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    model::channel_rules::is_name,
    wire::{
        directory::{ChannelDescription, Orders, Stored},
        directory_values::{DirectoryError, Posting, Summary, World},
    },
};

/// Worlds that operators have created.
const MAX_WORLDS: usize = 1024;
/// Peers that one world admits.
const MAX_ADMITTED: usize = 65_536;
/// With this many channels in all, one more is refused outside a restricted world.
const MAX_CHANNELS_UNRESTRICTED: usize = 12_288;
/// With this many channels in all, one more is refused in a restricted world too.
const MAX_CHANNELS: usize = 16_384;
const POSTING_LIFE_SECS: u64 = 30 * 86_400;

/// Says whether a posting is taken, given the one that it would replace.
pub type Vetting = fn(&Posting, Option<&Posting>) -> bool;

/// The bytes that a posting counts as, with an allowance for its name and bookkeeping.
pub fn charged_size(posting: &Posting) -> usize {
    posting.body.len() + 1024
}

/// The range of keys that follow the last one of the page before, or all keys for a first page.
pub fn keys_after<K>(last: Option<K>) -> (Bound<K>, Bound<K>) {
    (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

/// How a world came to exist, and who may enter it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum WorldKind {
    /// No operator has created the world. It is open, and exists only while it has a channel.
    #[default]
    Implicit,
    /// An operator has created the world, for anyone.
    Open,
    /// An operator has created the world, for the peers that it admits.
    Restricted,
}

impl WorldKind {
    fn created(is_restricted: bool) -> Self {
        if is_restricted { Self::Restricted } else { Self::Open }
    }
}

#[derive(Default)]
struct WorldState {
    kind: WorldKind,
    admitted: BTreeSet<PeerId>,
    channels: BTreeSet<ChannelId>,
}

#[derive(Default)]
pub struct Catalogue {
    pub operators: BTreeSet<PeerId>,
    pub vetting: Option<Vetting>,
    worlds: BTreeMap<String, WorldState>,
    /// By [key](ChannelDescription::key), which for a private channel is not its id and is never logged.
    pub channels: BTreeMap<ChannelId, ChannelState>,
    /// The sum of the [`charged_size`] of all postings.
    posted_bytes: usize,
    pub journal: Journal,
}

impl Catalogue {
    /// A world that is not known, and the lack of a world, count as implicit.
    pub fn world_kind(&self, world: Option<&str>) -> WorldKind {
        let state = world.and_then(|name| self.worlds.get(name));
        state.map_or(WorldKind::Implicit, |state| state.kind)
    }

    pub fn posted_bytes(&self) -> usize {
        self.posted_bytes
    }

    fn is_operator(&self, asker: Option<PeerId>) -> bool {
        asker.is_some_and(|peer| self.operators.contains(&peer))
    }

    /// Whether `asker` may enter `world`. A hidden channel has no world, so nobody is kept out here.
    pub fn admits(&self, world: Option<&str>, asker: Option<PeerId>) -> bool {
        match world.and_then(|name| self.worlds.get(name)) {
            Some(state) if state.kind == WorldKind::Restricted => {
                self.is_operator(asker) || asker.is_some_and(|peer| state.admitted.contains(&peer))
            }
            _ => true,
        }
    }

    /// Whether a channel's world has been removed, so that its members must go.
    pub fn is_orphan(&self, channel: &ChannelState) -> bool {
        channel.world().is_some_and(|world| !self.worlds.contains_key(world))
    }

    /// A channel that `asker` may not see gives the same error as one that does not exist.
    pub fn visible_channel(
        &self,
        key: ChannelId,
        asker: Option<PeerId>,
    ) -> Result<&ChannelState, DirectoryError> {
        let channel = self.channels.get(&key).ok_or(DirectoryError::Unknown)?;
        let is_visible = self.is_operator(asker)
            || (self.admits(channel.world(), asker) && channel.is_visible_to(asker));
        if !is_visible {
            return Err(DirectoryError::Unknown);
        }
        Ok(channel)
    }

    /// A world, counting only the channels that `asker` may see.
    fn visible_world(&self, name: &str, asker: Option<PeerId>) -> Option<World> {
        let state = self.worlds.get(name)?;
        if !self.admits(Some(name), asker) {
            return None;
        }
        let mut channels = 0;
        let mut members = 0;
        for &key in &state.channels {
            if let Ok(channel) = self.visible_channel(key, asker) {
                channels += 1;
                members += channel.topology.member_count();
            }
        }
        if channels == 0 && state.kind == WorldKind::Implicit {
            return None;
        }
        let is_restricted = state.kind == WorldKind::Restricted;
        Some(World { name: name.into(), is_restricted, channels, members })
    }

    pub fn visible_worlds(
        &self,
        asker: Option<PeerId>,
        after: Option<String>,
    ) -> impl Iterator<Item = World> {
        let later = self.worlds.range(keys_after(after));
        later.filter_map(move |(name, _)| self.visible_world(name, asker))
    }

    pub fn visible_channels(
        &self,
        world: &str,
        asker: Option<PeerId>,
        after: Option<ChannelId>,
    ) -> Result<impl Iterator<Item = Summary> + use<'_>, DirectoryError> {
        if self.visible_world(world, asker).is_none() {
            return Err(DirectoryError::Unknown);
        }
        let later = self.worlds[world].channels.range(keys_after(after));
        Ok(later.filter_map(move |&key| self.visible_channel(key, asker).ok()?.summary()))
    }

    /// Creates a world, or changes whether it is restricted. Returns its channels.
    pub fn create_world(
        &mut self,
        name: String,
        is_restricted: bool,
    ) -> Result<Vec<ChannelId>, DirectoryError> {
        if !is_name(&name) {
            return Err(DirectoryError::Invalid);
        }
        let created = self.worlds.iter().filter(|(_, state)| state.kind != WorldKind::Implicit);
        if created.filter(|(other, _)| **other != name).count() >= MAX_WORLDS {
            return Err(DirectoryError::Full);
        }
        debug!(world = ?name, is_restricted, "created a world");
        let stored = Stored::World { name: name.clone(), is_restricted };
        self.journal.write(Key::World(&name), Some(stored));
        let state = self.worlds.entry(name).or_default();
        state.kind = WorldKind::created(is_restricted);
        Ok(state.channels.iter().copied().collect())
    }

    /// Returns the channels that the world had.
    pub fn remove_world(&mut self, name: &str) -> Result<Vec<ChannelId>, DirectoryError> {
        let state = self.worlds.remove(name).ok_or(DirectoryError::Unknown)?;
        debug!(world = ?name, "removed a world");
        self.journal.write(Key::World(name), None);
        for &peer in &state.admitted {
            self.journal.write(Key::Admission(name, peer), None);
        }
        for &key in &state.channels {
            self.clear_channel(key);
        }
        Ok(state.channels.into_iter().collect())
    }

    /// Lets `peer` into a created world, or no longer. Returns the world's channels that `peer` is in.
    pub fn set_admitted(
        &mut self,
        world: &str,
        peer: PeerId,
        is_admitted: bool,
    ) -> Result<Vec<ChannelId>, DirectoryError> {
        let state = match self.worlds.get_mut(world) {
            Some(state) if state.kind != WorldKind::Implicit => state,
            _ => return Err(DirectoryError::Unknown),
        };
        let key = Key::Admission(world, peer);
        if is_admitted {
            if state.admitted.len() >= MAX_ADMITTED {
                return Err(DirectoryError::Full);
            }
            self.journal.write(key, Some(Stored::Admission { world: world.into(), peer }));
            state.admitted.insert(peer);
        } else {
            self.journal.write(key, None);
            state.admitted.remove(&peer);
        }
        debug!(?world, ?peer, is_admitted, "changed whom a world admits");
        let channels = state.channels.iter().copied();
        Ok(channels.filter(|key| self.channels[key].topology.contains(peer)).collect())
    }

    /// Adds the channel that is described. If it is here already, takes the charter if that is newer.
    pub fn add_or_amend(
        &mut self,
        key: ChannelId,
        description: ChannelDescription,
    ) -> Result<CharterUpdate, DirectoryError> {
        if let Some(channel) = self.channels.get_mut(&key) {
            let update = channel.amend(&description)?;
            if update == CharterUpdate::Amended && channel.is_persistent() {
                self.save_channel(key);
            }
            return Ok(update);
        }
        let limit = match self.world_kind(description.names().map(|(world, _)| world)) {
            WorldKind::Implicit | WorldKind::Open => MAX_CHANNELS_UNRESTRICTED,
            WorldKind::Restricted => MAX_CHANNELS,
        };
        if self.channels.len() >= limit {
            return Err(DirectoryError::Full);
        }
        let channel = ChannelState::new(description)?;
        debug!(channel = %channel.id(), world = ?channel.world(), "added a channel to the directory");
        if let Some(world) = channel.world() {
            self.worlds.entry(world.into()).or_default().channels.insert(key);
        }
        self.channels.insert(key, channel);
        Ok(CharterUpdate::Unchanged)
    }

    /// Forgets a channel that has no members and is not persistent, and an implicit world that this empties.
    pub fn remove_if_unused(&mut self, key: ChannelId) {
        let Some(channel) = self.channels.get(&key) else { return };
        if channel.is_persistent() || channel.topology.member_count() > 0 {
            return;
        }
        debug!(channel = %channel.id(), "removed an unused channel from the directory");
        if let Some(world) = channel.world()
            && let Some(state) = self.worlds.get_mut(world)
        {
            state.channels.remove(&key);
            if state.channels.is_empty() && state.kind == WorldKind::Implicit {
                self.worlds.remove(world);
            }
        }
        self.channels.remove(&key);
    }

    /// Writes a channel's record, or deletes the record if the channel is not persistent.
    fn save_channel(&mut self, key: ChannelId) {
        let stored = match self.channels.get(&key) {
            Some(channel) if channel.is_persistent() => Some(Stored::Channel {
                place: channel.description.clone().into(),
                creator: channel.creator,
                orders: channel.orders.clone(),
            }),
            _ => None,
        };
        self.journal.write(Key::Channel(key), stored);
    }

    /// Changes a channel and saves it. The channel is forgotten if that leaves it unused.
    pub fn update_channel(&mut self, key: ChannelId, change: impl FnOnce(&mut ChannelState)) {
        if let Some(channel) = self.channels.get_mut(&key) {
            change(channel);
        }
        self.save_channel(key);
        self.remove_if_unused(key);
    }

    /// Drops all that makes a channel persistent, so that it lasts only while it has members.
    pub fn clear_channel(&mut self, key: ChannelId) {
        self.remove_postings(key, |_| true);
        self.update_channel(key, |channel| {
            channel.creator = None;
            channel.orders = Orders::default();
        });
    }

    /// Adds or replaces a posting, and saves it. Its channel is saved with it, unless that was saved before.
    pub fn add_posting(&mut self, posting: Posting) {
        let key = posting.channel;
        let was_persistent = self.channels.get(&key).is_some_and(ChannelState::is_persistent);
        let stored = Stored::Posting { posting: posting.clone() };
        self.journal.write(Key::Posting(key, &posting.name), Some(stored));
        self.insert_posting(posting);
        if !was_persistent {
            self.save_channel(key);
        }
    }

    /// Returns `None` if the posting's channel is not here.
    fn insert_posting(&mut self, posting: Posting) -> Option<()> {
        let channel = self.channels.get_mut(&posting.channel)?;
        self.posted_bytes += charged_size(&posting);
        if let Some(replaced) = channel.postings.insert(posting.name.clone(), posting) {
            self.posted_bytes -= charged_size(&replaced);
        }
        Some(())
    }

    fn remove_postings(&mut self, key: ChannelId, should_remove: impl Fn(&Posting) -> bool) {
        let Some(channel) = self.channels.get_mut(&key) else { return };
        for (name, posting) in channel.postings.extract_if(.., |_, posting| should_remove(posting))
        {
            debug!(channel = %key, ?name, "removed a posting");
            self.posted_bytes -= charged_size(&posting);
            self.journal.write(Key::Posting(key, &name), None);
        }
    }

    pub fn expire_postings(&mut self, wall_secs: u64) {
        let is_expired = |posting: &Posting| posting.time_secs + POSTING_LIFE_SECS < wall_secs;
        let mut affected = Vec::new();
        for (&key, channel) in &self.channels {
            if channel.postings.values().any(is_expired) {
                affected.push(key);
            }
        }
        for key in affected {
            self.remove_postings(key, is_expired);
            self.save_channel(key);
            self.remove_if_unused(key);
        }
    }

    /// Takes back a record that was saved, or returns `None` if it cannot. A posting must come after its channel.
    pub fn restore(&mut self, stored: Stored) -> Option<()> {
        match stored {
            Stored::World { name, is_restricted } => {
                self.worlds.entry(name).or_default().kind = WorldKind::created(is_restricted);
            }
            Stored::Admission { world, peer } => {
                self.worlds.entry(world).or_default().admitted.insert(peer);
            }
            Stored::Channel { place, creator, orders } => {
                let key = place.key();
                self.add_or_amend(key, *place).ok()?;
                if let Some(channel) = self.channels.get_mut(&key) {
                    channel.creator = creator;
                    channel.orders = orders;
                }
            }
            Stored::Posting { posting } => self.insert_posting(posting)?,
        }
        Some(())
    }
}
