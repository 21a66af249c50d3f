//! What one neighbour says that it has, and what it and we have asked of each other.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use super::{
    FileId, MAX_FILES,
    message::{Note, Part},
};
use crate::{Bytes, Instant};

/// Parts that are asked of one neighbour at a time.
const WINDOW: usize = 8;
/// One that answers nothing for so long, or answers wrongly, is not asked again for twice that.
const PATIENCE: Duration = Duration::from_secs(10);
/// A greeting is lost if the other does not yet count us as its neighbour.
const GREETINGS: (u8, Duration) = (5, Duration::from_secs(1));

pub struct Neighbour {
    claims: BTreeMap<FileId, usize>,
    pub asked: Vec<Part>,
    answered: Instant,
    rests_until: Instant,
    /// How many are left to send, and when the next is due.
    greetings: (u8, Instant),
    /// Whether it has spoken of files at all.
    is_heard: bool,
    outbox: VecDeque<Note>,
    /// The files of which it is due a `Has`.
    pub untold: BTreeSet<FileId>,
    pub requests: VecDeque<Part>,
    /// What it had no room for.
    pub parked: Option<Bytes>,
}

impl Neighbour {
    pub fn new(now: Instant) -> Self {
        let (claims, asked, outbox, untold, requests) = Default::default();
        Self {
            claims,
            asked,
            answered: now,
            rests_until: now,
            greetings: (GREETINGS.0, now),
            is_heard: false,
            outbox,
            untold,
            requests,
            parked: None,
        }
    }

    pub fn on_hello(&mut self, is_reply: bool, files: impl Iterator<Item = FileId>) {
        (self.is_heard, self.greetings.0, self.untold) = (true, 0, files.collect());
        if !is_reply {
            self.say(Note::Hello { is_reply: true });
        }
    }

    pub fn say(&mut self, note: Note) {
        // Only one that does not read can fill it.
        if self.outbox.len() < 4 * WINDOW {
            self.outbox.push_back(note);
        }
    }

    pub fn tell_of(&mut self, files: &BTreeSet<FileId>) {
        if self.is_heard && self.untold.len() < 2 * MAX_FILES {
            self.untold.extend(files);
        }
    }

    pub fn on_claim(&mut self, file: FileId, prefix: usize) {
        if self.claims.len() >= 2 * MAX_FILES {
            self.claims.pop_first();
        }
        self.claims.insert(file, prefix);
    }

    pub fn disbelieve(&mut self, file: FileId) {
        self.claims.remove(&file);
        self.asked.retain(|it| it.0 != file);
    }

    pub fn on_request(&mut self, part: Part) {
        if self.requests.len() < 4 * WINDOW {
            self.requests.push_back(part);
        }
    }

    /// Whether it was asked for.
    pub fn on_answer(&mut self, now: Instant, part: Part) -> bool {
        let was_asked = self.asked.extract_if(.., |it| *it == part).count() > 0;
        self.answered = if was_asked { now } else { self.answered };
        was_asked
    }

    pub fn rest(&mut self, now: Instant) {
        self.asked.clear();
        self.rests_until = now + 2 * PATIENCE;
    }

    /// How many more parts it may be asked for.
    pub fn room(&mut self, now: Instant) -> usize {
        if !self.asked.is_empty() && now - self.answered >= PATIENCE {
            self.rest(now);
        }
        if now < self.rests_until { 0 } else { WINDOW - self.asked.len() }
    }

    pub fn claims(&self) -> impl Iterator<Item = (FileId, usize)> {
        self.claims.iter().map(|(&file, &prefix)| (file, prefix))
    }

    pub fn ask(&mut self, now: Instant, part: Part) {
        self.answered = if self.asked.is_empty() { now } else { self.answered };
        self.asked.push(part);
        self.say(Note::Fetch(part));
    }

    pub fn poll_note(&mut self, now: Instant) -> Option<Note> {
        if self.greetings.0 > 0 && self.greetings.1 <= now {
            self.greetings = (self.greetings.0 - 1, now + GREETINGS.1);
            return Some(Note::Hello { is_reply: false });
        }
        self.outbox.pop_front()
    }

    /// Whether time alone can change anything.
    pub fn is_waiting(&self, now: Instant) -> bool {
        self.greetings.0 > 0 || !self.asked.is_empty() || now < self.rests_until
    }
}
