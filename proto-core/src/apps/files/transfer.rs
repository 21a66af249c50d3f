//! What one file has this member say to the whole channel, and when.
//!
//! Many members can answer a request, so each waits a random while, and keeps quiet if another is sooner.

use alloc::{
    collections::{BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{Store, message::Note, pieces::Pieces};
use crate::{Instant, PeerId};

/// After so long without a piece, the publisher's broadcast is not waited for.
const STALL: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The least time between two announcements or confirmations, however often they are asked for.
pub const REPEAT: Duration = Duration::from_secs(3);
const MAX_NEED: usize = 256;
const MAX_HOLDERS: usize = 65_536;

fn shortly(now: Instant, rng: &mut ChaCha8Rng) -> Instant {
    now + Duration::from_millis(rng.random_range(0..1500))
}

/// Something that is said when asked for, and not too often.
#[derive(Default)]
pub struct Refrain {
    due: Option<Instant>,
    said: Option<Instant>,
}

impl Refrain {
    pub fn request(&mut self, at: Instant) {
        self.due.get_or_insert(self.said.map_or(at, |said| at.max(said + REPEAT)));
    }

    pub fn on_said(&mut self, now: Instant) {
        *self = Self { due: None, said: Some(now) };
    }

    pub fn take(&mut self, now: Instant) -> bool {
        let is_due = self.due.is_some_and(|at| at <= now);
        if is_due {
            self.on_said(now);
        }
        is_due
    }

    pub fn is_pending(&self) -> bool {
        self.due.is_some()
    }
}

pub enum Stage {
    Receiving,
    Saved,
    /// Ours, with the next piece to broadcast and those that have all of it.
    Published {
        next: usize,
        holders: BTreeSet<PeerId>,
    },
}

pub struct Transfer<S: Store> {
    pub pieces: Pieces<S>,
    pub stage: Stage,
    /// When it last grew.
    pub grown: Instant,
    /// The next piece of the publisher's broadcast, and when the last came.
    stream: Option<(usize, Instant)>,
    /// When to ask the channel for pieces, and the pause after that.
    need: (Instant, Duration),
    /// What another member needs, and when to start on it.
    offer: (VecDeque<usize>, Instant),
    announcement: Refrain,
    confirmation: Refrain,
}

impl<S: Store> Transfer<S> {
    pub fn new(now: Instant, pieces: Pieces<S>, stage: Stage) -> Self {
        let (mut announcement, confirmation) = <(Refrain, _)>::default();
        if matches!(stage, Stage::Published { .. }) {
            announcement.request(now);
        }
        let (need, offer) = ((now + STALL, STALL), (VecDeque::new(), now));
        Self { pieces, stage, grown: now, stream: None, need, offer, announcement, confirmation }
    }

    pub fn is_receiving(&self) -> bool {
        matches!(self.stage, Stage::Receiving)
    }

    pub fn is_broadcasting(&self) -> bool {
        matches!(self.stage, Stage::Published { next, .. } if next < self.pieces.count())
    }

    pub fn is_waiting(&self) -> bool {
        self.is_receiving()
            || !self.offer.0.is_empty()
            || self.announcement.is_pending()
            || self.confirmation.is_pending()
    }

    /// The pieces before this are offered. A publisher keeps back what its broadcast has yet to bring.
    fn offered(&self) -> usize {
        match self.stage {
            Stage::Published { next, .. } => next,
            _ => self.pieces.prefix,
        }
    }

    /// What neighbours are told.
    pub fn claim(&self) -> Note {
        Note::Has {
            file: self.pieces.info.id,
            prefix: self.offered(),
            is_saved: matches!(self.stage, Stage::Saved),
        }
    }

    /// The pieces before `end` that the broadcast will not bring.
    pub fn wanted(&self, now: Instant, end: usize) -> impl Iterator<Item = usize> {
        let stream = self.stream.filter(|&(_, at)| now - at < STALL);
        self.pieces.lacking(stream.map_or(end, |(next, _)| next.min(end)))
    }

    pub fn on_growth(&mut self, now: Instant) {
        (self.grown, self.need) = (now, (now + STALL, STALL));
    }

    pub fn on_saved(&mut self, now: Instant) {
        self.stage = Stage::Saved;
        self.confirmation.request(now);
    }

    /// Returns whether it is news.
    pub fn on_holder(&mut self, peer: PeerId) -> bool {
        let Stage::Published { holders, .. } = &mut self.stage else { return false };
        holders.len() < MAX_HOLDERS && holders.insert(peer)
    }

    /// `is_signers` says that its publisher broadcast it, who will want to know who holds the file.
    pub fn on_announcement(&mut self, now: Instant, is_signers: bool) {
        match self.stage {
            Stage::Published { .. } => return,
            Stage::Saved if is_signers => self.confirmation.request(now),
            Stage::Receiving if is_signers => _ = self.stream.get_or_insert((0, now)),
            _ => {}
        }
        self.announcement.on_said(now);
    }

    pub fn on_ask(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        let is_ours = matches!(self.stage, Stage::Published { .. });
        self.announcement.request(if is_ours { now } else { shortly(now + STALL / 3, rng) });
    }

    pub fn on_need(&mut self, now: Instant, rng: &mut ChaCha8Rng, needed: Vec<usize>) {
        if needed.first() == Some(&self.pieces.prefix) {
            self.need.0 = shortly(now + self.need.1, rng);
        }
        let prefix = self.offered();
        let is_ours =
            |&piece: &usize| self.pieces.has(piece) && (piece < prefix || self.is_receiving());
        if self.offer.0.is_empty() {
            let pieces = needed.into_iter().take(MAX_NEED).filter(is_ours).collect();
            self.offer = (pieces, shortly(now, rng));
        }
    }

    pub fn on_broadcast(&mut self, now: Instant, piece: usize, origin: PeerId, me: PeerId) {
        if origin == self.pieces.info.publisher && self.stream.is_none_or(|it| it.0 <= piece) {
            self.stream = Some((piece.saturating_add(1), now));
        }
        // Of two that have both started, the lower key goes on.
        if self.offer.0.contains(&piece) && now < self.offer.1 || origin < me && now >= self.offer.1
        {
            self.offer.0.clear();
        }
    }

    /// `is_fetching` says that a neighbour has been asked for a piece.
    pub fn poll_note(
        &mut self,
        now: Instant,
        rng: &mut ChaCha8Rng,
        is_fetching: bool,
    ) -> Option<Note> {
        let file = self.pieces.info.id;
        if self.announcement.take(now) {
            return Some(Note::Manifest(self.pieces.manifest.clone()));
        }
        if self.confirmation.take(now) {
            return Some(Note::Holds(file));
        }
        if self.is_receiving() && !is_fetching && self.need.0 <= now {
            self.need = (shortly(now + self.need.1, rng), LONGEST_PAUSE.min(2 * self.need.1));
            let needed: Vec<_> = self.wanted(now, usize::MAX).take(MAX_NEED).collect();
            return (!needed.is_empty()).then_some(Note::Need(file, needed));
        }
        None
    }

    /// The next piece to broadcast.
    pub fn poll_piece(&mut self, now: Instant) -> Option<usize> {
        let offered = (self.offer.1 <= now).then(|| self.offer.0.pop_front()).flatten();
        offered.or_else(|| match &mut self.stage {
            Stage::Published { next, .. } if *next < self.pieces.count() => {
                Some(core::mem::replace(next, *next + 1))
            }
            _ => None,
        })
    }
}
