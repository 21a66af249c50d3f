//! A few rosters in a row, joined by hand on virtual time.

use alloc::{string::ToString, vec};

use super::*;
use crate::{base::ids::Epoch, model::channel_spec::ChannelSpec};

const TICK: Duration = Duration::from_millis(100);

fn channel() -> ChannelId {
    ChannelSpec::new("test", "roster").id()
}

fn identity(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn peer(number: u8) -> PeerId {
    identity(number).peer_id()
}

fn peers(numbers: &[u8]) -> Vec<PeerId> {
    let mut peers: Vec<_> = numbers.iter().copied().map(peer).collect();
    peers.sort();
    peers
}

/// Every member knows its link to a member by that member's number.
fn link(number: u8) -> LinkId {
    Remote::numbered(number).link
}

/// A note that lists `author` for 15 s.
fn signed_note(author: u8, epoch: u8, version: u64) -> RosterMessage {
    let origin = Origin { peer: peer(author), epoch: Epoch([epoch; 8]) };
    let note = Note { origin, version, is_listed: true, sub_channels: Vec::new() };
    let signature = identity(author).sign(&note.hash(channel()));
    RosterMessage::Note { note, signature, author: None, life_ms: 15_000 }
}

struct Member {
    identity: Identity,
    roster: Roster,
    neighbours: Vec<u8>,
}

#[derive(Default)]
struct Net {
    now: Instant,
    members: BTreeMap<u8, Member>,
}

impl Net {
    /// Listed members, numbered from 1, each linked to the next.
    fn row_of(count: u8) -> Self {
        let mut net = Self::default();
        for number in 1..=count {
            net.add(number, true);
            if number > 1 {
                net.connect(number - 1, number);
            }
        }
        net.run_for(Duration::from_secs(1));
        net
    }

    fn add(&mut self, number: u8, is_listed: bool) {
        let origin = Origin { peer: peer(number), epoch: Epoch([0; 8]) };
        let roster = Roster::new(self.now, channel(), origin, is_listed);
        let member = Member { identity: identity(number), roster, neighbours: Vec::new() };
        self.members.insert(number, member);
    }

    fn connect(&mut self, one: u8, other: u8) {
        for (near, far) in [(one, other), (other, one)] {
            let member = self.members.get_mut(&near).unwrap();
            member.roster.attach(link(far));
            member.neighbours.push(far);
        }
    }

    fn roster(&mut self, number: u8) -> &mut Roster {
        &mut self.members.get_mut(&number).unwrap().roster
    }

    fn deliver(&mut self, from: u8, to: u8, message: RosterMessage) -> Result<(), Violation> {
        let now = self.now;
        self.roster(to).handle(now, Remote::numbered(from), message, false)
    }

    /// Each tick carries every note one hop.
    fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            let mut sent = Vec::new();
            for (&from, member) in &mut self.members {
                if member.roster.deadline().is_some_and(|at| at <= self.now) {
                    member.roster.handle_timeout(self.now, &member.identity);
                }
                for &to in &member.neighbours {
                    while let Some(message) = member.roster.poll_message(self.now, link(to)) {
                        sent.push((from, to, message));
                    }
                }
            }
            self.now += TICK;
            for (from, to, message) in sent {
                if self.members.contains_key(&to) {
                    self.deliver(from, to, message).unwrap();
                }
            }
        }
    }
}

#[test]
fn every_listed_member_is_on_every_roster_for_as_long_as_it_runs() {
    let mut net = Net::row_of(3);
    assert_eq!(net.roster(1).members(), peers(&[1, 2, 3]));
    net.roster(1).changed = Changes::default();
    net.run_for(Duration::from_secs(40));
    assert_eq!(net.roster(1).changed, Changes::default());
    assert_eq!(net.roster(3).members(), peers(&[1, 2, 3]));
}

#[test]
fn an_unlisted_newcomer_is_sent_every_note_and_stays_off_the_roster() {
    let mut net = Net::row_of(3);
    net.add(4, false);
    net.connect(3, 4);
    net.run_for(2 * TICK);
    assert_eq!(net.roster(4).members(), peers(&[1, 2, 3]));
    assert_eq!(net.roster(3).members(), peers(&[1, 2, 3]));
}

#[test]
fn the_note_of_a_crashed_member_expires_after_three_missed_renewals() {
    let mut net = Net::row_of(3);
    net.members.remove(&3);
    net.run_for(Duration::from_secs(13));
    assert_eq!(net.roster(1).members(), peers(&[1, 2, 3]));
    net.run_for(Duration::from_secs(2));
    assert_eq!(net.roster(1).members(), peers(&[1, 2]));
}

#[test]
fn an_expired_note_does_not_come_back_but_a_later_version_does() {
    let mut net = Net::row_of(2);
    net.deliver(2, 1, signed_note(9, 0, 1)).unwrap();
    net.run_for(Duration::from_secs(16));
    net.deliver(2, 1, signed_note(9, 0, 1)).unwrap();
    assert_eq!(net.roster(1).members(), peers(&[1, 2]));
    net.deliver(2, 1, signed_note(9, 0, 2)).unwrap();
    assert_eq!(net.roster(1).members(), peers(&[1, 2, 9]));
}

#[test]
fn a_member_that_withdraws_is_off_the_roster_at_once() {
    let mut net = Net::row_of(3);
    let now = net.now;
    net.roster(3).withdraw(now, &identity(3));
    let last_note = net.roster(3).poll_own(now, link(2)).unwrap();
    net.members.remove(&3);
    net.deliver(3, 2, last_note).unwrap();
    net.run_for(2 * TICK);
    assert_eq!(net.roster(1).members(), peers(&[1, 2]));
}

#[test]
fn a_member_of_a_sub_channel_is_sighted_once_however_often_it_renews() {
    let mut net = Net::row_of(3);
    let now = net.now;
    net.roster(3).edit_own_sub_channels(now).push("red".to_string());
    net.run_for(Duration::from_secs(12));

    let roster = net.roster(1);
    let contact = Contact { peer: peer(3), ..Remote::numbered(3).contact };
    assert_eq!(
        roster.sightings,
        [Sighting { sub_channel: channel().sub_channel("red"), member: contact }]
    );
    assert_eq!(roster.sub_channels(), [SubChannel { name: "red".into(), members: vec![peer(3)] }]);
}

#[test]
fn a_note_is_passed_on_but_not_back_to_its_sender() {
    let mut net = Net::row_of(3);
    let now = net.now;
    net.deliver(1, 2, signed_note(9, 0, 1)).unwrap();
    assert!(net.roster(2).has_message(now, link(3)));
    assert!(!net.roster(2).has_message(now, link(1)));
}

#[test]
fn a_note_that_was_altered_is_a_violation() {
    let mut net = Net::row_of(2);
    let mut message = signed_note(9, 0, 1);
    let RosterMessage::Note { note, .. } = &mut message;
    note.version += 1;
    assert_eq!(net.deliver(2, 1, message), Err(Violation::Forgery));
    assert_eq!(net.roster(1).members(), peers(&[1, 2]));
}

#[test]
fn a_note_from_a_peer_that_is_no_neighbour_is_ignored() {
    let mut net = Net::row_of(2);
    net.deliver(9, 1, signed_note(9, 0, 1)).unwrap();
    assert_eq!(net.roster(1).members(), peers(&[1, 2]));
}

#[test]
fn a_key_that_keeps_restarting_holds_only_its_latest_few_notes() {
    let mut net = Net::row_of(2);
    for epoch in 0..12 {
        net.deliver(2, 1, signed_note(9, epoch, 1)).unwrap();
    }
    let author = peer(9);
    let origins = net.roster(1).notes.keys().filter(|origin| origin.peer == author);
    let epochs: Vec<_> = origins.map(|origin| origin.epoch.0[0]).collect();
    assert_eq!(epochs, [4, 5, 6, 7, 8, 9, 10, 11]);
}
