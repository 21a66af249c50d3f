//! Who is in a channel and in its sub-channels, from notes that members sign about themselves.
//!
//! A note floods the channel, and each new neighbour is sent all of them. It lapses unless its
//! author renews it. The more notes there are, the more rarely they are renewed, so that their cost
//! to each member stays the same.

mod spreading;

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::time::Duration;

use tracing::debug;

use self::spreading::{Seniority, Spreading};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId, Signature},
        ids::ChannelId,
        tally::Tally,
        time::{Deadlines, Instant, earliest},
    },
    link::Remote,
    model::{
        channel_rules::{MAX_NAME, MAX_SUB_CHANNELS},
        event::SubChannel,
    },
    wire::{
        bundle::Origin,
        packet::LinkId,
        roster::{Note, RosterMessage},
        violation::Violation,
    },
};

const MAX_NOTES: usize = 4096;
/// A member that crashes and comes back leaves its old note behind for a while.
const MAX_NOTES_PER_KEY: usize = 8;
/// About what a note takes on the wire beside its sub-channels.
const NOTE_SIZE: usize = 200;
const SHORTEST_RENEWAL: Duration = Duration::from_secs(5);
/// The whole channel renews one note in this time.
const RENEWAL_PER_NOTE: Duration = Duration::from_millis(250);
/// How many renewals a note outlasts.
const LIVES: u32 = 3;

/// A note loses this much of its life at each hop, and is then remembered for at least `MOURNING`.
/// Otherwise one that is about to lapse would circle for ever, new again at each member.
const TOLL: Duration = Duration::from_millis(100);
const MOURNING: Duration = Duration::from_secs(60);

struct Entry {
    note: Note,
    signature: Signature,
    /// `None` for our own.
    author: Option<Contact>,
    until: Instant,
    seniority: Seniority,
}

impl Entry {
    fn size(&self) -> usize {
        NOTE_SIZE + self.note.sub_channels.iter().map(String::len).sum::<usize>()
    }

    fn to_message(&self, now: Instant) -> RosterMessage {
        RosterMessage::Note {
            note: self.note.clone(),
            signature: self.signature,
            author: self.author,
            life_ms: (self.until - now).as_millis() as u32,
        }
    }
}

pub struct Roster {
    channel: ChannelId,
    own: Note,
    /// When to sign `own` again.
    renewal: Option<Instant>,
    notes: BTreeMap<Origin, Entry>,
    by_seniority: BTreeSet<Seniority>,
    arrivals: u64,
    keys: Tally,
    lapses: Deadlines<Origin>,
    /// The versions of notes that have lapsed lately.
    lapsed: BTreeMap<Origin, u64>,
    mourning: Deadlines<Origin>,
    spreading: Spreading,
    /// Whether the members, and the sub-channels, may have changed since these were cleared.
    pub changed: [bool; 2],
    /// Members that have just been found to be in a sub-channel.
    pub sightings: Vec<(ChannelId, Contact)>,
}

impl Roster {
    pub fn new(now: Instant, channel: ChannelId, origin: Origin, is_listed: bool) -> Self {
        Self {
            channel,
            own: Note { origin, version: 0, is_listed, sub_channels: Vec::new() },
            renewal: is_listed.then_some(now),
            notes: BTreeMap::new(),
            by_seniority: BTreeSet::new(),
            arrivals: 0,
            keys: Tally::default(),
            lapses: Deadlines::new(),
            lapsed: BTreeMap::new(),
            mourning: Deadlines::new(),
            spreading: Spreading::new(),
            changed: [false; 2],
            sightings: Vec::new(),
        }
    }

    pub fn own_count(&self) -> usize {
        self.own.sub_channels.len()
    }

    /// The sub-channels that this member says it is in. It takes effect at the next timeout.
    pub fn own_sub_channels(&mut self, now: Instant) -> &mut Vec<String> {
        self.renewal = Some(now);
        &mut self.own.sub_channels
    }

    /// Says that this member has gone, if it has ever said anything.
    pub fn withdraw(&mut self, now: Instant, identity: &Identity) {
        (self.own.is_listed, self.own.sub_channels) = (false, Vec::new());
        if self.own.version > 0 {
            self.renew(now, identity);
        }
    }

    fn renew(&mut self, now: Instant, identity: &Identity) {
        self.own.version += 1;
        let pause = SHORTEST_RENEWAL.max(RENEWAL_PER_NOTE * self.notes.len() as u32);
        let has_news = self.own.is_listed || !self.own.sub_channels.is_empty();
        self.renewal = has_news.then(|| now + pause);
        let signature = identity.sign(&self.own.hash(self.channel));
        let seniority = self.seniority(self.own.origin, true);
        let until = now + LIVES * pause;
        self.store(
            now,
            Entry { note: self.own.clone(), signature, author: None, until, seniority },
        );
    }

    fn seniority(&mut self, origin: Origin, is_trusted: bool) -> Seniority {
        self.arrivals += 1;
        let fresh = Seniority { is_untrusted: !is_trusted, arrival: self.arrivals, origin };
        self.notes.get(&origin).map_or(fresh, |old| old.seniority)
    }

    fn store(&mut self, now: Instant, entry: Entry) {
        let origin = entry.note.origin;
        let old = self.notes.get(&origin).map(|old| &old.note);
        let (was_listed, was_in) =
            old.map_or((false, &[][..]), |old| (old.is_listed, &old.sub_channels));
        self.changed[0] |= entry.note.is_listed != was_listed;
        self.changed[1] |= entry.note.sub_channels != was_in;
        for name in entry.note.sub_channels.iter().filter(|name| !was_in.contains(name)) {
            self.sightings.extend(entry.author.map(|it| (self.channel.sub_channel(name), it)));
        }
        self.lapses.set(origin, Some(entry.until));
        self.spreading.spread(now, entry.seniority, entry.size());
        self.by_seniority.insert(entry.seniority);
        if self.notes.insert(origin, entry).is_none() {
            self.keys.add(origin.peer);
        }
        if let Some(surplus) = self.surplus() {
            debug!(author = ?surplus.peer, "dropped a note: too many");
            self.lapse(now, surplus);
        }
    }

    /// The note that must go, if a key or the table has too many.
    fn surplus(&self) -> Option<Origin> {
        let is_full = self.notes.len() > MAX_NOTES;
        let origins = self.by_seniority.iter().map(|seniority| seniority.origin);
        let is_anothers = |origin: &Origin| *origin != self.own.origin;
        match self.keys.greediest_over(if is_full { 1 } else { MAX_NOTES_PER_KEY }) {
            Some(peer) => origins.filter(is_anothers).find(|origin| origin.peer == peer),
            None if !is_full => None,
            // The senior half stays, and the latest to come gets a place in the other.
            None => {
                let trusted =
                    self.by_seniority.iter().take_while(|next| !next.is_untrusted).count();
                origins.skip(trusted.clamp(MAX_NOTES / 2, MAX_NOTES - 1)).find(is_anothers)
            }
        }
    }

    /// Drops a note, and does not take that version again for a while.
    fn lapse(&mut self, now: Instant, origin: Origin) {
        if let Some(entry) = self.notes.get(&origin).filter(|_| self.lapsed.len() < MAX_NOTES) {
            self.lapsed.insert(origin, entry.note.version);
            self.mourning.set(origin, Some(now + MOURNING));
        }
        self.remove(origin);
    }

    /// Drops the notes of those that are no longer in the channel.
    pub fn retain(&mut self, is_member: impl Fn(PeerId) -> bool) {
        let outsiders = self.notes.keys().filter(|origin| !is_member(origin.peer));
        for origin in outsiders.copied().collect::<Vec<_>>() {
            debug!(author = ?origin.peer, "dropped the note of a peer that is out");
            self.remove(origin);
        }
    }

    fn remove(&mut self, origin: Origin) {
        self.lapses.set(origin, None);
        if let Some(Entry { note, seniority, .. }) = self.notes.remove(&origin) {
            self.spreading.cancel(seniority);
            self.by_seniority.remove(&seniority);
            self.keys.remove(origin.peer);
            self.changed[0] |= note.is_listed;
            self.changed[1] |= !note.sub_channels.is_empty();
        }
    }

    pub fn attach(&mut self, link: LinkId) {
        self.spreading.attach(link, self.by_seniority.clone());
    }

    pub fn detach(&mut self, link: LinkId) {
        self.spreading.detach(link);
    }

    pub fn handle(
        &mut self,
        now: Instant,
        from: Remote,
        message: RosterMessage,
        is_trusted: bool,
    ) -> Result<(), Violation> {
        let RosterMessage::Note { note, signature, author, life_ms } = message;
        let (origin, version) = (note.origin, note.version);
        let known = self.notes.get(&origin).map(|entry| entry.note.version);
        if !self.spreading.is_attached(from.link)
            || origin == self.own.origin
            || known > Some(version)
            || self.lapsed.get(&origin) >= Some(&version)
        {
            return Ok(());
        }
        if known < Some(version) {
            let names = &note.sub_channels;
            let is_sound =
                names.len() <= MAX_SUB_CHANNELS && names.iter().all(|it| it.len() <= MAX_NAME);
            let verifier = origin.peer.verifier().filter(|_| is_sound);
            if !verifier.is_some_and(|it| it.verify(&note.hash(self.channel), &signature)) {
                return Err(Violation::Forgery);
            }
            let longest = RENEWAL_PER_NOTE * MAX_NOTES as u32 * LIVES;
            let until =
                now + Duration::from_millis(life_ms.into()).min(longest).saturating_sub(TOLL);
            let author = Some(Contact { peer: origin.peer, ..author.unwrap_or(from.contact) });
            let seniority = self.seniority(origin, is_trusted);
            self.store(now, Entry { note, signature, author, until, seniority });
        }
        if let Some(entry) = self.notes.get(&origin) {
            self.spreading.cancel_for(from.link, entry.seniority);
        }
        Ok(())
    }

    /// Whether `link` may be sent a note now.
    pub fn has_message(&mut self, now: Instant, link: LinkId) -> bool {
        self.spreading.next_for(now, link).is_some()
    }

    pub fn poll_message(&mut self, now: Instant, link: LinkId) -> Option<RosterMessage> {
        let entry = self.notes.get(&self.spreading.next_for(now, link)?.origin)?;
        self.spreading.on_sent(now, link, entry.seniority, entry.size());
        Some(entry.to_message(now))
    }

    /// Our own note, whatever the budgets, if `link` has yet to be sent it.
    pub fn poll_own(&mut self, now: Instant, link: LinkId) -> Option<RosterMessage> {
        let entry = self.notes.get(&self.own.origin)?;
        let is_owed = self.spreading.cancel_for(link, entry.seniority)
            || self.spreading.is_deferred(entry.seniority);
        is_owed.then(|| entry.to_message(now))
    }

    /// The listed members, sorted.
    pub fn members(&self) -> Vec<PeerId> {
        let listed = self.notes.values().filter(|entry| entry.note.is_listed);
        let mut peers: Vec<_> = listed.map(|entry| entry.note.origin.peer).collect();
        peers.dedup();
        peers
    }

    /// The sub-channels that have a member, sorted.
    pub fn sub_channels(&self) -> Vec<SubChannel> {
        let mut members = BTreeMap::<&String, BTreeSet<PeerId>>::new();
        for Entry { note, .. } in self.notes.values() {
            note.sub_channels
                .iter()
                .for_each(|name| _ = members.entry(name).or_default().insert(note.origin.peer));
        }
        let describe = |(name, members): (&String, BTreeSet<_>)| SubChannel {
            name: name.clone(),
            members: Vec::from_iter(members),
        };
        members.into_iter().map(describe).collect()
    }

    /// The other members of a sub-channel.
    pub fn contacts_in(&self, name: &String) -> impl Iterator<Item = Contact> {
        let inside =
            self.notes.values().filter(move |entry| entry.note.sub_channels.contains(name));
        inside.filter_map(|entry| entry.author)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.renewal,
            self.lapses.first(),
            self.mourning.first(),
            self.spreading.deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, now: Instant, identity: &Identity) {
        if self.renewal.is_some_and(|at| at <= now) {
            self.renew(now, identity);
        }
        for (_, origin) in self.mourning.take_due(now) {
            self.lapsed.remove(&origin);
        }
        for (_, origin) in self.lapses.take_due(now) {
            self.lapse(now, origin);
        }
        for note in self.spreading.handle_timeout(now) {
            let size = self.notes.get(&note.origin).map_or(0, Entry::size);
            self.spreading.spread(now, note, size);
        }
    }
}
