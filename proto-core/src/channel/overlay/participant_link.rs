//! A participant's link to another participant, in a channel where most are spectators.
//!
//! A participant that has no such link asks the channel for one, ever more rarely. The participants that
//! hear the request say hello, and the first is taken. Both ends shed a spectator if they must,
//! and neither gives the last such edge away.

use alloc::collections::BTreeSet;
use core::time::Duration;

use rand::RngExt;
use tracing::debug;

use super::slots::Slots;
use crate::base::{backoff::Backoff, identity::PeerId, random::Rng, time::Instant};

/// The first request comes after between a half and the whole of this.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const BETWEEN_REQUESTS: Backoff = Backoff::new(Duration::from_secs(4), 8);

#[derive(Clone, Copy)]
struct NextRequest {
    at: Instant,
    pause_after: Backoff,
}

#[derive(Default)]
pub struct ParticipantLink {
    /// The other participants. The set is empty for a spectator.
    pub participants: BTreeSet<PeerId>,
    /// `None` unless we have neighbours, and lack a participant among them.
    next_request: Option<NextRequest>,
}

impl ParticipantLink {
    /// How many of the neighbours are participants.
    fn count(&self, slots: &Slots) -> usize {
        slots.remotes().filter(|remote| self.participants.contains(&remote.peer())).count()
    }

    /// Whether `peer` is the only participant among the neighbours.
    pub fn is_last(&self, slots: &Slots, peer: PeerId) -> bool {
        self.participants.contains(&peer) && self.count(slots) == 1
    }

    /// Whether `peer` should be asked, with or without room.
    pub fn wants(&self, slots: &Slots, peer: PeerId) -> bool {
        self.participants.contains(&peer)
            && !self.participants.iter().any(|&participant| slots.involves(participant))
    }

    /// Whether `peer` should be let in, with or without room. Spectators keep half of the edges.
    pub fn welcomes(&self, slots: &Slots, peer: PeerId, degree: usize) -> bool {
        self.participants.contains(&peer) && self.count(slots) < (degree / 2).max(2)
    }

    /// Starts or stops asking, after the neighbours or the participants may have changed.
    pub fn settle(&mut self, now: Instant, slots: &Slots, rng: &mut Rng) {
        if self.participants.is_empty() || slots.neighbours.is_empty() || self.count(slots) > 0 {
            self.next_request = None;
        } else if self.next_request.is_none() {
            let at = now + FIRST_PAUSE * rng.random_range(32..64) / 64;
            self.next_request = Some(NextRequest { at, pause_after: BETWEEN_REQUESTS });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_request.map(|request| request.at)
    }

    /// Returns whether a request is due, and if so schedules the next.
    pub fn take_due_request(&mut self, now: Instant) -> bool {
        let Some(request) = self.next_request.filter(|request| request.at <= now) else {
            return false;
        };
        let pause = request.pause_after.delay();
        debug!(next_in = ?pause, "asking the channel for a link: no neighbour is a participant");
        self.next_request =
            Some(NextRequest { at: now + pause, pause_after: request.pause_after.doubled() });
        true
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use rand::SeedableRng;

    use super::*;
    use crate::link::Remote;

    #[test]
    fn a_participant_asks_ever_more_rarely_until_another_is_its_neighbour() {
        let mut rng = Rng::seed_from_u64(0);
        let mut slots = Slots::default();
        slots.add(Remote::numbered(1));
        let mut link = ParticipantLink::default();
        link.participants.insert(Remote::numbered(2).peer());
        link.settle(Instant::ZERO, &slots, &mut rng);

        let mut pauses = Vec::new();
        for _ in 0..10 {
            let now = link.deadline().unwrap();
            assert!(link.take_due_request(now));
            pauses.push((link.deadline().unwrap() - now).as_secs());
        }
        assert_eq!(pauses, [4, 8, 16, 32, 64, 128, 256, 512, 1024, 1024]);

        slots.add(Remote::numbered(2));
        link.settle(link.deadline().unwrap(), &slots, &mut rng);
        assert_eq!(link.deadline(), None);
    }
}
