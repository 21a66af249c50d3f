//! The worlds and their channels: who may see and change them, and what of them is saved.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::ops::Bound;

use super::{
    Vetting,
    channel_state::Room,
    journal::{Journal, Key},
};
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    directory::MAX_POSTING_SIZE,
    model::{channel_description::is_name, channel_rules::check_degree},
    wire::{
        directory::{Change, ChannelDescription, Orders, Stored},
        directory_values::{DirectoryError, Posting, Summary, World},
        guard::MAX_NAMED,
    },
};

const MAX_WORLDS: usize = 1024;
const MAX_ADMITTED: usize = 65_536;
/// Channels at which one more is refused: outside a restricted world, and in one.
const MAX_ROOMS: (usize, usize) = (12_288, 16_384);
/// Outside restricted worlds: the channels that are saved, and those that one key has created.
const MAX_KEPT: (usize, usize) = (4096, 512);
const MAX_POSTINGS: usize = 4096;
/// Of postings: in all, and in one channel.
const MAX_POSTED_BYTES: (usize, usize) = (512 << 20, 128 << 20);
const POSTING_LIFE_SECS: u64 = 30 * 86_400;

type Outcome<T = ()> = Result<T, DirectoryError>;

fn ensure(condition: bool, error: DirectoryError) -> Outcome {
    condition.then_some(()).ok_or(error)
}

fn weight(posting: &Posting) -> usize {
    posting.body.len() + 1024
}

/// A world exists while an operator has created it or it has a channel.
#[derive(Default)]
struct Shelf {
    /// Whether it is restricted, if an operator has created it.
    restriction: Option<bool>,
    admitted: BTreeSet<PeerId>,
    channels: BTreeSet<ChannelId>,
}

#[derive(Default)]
pub struct Catalogue {
    pub operators: BTreeSet<PeerId>,
    pub vetting: Option<Vetting>,
    worlds: BTreeMap<String, Shelf>,
    pub rooms: BTreeMap<ChannelId, Room>,
    posted_bytes: usize,
    pub journal: Journal,
}

impl Catalogue {
    /// Whether a world is restricted, if an operator has created it.
    pub fn restriction(&self, world: &str) -> Option<bool> {
        self.worlds.get(world)?.restriction
    }

    fn is_operator(&self, asker: Option<PeerId>) -> bool {
        asker.is_some_and(|peer| self.operators.contains(&peer))
    }

    /// An `asker` of `None` is the public.
    pub fn admits(&self, world: Option<&str>, asker: Option<PeerId>) -> bool {
        let restricted =
            world.and_then(|it| self.worlds.get(it)).filter(|it| it.restriction == Some(true));
        self.is_operator(asker)
            || restricted.is_none_or(|it| asker.is_some_and(|peer| it.admitted.contains(&peer)))
    }

    /// A channel that `asker` may not see is one that does not exist.
    pub fn room(&self, key: ChannelId, asker: Option<PeerId>) -> Outcome<&Room> {
        let is_shown = |it: &&Room| {
            self.is_operator(asker) || (self.admits(it.world(), asker) && it.is_open_to(asker))
        };
        self.rooms.get(&key).filter(is_shown).ok_or(DirectoryError::Unknown)
    }

    fn world(&self, name: &str, asker: Option<PeerId>) -> Option<World> {
        let shelf = self.worlds.get(name).filter(|_| self.admits(Some(name), asker))?;
        let rooms = shelf.channels.iter().filter_map(|&key| self.room(key, asker).ok());
        let (channels, members) =
            rooms.fold((0, 0), |(count, sum), room| (count + 1, sum + room.census.count()));
        let is_restricted = shelf.restriction == Some(true);
        (channels > 0 || shelf.restriction.is_some()).then(|| World {
            name: name.into(),
            is_restricted,
            channels,
            members,
        })
    }

    pub fn worlds(
        &self,
        asker: Option<PeerId>,
        after: Option<String>,
    ) -> impl Iterator<Item = World> {
        let later =
            self.worlds.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        later.filter_map(move |(name, _)| self.world(name, asker))
    }

    pub fn channels(
        &self,
        world: &str,
        asker: Option<PeerId>,
        after: Option<ChannelId>,
    ) -> Outcome<impl Iterator<Item = Summary> + use<'_>> {
        self.world(world, asker).ok_or(DirectoryError::Unknown)?;
        let later = self.worlds[world]
            .channels
            .range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        Ok(later.filter_map(move |&key| self.room(key, asker).ok()?.summary()))
    }

    /// Makes a room for a description, or takes its charter if that is newer. Returns whether it was.
    pub fn open(&mut self, key: ChannelId, place: ChannelDescription) -> Outcome<bool> {
        if let Some(room) = self.rooms.get_mut(&key) {
            let is_amended = room.amend(&place)?;
            if is_amended && room.is_kept() {
                self.save(key);
            }
            return Ok(is_amended);
        }
        let is_open = self.admits(place.names().map(|(world, _)| world), None);
        ensure(
            self.rooms.len() < if is_open { MAX_ROOMS.0 } else { MAX_ROOMS.1 },
            DirectoryError::Full,
        )?;
        let room = Room::new(place)?;
        room.world()
            .into_iter()
            .for_each(|it| _ = self.worlds.entry(it.into()).or_default().channels.insert(key));
        self.rooms.insert(key, room);
        Ok(false)
    }

    /// Forgets a channel that has no members and is not kept.
    pub fn tidy(&mut self, key: ChannelId) {
        let is_unused = |_: &_, room: &mut Room| !room.is_kept() && room.census.count() == 0;
        let Some((_, room)) = self.rooms.extract_if(key..=key, is_unused).next() else { return };
        if let Some(world) = room.world()
            && let Some(shelf) = self.worlds.get_mut(world)
        {
            shelf.channels.remove(&key);
            if shelf.channels.is_empty() && shelf.restriction.is_none() {
                self.worlds.remove(world);
            }
        }
    }

    fn save(&mut self, key: ChannelId) {
        let kept = self.rooms.get(&key).filter(|it| it.is_kept());
        let stored = kept.map(|it| Stored::Channel {
            place: it.place.clone().into(),
            creator: it.creator,
            orders: it.orders.clone(),
        });
        self.journal.write(Key::Channel(key), stored);
    }

    /// Whether `asker` may cause `room` to be saved.
    fn may_keep(&self, room: &Room, asker: PeerId) -> Outcome {
        if room.is_kept() || self.operators.contains(&asker) || !self.admits(room.world(), None) {
            return Ok(());
        }
        let kept = self.rooms.values().filter(|it| it.is_kept());
        let (all, own) = kept
            .fold((0, 0), |(all, own), it| (all + 1, own + usize::from(it.creator == Some(asker))));
        ensure(all < MAX_KEPT.0 && own < MAX_KEPT.1, DirectoryError::Full)
    }

    fn update(&mut self, key: ChannelId, change: impl FnOnce(&mut Room)) {
        self.rooms.entry(key).and_modify(change);
        self.save(key);
        self.tidy(key);
    }

    fn unpost(&mut self, key: ChannelId, is_over: impl Fn(&Posting) -> bool) {
        for (name, posting) in self
            .rooms
            .get_mut(&key)
            .into_iter()
            .flat_map(|it| it.postings.extract_if(.., |_, it| is_over(it)))
        {
            self.posted_bytes -= weight(&posting);
            self.journal.write(Key::Posting(key, &name), None);
        }
    }

    fn release(&mut self, key: ChannelId) {
        self.unpost(key, |_| true);
        self.update(key, |room| (room.creator, room.orders) = Default::default());
    }

    pub fn expire(&mut self, wall_secs: u64) {
        let is_over = |it: &Posting| it.time_secs + POSTING_LIFE_SECS < wall_secs;
        let stale = self.rooms.iter().filter(|(_, room)| room.postings.values().any(is_over));
        for key in stale.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.unpost(key, is_over);
            self.update(key, |_| {});
        }
    }

    /// Makes a change, or none. Returns the channels whose members it may concern.
    pub fn change(
        &mut self,
        asker: PeerId,
        wall_secs: u64,
        change: Change,
    ) -> Outcome<Vec<ChannelId>> {
        let (channel, outcome) = match change {
            Change::CreateWorld { .. } | Change::RemoveWorld { .. } | Change::Admit { .. }
                if !self.operators.contains(&asker) =>
            {
                return Err(DirectoryError::NotAllowed);
            }
            Change::CreateWorld { name, is_restricted } => {
                return self.create_world(name, is_restricted);
            }
            Change::RemoveWorld { name } => return self.remove_world(&name),
            Change::Admit { world, peer, is_admitted } => {
                return self.admit(world, peer, is_admitted);
            }
            Change::Post { channel, name, body } => {
                return self
                    .post(Posting { channel, name, author: asker, time_secs: wall_secs, body })
                    .map(|()| Vec::new());
            }
            Change::CreateChannel { place } => {
                let (key, outcome) = (place.key(), self.create_channel(asker, *place));
                self.tidy(key);
                (key, outcome)
            }
            Change::RemoveChannel { channel } => {
                // Whoever merely listed a channel must not undo orders or others' postings.
                let room = self.room(channel, Some(asker))?;
                let is_its_own = room.creator == Some(asker)
                    && room.orders == Orders::default()
                    && room.postings.values().all(|it| it.author == asker);
                ensure(is_its_own || self.may_order(room, asker), DirectoryError::NotAllowed)?;
                self.release(channel);
                (channel, Ok(()))
            }
            Change::Expel { channel, peer } => {
                let room = self.room(channel, Some(asker))?;
                ensure(!room.is_owned_by(peer), DirectoryError::NotAllowed)?;
                ensure(
                    room.orders.expelled.len() < MAX_NAMED || room.orders.expelled.contains(&peer),
                    DirectoryError::Full,
                )?;
                (channel, self.order(channel, asker, |it| _ = it.expelled.insert(peer)))
            }
            Change::SetDegree { channel, degree } => {
                ensure(
                    degree.is_none_or(|it| check_degree(it.into()).is_ok()),
                    DirectoryError::Invalid,
                )?;
                (channel, self.order(channel, asker, |it| it.degree = degree))
            }
            Change::SetRedundancyLists { channel, on } => {
                (channel, self.order(channel, asker, |it| it.redundancy_lists = on))
            }
        };
        outcome.map(|()| [channel].into())
    }

    fn may_order(&self, room: &Room, asker: PeerId) -> bool {
        // Operators could not find a hidden channel to remove it, so nobody else may have one saved.
        self.operators.contains(&asker) || (room.is_owned_by(asker) && room.world().is_some())
    }

    fn order(
        &mut self,
        key: ChannelId,
        asker: PeerId,
        change: impl FnOnce(&mut Orders),
    ) -> Outcome {
        let room = self.room(key, Some(asker))?;
        ensure(self.may_order(room, asker), DirectoryError::NotAllowed)?;
        self.may_keep(room, asker)?;
        self.update(key, |room| change(&mut room.orders));
        Ok(())
    }

    fn create_world(&mut self, name: String, is_restricted: bool) -> Outcome<Vec<ChannelId>> {
        ensure(is_name(&name), DirectoryError::Invalid)?;
        let others =
            self.worlds.iter().filter(|(other, it)| it.restriction.is_some() && **other != name);
        ensure(others.count() < MAX_WORLDS, DirectoryError::Full)?;
        self.journal
            .write(Key::World(&name), Some(Stored::World { name: name.clone(), is_restricted }));
        let shelf = self.worlds.entry(name).or_default();
        shelf.restriction = Some(is_restricted);
        Ok(shelf.channels.iter().copied().collect())
    }

    fn remove_world(&mut self, name: &str) -> Outcome<Vec<ChannelId>> {
        let shelf = self.worlds.remove(name).ok_or(DirectoryError::Unknown)?;
        self.journal.write(Key::World(name), None);
        shelf
            .admitted
            .iter()
            .for_each(|&peer| self.journal.write(Key::Admission(name, peer), None));
        shelf.channels.iter().for_each(|&key| self.release(key));
        Ok(shelf.channels.into_iter().collect())
    }

    /// Whether a channel's world has been removed, so that its members must go.
    pub fn is_orphan(&self, room: &Room) -> bool {
        room.world().is_some_and(|world| !self.worlds.contains_key(world))
    }

    fn admit(&mut self, world: String, peer: PeerId, is_admitted: bool) -> Outcome<Vec<ChannelId>> {
        let shelf = self
            .worlds
            .get_mut(&world)
            .filter(|it| it.restriction.is_some())
            .ok_or(DirectoryError::Unknown)?;
        ensure(!is_admitted || shelf.admitted.len() < MAX_ADMITTED, DirectoryError::Full)?;
        let stored = is_admitted.then(|| Stored::Admission { world: world.clone(), peer });
        self.journal.write(Key::Admission(&world, peer), stored);
        _ = if is_admitted { shelf.admitted.insert(peer) } else { shelf.admitted.remove(&peer) };
        Ok(shelf
            .channels
            .iter()
            .copied()
            .filter(|key| self.rooms[key].census.get(peer).is_some())
            .collect())
    }

    fn create_channel(&mut self, asker: PeerId, place: ChannelDescription) -> Outcome {
        let (key, (world, _)) = (place.key(), place.names().ok_or(DirectoryError::Invalid)?);
        ensure(self.admits(Some(world), Some(asker)), DirectoryError::Unknown)?;
        // Judged by what the asker has sent, so that the answer does not show whether the channel is here.
        let is_operator = self.operators.contains(&asker);
        ensure(
            is_operator || place.charter.as_ref().is_none_or(|it| it.owner == asker),
            DirectoryError::NotAllowed,
        )?;
        self.open(key, place.clone())?;
        let room = self.room(key, Some(asker))?;
        let is_free = room.creator.map_or(room.place == place, |it| it == asker);
        ensure(is_free || self.may_order(room, asker), DirectoryError::Taken)?;
        self.may_keep(room, asker)?;
        self.update(key, |room| {
            (room.creator, room.place) =
                (Some(asker), ChannelDescription { charter: room.place.charter.take(), ..place })
        });
        Ok(())
    }

    fn post(&mut self, posting: Posting) -> Outcome {
        let (key, room) = (posting.channel, self.room(posting.channel, Some(posting.author))?);
        ensure(room.census.get(posting.author).is_some(), DirectoryError::NotMember)?;
        ensure(is_name(&posting.name) && room.world().is_some(), DirectoryError::Invalid)?;
        ensure(posting.body.len() <= MAX_POSTING_SIZE, DirectoryError::TooLarge)?;
        let old = room.postings.get(&posting.name);
        let growth = weight(&posting).saturating_sub(old.map_or(0, weight));
        let has_room = (old.is_some() || room.postings.len() < MAX_POSTINGS)
            && self.posted_bytes + growth <= MAX_POSTED_BYTES.0
            && room.postings.values().map(weight).sum::<usize>() + growth <= MAX_POSTED_BYTES.1;
        ensure(has_room, DirectoryError::Full)?;
        let is_authors = || old.is_none_or(|old| old.author == posting.author);
        ensure(
            self.vetting.map_or_else(is_authors, |vet| vet(&posting, old)),
            DirectoryError::Rejected,
        )?;
        self.may_keep(room, posting.author)?;
        let was_kept = room.is_kept();
        self.journal.write(
            Key::Posting(key, &posting.name),
            Some(Stored::Posting { posting: posting.clone() }),
        );
        self.file(posting);
        if !was_kept {
            self.save(key);
        }
        Ok(())
    }

    fn file(&mut self, posting: Posting) -> Option<()> {
        let room = self.rooms.get_mut(&posting.channel)?;
        self.posted_bytes += weight(&posting);
        self.posted_bytes -=
            room.postings.insert(posting.name.clone(), posting).as_ref().map_or(0, weight);
        Some(())
    }

    /// Takes back what was saved. A posting must come after its channel.
    pub fn restore(&mut self, stored: Stored) -> Option<()> {
        match stored {
            Stored::World { name, is_restricted } => {
                self.worlds.entry(name).or_default().restriction = Some(is_restricted)
            }
            Stored::Admission { world, peer } => {
                _ = self.worlds.entry(world).or_default().admitted.insert(peer)
            }
            Stored::Channel { place, creator, orders } => {
                let key = place.key();
                self.open(key, *place).ok()?;
                self.rooms
                    .entry(key)
                    .and_modify(|room| (room.creator, room.orders) = (creator, orders));
            }
            Stored::Posting { posting } => self.file(posting)?,
        }
        Some(())
    }
}
