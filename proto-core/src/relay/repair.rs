//! Getting what the usual source has not sent, and giving up when nobody can.
//!
//! Digests only decide whom to ask. A position moves past missing bundles only to a verified
//! header, and only after every neighbour has had its chance to supply them.

use alloc::vec::Vec;
use core::time::Duration;

use super::{
    feed::{Feed, Mark},
    log::Verified,
    redundancy::Sources,
};
use crate::{Instant, time::earliest};

/// How long something may be on its way by the usual path, after a neighbour has shown it.
const FIRST_WAIT: Duration = Duration::from_millis(300);
/// The wait doubles up to this, since more sources only harm a member whose own line is slow.
const MAX_DOUBLINGS: u32 = 4;
/// How long the others have to supply what one neighbour has dropped from its log.
const GAP_WAIT: Duration = Duration::from_secs(5);
/// The same, if one of them says that it has it or they never had it. A full bundle can take many
/// seconds on a bad link, and so can finding an older neighbour.
const LONG_GAP_WAIT: Duration = Duration::from_secs(20);
/// A member that has had a gap this recently is too slow for the origin. If it waited again, the
/// logs would move on again, and it would get nothing at all.
const STILL_TOO_SLOW: Duration = Duration::from_secs(30);

/// Where we stand while there are offers, since when, and when we give up.
#[derive(Clone, Copy)]
struct Stuck {
    at: u64,
    since: Instant,
    until: Instant,
    /// Whether a neighbour has gone meanwhile. The wait then doubles, for the one that replaces it.
    is_shaken: bool,
}

#[derive(Default)]
pub struct Repair {
    /// What a neighbour has shown, and by when we should have it too.
    watch: Option<(Mark, Instant)>,
    doublings: u32,
    /// The seats that lack what we need, each with the header after which it can go on.
    offers: Vec<(usize, Verified)>,
    stuck: Option<Stuck>,
    last_gap: Option<Instant>,
}

impl Repair {
    pub fn remove_seat(&mut self, seat: usize) {
        self.stuck.iter_mut().for_each(|stuck| stuck.is_shaken = true);
        self.offers.retain(|(it, _)| *it != seat);
        self.offers.iter_mut().for_each(|(it, _)| *it -= usize::from(*it > seat));
    }

    pub fn on_offer(&mut self, seat: usize, header: Verified) {
        if !self.has_offers() {
            (self.watch, self.doublings) = (None, 0);
        }
        self.offers.retain(|(it, _)| *it != seat);
        self.offers.push((seat, header));
    }

    /// Whether some neighbour has said that it lacks what we need.
    pub fn has_offers(&self) -> bool {
        !self.offers.is_empty()
    }

    /// The seats that claim to have something that we need next.
    fn ahead(&self, own: Mark, feeds: &[Feed]) -> impl Iterator<Item = (usize, Mark)> {
        let lacks = |seat| self.offers.iter().any(|(it, _)| *it == seat);
        let marks = feeds.iter().map(|feed| feed.has).enumerate();
        marks.filter(move |&(seat, mark)| mark.exceeds(own) && !lacks(seat))
    }

    /// The header to restart after, if the time has come to give up on what is before it.
    pub fn take_gap(&mut self, now: Instant, own: Mark, feeds: &[Feed]) -> Option<Verified> {
        self.offers.retain(|(_, header)| header.index >= own.next);
        let before = self.stuck.take().filter(|stuck| stuck.at == own.next);
        if !self.has_offers() {
            return None;
        }
        let wait = if self.ahead(own, feeds).any(|(_, mark)| mark.next > own.next) {
            LONG_GAP_WAIT
        } else if self.last_gap.is_some_and(|at| now - at < STILL_TOO_SLOW) {
            Duration::ZERO
        } else if self.offers.iter().all(|&(seat, _)| feeds[seat].since > own.next) {
            // They came after it, so an older member is likely to have it still.
            LONG_GAP_WAIT
        } else {
            GAP_WAIT
        };
        let (since, is_shaken) = before.map_or((now, false), |it| (it.since, it.is_shaken));
        let until = since + wait * (1 + u32::from(is_shaken));
        if now < until {
            self.stuck = Some(Stuck { at: own.next, since, until, is_shaken });
            return None;
        }
        let nearest =
            self.offers.iter().map(|(_, header)| header).min_by_key(|it| it.index)?.clone();
        // The watch is made overdue, so that whoever can go on from there is asked at once.
        (self.last_gap, self.watch) = (Some(now), Some((Mark { next: u64::MAX, latest: 0 }, now)));
        Some(nearest)
    }

    /// Asks further neighbours if we are still behind what they showed a while ago.
    pub fn update(&mut self, now: Instant, own: Mark, feeds: &[Feed], sources: &mut Sources) {
        let unasked = |sources: &Sources, repair: &Self| {
            let ahead = repair.ahead(own, feeds).filter(|&(seat, _)| !sources.is_asked(seat));
            ahead.max_by_key(|(_, mark)| mark.next)
        };
        match self.watch {
            Some((mark, _)) if !mark.exceeds(own) => self.doublings = 0,
            Some((_, at)) if now < at => return,
            Some(_) => {
                self.doublings = MAX_DOUBLINGS.min(self.doublings + u32::from(!self.has_offers()));
                while let Some((seat, _)) = unasked(sources, self) {
                    sources.ask(seat);
                    // With a gap in sight, there is no time to try one after another.
                    if !self.has_offers() {
                        break;
                    }
                }
            }
            None if self.ahead(own, feeds).next().is_none() => self.doublings = 0,
            None => {}
        }
        let wait = FIRST_WAIT * (1 << self.doublings);
        self.watch = unasked(sources, self).map(|(_, mark)| (mark, now + wait));
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.watch.map(|(_, at)| at), self.stuck.map(|stuck| stuck.until)])
    }
}
