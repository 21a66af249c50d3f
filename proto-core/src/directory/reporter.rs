//! A member's side of the directory: it enters, reports its links, and enters again when it is forgotten.
//!
//! A report holds the member's whole state, so a directory that has lost everything needs nothing else.

use alloc::{boxed::Box, collections::VecDeque};
use core::time::Duration;

use rand::RngExt;

use super::send;
use crate::{
    base::{contact::Contact, identity::PeerId, ids::ChannelId, random::Rng, time::Instant},
    link::{Lane, Links},
    model::{config::Config, directory::News},
    wire::{
        directory::{ChannelDescription, DirectoryMessage, Entrance, FromMember, Orders, Report},
        directory_values::DirectoryError,
        guard::Pass,
        packet::LinkId,
    },
};

/// How often a member reports when nothing changes. It keeps the link and a router's mapping alive.
const PACE: Duration = Duration::from_secs(10);
/// Changes are gathered for this long.
const GATHERING: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(15);
/// In ms: spread out, so that a directory that comes back is not met by all at once.
const RETRY: core::ops::Range<u64> = 500..4000;
const RETRY_WHEN_REFUSED: core::ops::Range<u64> = 10_000..20_000;
/// One more displaces the oldest.
const MAX_NEWS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Away,
    Entering(LinkId),
    Listed(LinkId),
}

pub struct Reporter {
    pub directory: Contact,
    pub key: ChannelId,
    pub place: ChannelDescription,
    pub orders: Orders,
    stage: Stage,
    report: Report,
    was_restricted: bool,
    pace: Duration,
    due: Instant,
    /// What the application was last told of the stage.
    told: Option<News>,
    pub news: VecDeque<News>,
    rng: Rng,
}

impl Reporter {
    pub fn new(
        now: Instant,
        config: &Config,
        directory: Contact,
        place: ChannelDescription,
        rng: Rng,
    ) -> Self {
        Self {
            directory,
            key: place.key(),
            place,
            orders: Orders::default(),
            stage: Stage::Away,
            report: Report::default(),
            was_restricted: false,
            pace: config.ping_interval.max(PACE),
            due: now,
            told: None,
            news: VecDeque::new(),
            rng,
        }
    }

    /// The link on which the directory knows this member, or is about to.
    pub fn link(&self) -> Option<LinkId> {
        match self.stage {
            Stage::Away => None,
            Stage::Entering(link) | Stage::Listed(link) => Some(link),
        }
    }

    pub fn is_listed(&self) -> bool {
        matches!(self.stage, Stage::Listed(_))
    }

    pub fn tell(&self, now: Instant, links: &mut Links, message: FromMember) {
        if let Some(link) = self.link().filter(|&link| !links.is_backed_up(link, Lane::Bulk)) {
            send(
                now,
                links,
                (link, Lane::Bulk),
                DirectoryMessage::FromMember { channel: self.key, message },
            );
        }
    }

    pub fn announce(&mut self, news: News) {
        let is_stage = matches!(news, News::Listed | News::Unlisted(_));
        if !is_stage || self.told.replace(news) != Some(news) {
            self.news.drain(..self.news.len().saturating_sub(MAX_NEWS - 1));
            self.news.push_back(news);
        }
    }

    pub fn observe(
        &mut self,
        now: Instant,
        neighbours: &[PeerId],
        relayed: &[PeerId],
        holes: Option<u8>,
    ) {
        let old = &self.report;
        if (&old.neighbours[..], &old.relayed[..], old.holes) != (neighbours, relayed, holes) {
            self.report = Report { neighbours: neighbours.into(), relayed: relayed.into(), holes };
            self.report_by(now + GATHERING);
        }
    }

    pub fn report_by(&mut self, at: Instant) {
        if self.is_listed() {
            self.due = self.due.min(at);
        }
    }

    pub fn enter(&mut self, now: Instant, links: &mut Links, pass: Option<&Pass>) {
        let Some(link) = self.link().or_else(|| links.connect(now, self.directory)) else {
            return self.on_failure(now, DirectoryError::NoAnswer);
        };
        (self.stage, self.due) = (Stage::Entering(link), now + PATIENCE);
        let entrance = Entrance {
            place: self.place.clone(),
            pass: pass.cloned().map(Box::new),
            pace_secs: self.pace.as_secs() as u8,
            was_restricted: self.was_restricted,
            report: self.report.clone(),
        };
        self.tell(now, links, FromMember::Enter { entrance: entrance.into() });
    }

    pub fn on_welcome(&mut self, now: Instant, link: LinkId, is_restricted: bool) {
        (self.stage, self.due, self.was_restricted) =
            (Stage::Listed(link), now + GATHERING, is_restricted);
        self.announce(News::Listed);
    }

    pub fn on_failure(&mut self, now: Instant, why: DirectoryError) {
        // A directory that has merely forgotten us is no news, unless it then refuses.
        let is_forgotten = self.is_listed() && why == DirectoryError::NotMember;
        let is_brief = is_forgotten
            || matches!(
                why,
                DirectoryError::NoAnswer | DirectoryError::TooOften | DirectoryError::NotADirectory
            );
        let pause = self.rng.random_range(if is_brief { RETRY } else { RETRY_WHEN_REFUSED });
        (self.stage, self.due) = (Stage::Away, now + Duration::from_millis(pause));
        if !is_forgotten {
            self.announce(News::Unlisted(why));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    pub fn handle_timeout(&mut self, now: Instant, links: &mut Links, pass: Option<&Pass>) {
        match self.stage {
            _ if now < self.due => {}
            Stage::Away => self.enter(now, links, pass),
            Stage::Entering(_) => self.on_failure(now, DirectoryError::NoAnswer),
            Stage::Listed(_) => {
                self.due = now + self.pace;
                self.tell(now, links, FromMember::Report { report: self.report.clone() });
            }
        }
    }
}
