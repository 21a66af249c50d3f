//! Who is in a channel and in its sub-channels, from notes that members sign about themselves.
//!
//! A note floods the channel, and each new neighbour is sent all of them. It lapses unless its
//! author renews it. The more notes there are, the more rarely they are renewed, so that their cost
//! to each member stays the same.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::time::Duration;

use crate::{
    ChannelId, Contact, Identity, Instant, PeerId, SubChannel, Violation,
    channel::{MAX_NAME, MAX_SUB_CHANNELS},
    identity::Signature,
    link::Remote,
    time::{Timers, earliest},
    wire::{
        bundle::Origin,
        packet::LinkId,
        roster::{Note, RosterMessage},
    },
};

/// One more displaces the note that would lapse first.
const MAX_NOTES: usize = 4096;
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
}

pub struct Roster {
    channel: ChannelId,
    own: Note,
    /// When to sign `own` again.
    renewal: Option<Instant>,
    notes: BTreeMap<Origin, Entry>,
    lapses: Timers<Origin>,
    /// The versions of notes that have lapsed lately.
    lapsed: BTreeMap<Origin, u64>,
    mourning: Timers<Origin>,
    /// For each neighbour, the notes that it has yet to be sent.
    unsent: BTreeMap<LinkId, BTreeSet<Origin>>,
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
            lapses: Timers::new(),
            lapsed: BTreeMap::new(),
            mourning: Timers::new(),
            unsent: BTreeMap::new(),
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
        self.store(Entry {
            note: self.own.clone(),
            signature,
            author: None,
            until: now + LIVES * pause,
        });
    }

    fn store(&mut self, entry: Entry) {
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
        self.notes.insert(origin, entry);
        self.unsent.values_mut().for_each(|unsent| _ = unsent.insert(origin));
        let surplus = self.lapses.keys().next().filter(|_| self.notes.len() > MAX_NOTES);
        surplus.into_iter().for_each(|origin| self.remove(origin));
    }

    fn remove(&mut self, origin: Origin) {
        self.lapses.set(origin, None);
        self.unsent.values_mut().for_each(|unsent| _ = unsent.remove(&origin));
        if let Some(Entry { note, .. }) = self.notes.remove(&origin) {
            self.changed[0] |= note.is_listed;
            self.changed[1] |= !note.sub_channels.is_empty();
        }
    }

    pub fn attach(&mut self, link: LinkId) {
        self.unsent.insert(link, self.notes.keys().copied().collect());
    }

    pub fn detach(&mut self, link: LinkId) {
        self.unsent.remove(&link);
    }

    pub fn handle(
        &mut self,
        now: Instant,
        from: Remote,
        message: RosterMessage,
    ) -> Result<(), Violation> {
        let RosterMessage::Note { note, signature, author, life_ms } = message;
        let (origin, version) = (note.origin, note.version);
        let known = self.notes.get(&origin).map(|entry| entry.note.version);
        if !self.unsent.contains_key(&from.link)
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
            self.store(Entry { note, signature, author, until });
        }
        self.unsent.entry(from.link).and_modify(|unsent| _ = unsent.remove(&origin));
        Ok(())
    }

    /// Whether `link` has a note coming.
    pub fn has_message(&self, link: LinkId) -> bool {
        self.unsent.get(&link).is_some_and(|unsent| !unsent.is_empty())
    }

    pub fn poll_message(&mut self, now: Instant, link: LinkId) -> Option<RosterMessage> {
        let origin = self.unsent.get_mut(&link)?.pop_first()?;
        let Entry { ref note, signature, author, until } = *self.notes.get(&origin)?;
        Some(RosterMessage::Note {
            note: note.clone(),
            signature,
            author,
            life_ms: (until - now).as_millis() as u32,
        })
    }

    /// Our own note, if `link` has yet to be sent it.
    pub fn poll_own(&mut self, now: Instant, link: LinkId) -> Option<RosterMessage> {
        self.unsent.get_mut(&link)?.retain(|origin| *origin == self.own.origin);
        self.poll_message(now, link)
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
        earliest([self.renewal, self.lapses.first(), self.mourning.first()])
    }

    pub fn handle_timeout(&mut self, now: Instant, identity: &Identity) {
        if self.renewal.is_some_and(|at| at <= now) {
            self.renew(now, identity);
        }
        self.mourning
            .take_due(now)
            .into_iter()
            .for_each(|(_, origin)| _ = self.lapsed.remove(&origin));
        for (_, origin) in self.lapses.take_due(now) {
            if let Some(entry) = self.notes.get(&origin).filter(|_| self.lapsed.len() < MAX_NOTES) {
                self.lapsed.insert(origin, entry.note.version);
                self.mourning.set(origin, Some(now + MOURNING));
            }
            self.remove(origin);
        }
    }
}
