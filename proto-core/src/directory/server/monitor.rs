//! The directory's dealings with members: seating them, checking on them, and joining their islands.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::{catalogue::Catalogue, request_limits::Visitors, topology::Seat};
use crate::{
    base::{
        identity::PeerId,
        ids::ChannelId,
        random::Rng,
        time::{Deadlines, Instant, earliest},
    },
    link::Remote,
    model::{channel_rules::MAX_DEGREE, directory::DirectoryStats},
    wire::{
        directory::{Entrance, FromMember, Orders, Report, ToMember},
        directory_values::{DirectoryError, Fate},
        packet::LinkId,
        violation::Alert,
    },
};

/// Seats in all channels together, and those of one link.
const MAX_SEATS: (usize, usize) = (131_072, 1024);
/// How many reports in a row may be missed.
const MISSED: u32 = 3;
const LONGEST_PACE_SECS: u8 = 30;
/// How long a member that is asked after has to answer.
const CHECK_TIME: Duration = Duration::from_secs(4);
/// From a change to the counting of islands, so that both ends of a new link have reported it.
const SETTLING: Duration = Duration::from_secs(1);
/// Long enough for a bridge to be built and reported.
const BRIDGING: Duration = Duration::from_secs(3);

/// What a watch works on.
pub struct Desk<'a> {
    pub now: Instant,
    /// The time of day, in ms.
    pub wall: u64,
    pub catalogue: &'a mut Catalogue,
    pub visitors: &'a mut Visitors,
    pub stats: &'a mut DirectoryStats,
    pub rng: &'a mut Rng,
}

pub struct Watch {
    /// When each member is given up.
    silences: Deadlines<(ChannelId, PeerId)>,
    /// When each channel's islands are next counted.
    counts: Deadlines<ChannelId>,
    pub outbox: VecDeque<(LinkId, ChannelId, ToMember)>,
}

impl Watch {
    pub fn new() -> Self {
        Self { silences: Deadlines::new(), counts: Deadlines::new(), outbox: VecDeque::new() }
    }

    pub fn handle(
        &mut self,
        desk: &mut Desk<'_>,
        from: Remote,
        key: ChannelId,
        message: FromMember,
    ) -> Result<(), DirectoryError> {
        let room = desk.catalogue.rooms.get_mut(&key);
        let room =
            room.filter(|it| it.census.get(from.peer()).is_some_and(|seat| seat.link == from.link));
        match (message, room) {
            (FromMember::Enter { entrance }, _) => {
                let outcome = self.enter(desk, from, key, *entrance);
                desk.catalogue.tidy(key);
                outcome?
            }
            (FromMember::Leave, None) => {}
            (_, None) => return Err(DirectoryError::NotMember),
            (FromMember::Leave, Some(_)) => self.unseat(desk, key, from.peer(), None),
            (FromMember::Report { report }, Some(_)) => self.on_report(desk, from, key, report)?,
            (FromMember::Check { peer }, Some(room)) => {
                desk.stats.checks += 1;
                match room.census.get_mut(peer) {
                    None => self.outbox.push_back((
                        from.link,
                        key,
                        ToMember::Checked { peer, fate: room.census.fate(peer) },
                    )),
                    Some(seat)
                        if seat.askers.contains(&from.link) || seat.askers.len() >= MAX_DEGREE => {}
                    Some(seat) => {
                        if seat.askers.is_empty() {
                            self.silences.set((key, peer), Some(desk.now + CHECK_TIME));
                            self.outbox.push_back((seat.link, key, ToMember::Ping));
                        }
                        seat.askers.push(from.link);
                    }
                }
            }
            (FromMember::Proof { evidence }, Some(room)) => {
                if let Some(offender) = room.add_proof(evidence) {
                    self.unseat(desk, key, offender, Some(DirectoryError::Expelled));
                }
            }
            (FromMember::Alert { accused, violation, note }, Some(room)) => {
                room.add_alert(Alert { witness: from.peer(), accused, violation, note });
            }
        }
        Ok(())
    }

    fn enter(
        &mut self,
        desk: &mut Desk<'_>,
        from: Remote,
        key: ChannelId,
        entrance: Entrance,
    ) -> Result<(), DirectoryError> {
        let (Entrance { place, pass, pace_secs, was_restricted, report }, peer) =
            (entrance, from.peer());
        let world = place.names().map(|(world, _)| world);
        let restriction = world.and_then(|it| desk.catalogue.restriction(it));
        // A directory that has lost its database must not make a restricted world public.
        if place.key() != key
            || !desk.catalogue.admits(world, Some(peer))
            || (was_restricted && restriction.is_none())
        {
            return Err(DirectoryError::Unknown);
        }
        if desk.catalogue.open(key, place.clone())? {
            self.review(desk, key, false);
            desk.catalogue.open(key, place)?;
        }
        let room = desk.catalogue.rooms.get_mut(&key).ok_or(DirectoryError::Unknown)?;
        let pass =
            pass.filter(|pass| room.charter.as_ref().is_some_and(|it| pass.is_genuine(it, peer)));
        if !room.admits(peer, pass.as_deref(), desk.wall) {
            return Err(DirectoryError::Unknown);
        }
        self.outbox.push_back((from.link, key, ToMember::Orders { orders: room.orders.clone() }));
        if room.has_put_out(peer) {
            return Err(DirectoryError::Expelled);
        }
        let old =
            room.census.get_mut(peer).map(|seat| (seat.link, core::mem::take(&mut seat.askers)));
        if old.is_none()
            && (self.silences.count() >= MAX_SEATS.0
                || desk.visitors.seat_count(from.link) >= MAX_SEATS.1)
        {
            return Err(DirectoryError::Full);
        }
        let (old_link, askers) = old.unwrap_or((from.link, Vec::new()));
        desk.visitors.set_seated(old_link, key, false);
        desk.visitors.set_seated(from.link, key, true);
        let pace = Duration::from_secs(pace_secs.clamp(1, LONGEST_PACE_SECS).into());
        room.census.insert(Seat {
            link: from.link,
            contact: from.contact,
            pass,
            pace,
            report: Report::default(),
            askers,
        });
        let welcome = ToMember::Welcome {
            members: room.census.introduce(peer, desk.rng),
            is_restricted: restriction == Some(true),
        };
        self.outbox.push_back((from.link, key, welcome));
        self.on_report(desk, from, key, report)
    }

    fn on_report(
        &mut self,
        desk: &mut Desk<'_>,
        from: Remote,
        key: ChannelId,
        report: Report,
    ) -> Result<(), DirectoryError> {
        let (room, peer) =
            (desk.catalogue.rooms.get_mut(&key).ok_or(DirectoryError::NotMember)?, from.peer());
        // Its ticket may have run out.
        if !room.admits(peer, room.census.get(peer).and_then(|it| it.pass.as_deref()), desk.wall) {
            self.unseat(desk, key, peer, None);
            return Err(DirectoryError::Unknown);
        }
        if room.census.report(from.contact, report) {
            self.count_soon(desk.now, key);
        }
        let seat = room.census.get_mut(peer).ok_or(DirectoryError::NotMember)?;
        self.silences.set((key, peer), Some(desk.now + seat.pace * MISSED + CHECK_TIME));
        self.outbox.extend(
            seat.askers
                .drain(..)
                .map(|asker| (asker, key, ToMember::Checked { peer, fate: Fate::Alive })),
        );
        Ok(())
    }

    fn count_soon(&mut self, now: Instant, key: ChannelId) {
        if !self.counts.contains(key) {
            self.counts.set(key, Some(now + SETTLING));
        }
    }

    /// With `why`, the member is told.
    pub fn unseat(
        &mut self,
        desk: &mut Desk<'_>,
        key: ChannelId,
        peer: PeerId,
        why: Option<DirectoryError>,
    ) {
        let Some(seat) = desk.catalogue.rooms.get_mut(&key).and_then(|it| it.census.remove(peer))
        else {
            return;
        };
        self.silences.set((key, peer), None);
        desk.visitors.set_seated(seat.link, key, false);
        self.outbox.extend(
            seat.askers
                .into_iter()
                .map(|asker| (asker, key, ToMember::Checked { peer, fate: Fate::Gone })),
        );
        self.outbox.extend(why.map(|why| (seat.link, key, ToMember::Refused { why })));
        desk.catalogue.tidy(key);
        match desk.catalogue.rooms.contains_key(&key) {
            true => self.count_soon(desk.now, key),
            false => self.counts.set(key, None),
        }
    }

    /// Puts out those that no longer belong, after telling all members the orders if `is_ordered`.
    pub fn review(&mut self, desk: &mut Desk<'_>, key: ChannelId, is_ordered: bool) {
        let (catalogue, mut out) = (&*desk.catalogue, Vec::new());
        let Some(room) = catalogue.rooms.get(&key) else { return };
        for Seat { link, contact, pass, .. } in room.census.seats() {
            let is_admitted = !catalogue.is_orphan(room)
                && catalogue.admits(room.world(), Some(contact.peer))
                && room.admits(contact.peer, pass.as_deref(), desk.wall);
            let orders = (is_ordered && is_admitted).then(|| Orders::clone(&room.orders));
            self.outbox.extend(orders.map(|orders| (*link, key, ToMember::Orders { orders })));
            let why = if is_admitted { DirectoryError::Expelled } else { DirectoryError::Unknown };
            out.extend(
                (!is_admitted || room.has_put_out(contact.peer)).then_some((contact.peer, why)),
            );
        }
        out.into_iter().for_each(|(peer, why)| self.unseat(desk, key, peer, Some(why)));
    }

    /// Tells a channel's members again whether its world is restricted.
    pub fn greet(&mut self, catalogue: &Catalogue, key: ChannelId) {
        let Some(room) = catalogue.rooms.get(&key) else { return };
        let is_restricted = !catalogue.admits(room.world(), None);
        let welcome = |seat: &Seat| {
            (seat.link, key, ToMember::Welcome { members: Vec::new(), is_restricted })
        };
        self.outbox.extend(room.census.seats().map(welcome));
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.silences.first(), self.counts.first()])
    }

    pub fn handle_timeout(&mut self, desk: &mut Desk<'_>) {
        for (_, (key, peer)) in self.silences.take_due(desk.now) {
            self.unseat(desk, key, peer, None);
        }
        for (_, key) in self.counts.take_due(desk.now) {
            let Some(room) = desk.catalogue.rooms.get_mut(&key) else { continue };
            let bridges = room.census.plan_bridges(desk.rng);
            desk.stats.bridges += bridges.len() as u64;
            self.counts.set(key, (!bridges.is_empty()).then(|| desk.now + BRIDGING));
            self.outbox
                .extend(bridges.into_iter().map(|(link, to)| (link, key, ToMember::Bridge { to })));
        }
    }
}
