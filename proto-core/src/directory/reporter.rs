//! A member's side of the directory: it enters, reports its links, and enters again when it is forgotten.
//!
//! A report holds the member's whole state, so a directory that has lost everything needs nothing else.

use alloc::{boxed::Box, collections::VecDeque};
use core::{ops::Range, time::Duration};

use rand::RngExt;
use tracing::debug;

use super::send::send;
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
const REPORT_INTERVAL: Duration = Duration::from_secs(10);
/// Changes are gathered for this long before they are reported.
const REPORT_DELAY: Duration = Duration::from_millis(250);
const WELCOME_TIMEOUT: Duration = Duration::from_secs(15);
/// Spread out, so that a directory that comes back is not met by all at once.
const RETRY_MS: Range<u64> = 500..4000;
const RETRY_WHEN_REFUSED_MS: Range<u64> = 10_000..20_000;
/// News that the application has not read. One more displaces the oldest.
const MAX_NEWS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The directory does not list this member, which enters at the deadline.
    Unlisted,
    /// The entrance is sent, and is given up at the deadline.
    Entering(LinkId),
    /// The directory has welcomed this member, which reports at the deadline.
    Listed(LinkId),
}

/// Keeps one member of one channel listed in one directory.
pub struct Reporter {
    pub directory: Contact,
    /// What the directory files the channel under.
    pub key: ChannelId,
    pub place: ChannelDescription,
    /// The directory's latest orders.
    pub orders: Orders,
    stage: Stage,
    report: Report,
    /// Whether the last welcome said that the world is restricted.
    was_restricted: bool,
    report_interval: Duration,
    /// The deadline of the stage.
    due: Instant,
    /// What the application was last told of the stage.
    last_stage_news: Option<News>,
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
            stage: Stage::Unlisted,
            report: Report::default(),
            was_restricted: false,
            report_interval: config.ping_interval.max(REPORT_INTERVAL),
            due: now,
            last_stage_news: None,
            news: VecDeque::new(),
            rng,
        }
    }

    /// The link on which the directory knows this member, or is about to.
    pub fn link(&self) -> Option<LinkId> {
        match self.stage {
            Stage::Unlisted => None,
            Stage::Entering(link) | Stage::Listed(link) => Some(link),
        }
    }

    pub fn is_listed(&self) -> bool {
        matches!(self.stage, Stage::Listed(_))
    }

    /// Sends `message` to the directory, if there is a link with room.
    pub fn tell(&self, now: Instant, links: &mut Links, message: FromMember) {
        let Some(link) = self.link() else {
            debug!(directory = %self.directory, "dropped a message to the directory: there is no link");
            return;
        };
        if links.is_backed_up(link, Lane::Bulk) {
            debug!(directory = %self.directory, "dropped a message to the directory: the link is backed up");
            return;
        }
        let message = DirectoryMessage::FromMember { channel: self.key, message };
        send(now, links, link, Lane::Bulk, message);
    }

    /// Queues news for the application, unless it repeats the last news of the stage.
    pub fn announce(&mut self, news: News) {
        if matches!(news, News::Listed | News::Unlisted(_)) {
            if self.last_stage_news == Some(news) {
                return;
            }
            self.last_stage_news = Some(news);
        }
        while self.news.len() >= MAX_NEWS {
            let oldest = self.news.pop_front();
            debug!(?oldest, "dropped news of the directory: the application has not read it");
        }
        self.news.push_back(news);
    }

    /// Takes the member's present links, and reports them soon if they have changed.
    pub fn observe(
        &mut self,
        now: Instant,
        neighbours: &[PeerId],
        relayed: &[PeerId],
        holes: Option<u8>,
    ) {
        let old = &self.report;
        if old.neighbours != neighbours || old.relayed != relayed || old.holes != holes {
            self.report = Report { neighbours: neighbours.into(), relayed: relayed.into(), holes };
            self.report_by(now + REPORT_DELAY);
        }
    }

    /// Brings the next report forward to `at`.
    pub fn report_by(&mut self, at: Instant) {
        if self.is_listed() {
            self.due = self.due.min(at);
        }
    }

    /// Asks the directory to list this member.
    pub fn enter(&mut self, now: Instant, links: &mut Links, pass: Option<&Pass>) {
        let Some(link) = self.link().or_else(|| links.connect(now, self.directory)) else {
            return self.on_failure(now, DirectoryError::NoAnswer);
        };
        debug!(directory = %self.directory, "entering the directory");
        self.stage = Stage::Entering(link);
        self.due = now + WELCOME_TIMEOUT;
        let entrance = Entrance {
            place: self.place.clone(),
            pass: pass.cloned().map(Box::new),
            pace_secs: self.report_interval.as_secs() as u8,
            was_restricted: self.was_restricted,
            report: self.report.clone(),
        };
        self.tell(now, links, FromMember::Enter { entrance: entrance.into() });
    }

    pub fn on_welcome(&mut self, now: Instant, link: LinkId, is_restricted: bool) {
        debug!(directory = %self.directory, is_restricted, "listed by the directory");
        self.stage = Stage::Listed(link);
        self.due = now + REPORT_DELAY;
        self.was_restricted = is_restricted;
        self.announce(News::Listed);
    }

    /// Counts the member as unlisted, and sets when it enters again.
    pub fn on_failure(&mut self, now: Instant, why: DirectoryError) {
        // A directory that has merely forgotten us is no news, unless it then refuses.
        let is_forgotten = self.is_listed() && why == DirectoryError::NotMember;
        let is_transient = is_forgotten
            || matches!(
                why,
                DirectoryError::NoAnswer | DirectoryError::TooOften | DirectoryError::NotADirectory
            );
        let range = if is_transient { RETRY_MS } else { RETRY_WHEN_REFUSED_MS };
        let retry_in = Duration::from_millis(self.rng.random_range(range));
        debug!(directory = %self.directory, ?why, ?retry_in, "not listed by the directory");
        self.stage = Stage::Unlisted;
        self.due = now + retry_in;
        if !is_forgotten {
            self.announce(News::Unlisted(why));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    pub fn handle_timeout(&mut self, now: Instant, links: &mut Links, pass: Option<&Pass>) {
        if now < self.due {
            return;
        }
        match self.stage {
            Stage::Unlisted => self.enter(now, links, pass),
            Stage::Entering(_) => self.on_failure(now, DirectoryError::NoAnswer),
            Stage::Listed(_) => {
                self.due = now + self.report_interval;
                self.tell(now, links, FromMember::Report { report: self.report.clone() });
            }
        }
    }
}
