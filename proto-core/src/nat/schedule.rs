//! When a detection of the NAT's kind runs, and what is believed of the NAT meanwhile.

use core::time::Duration;

use tracing::debug;

use super::{detection::Findings, helpers::MAX_HELPERS};
use crate::base::{
    backoff::Backoff,
    nat_kind::NatKind,
    time::{Instant, earliest},
};

/// How long helpers have to turn up before the answer is "unknown". A dial takes up to 5 s.
const PATIENCE: Duration = Duration::from_secs(6);
/// Anyone can cast doubt, so doubt starts no detection sooner than this after the last.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
/// How long findings stand.
const FINDINGS_LIFE: Duration = Duration::from_secs(30 * 60);
/// The wait after a detection that was inconclusive. It is cut off at `FINDINGS_LIFE`.
const RETRY: Backoff = Backoff::new(Duration::from_secs(10), 8);

pub struct Schedule {
    pub findings: Findings,
    /// Until this time, an unknown kind is only not yet known.
    unsettled_until: Option<Instant>,
    /// When the next detection should start.
    due: Instant,
    /// Whether `due` has come, so that only helpers are lacking.
    is_due: bool,
    /// Whether something has hinted at a change since the last detection started.
    pub is_doubted: bool,
    last_ended: Option<Instant>,
    retry: Backoff,
    /// With more helpers than this, it is worth detecting again at once.
    helpers_to_beat: usize,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        Self {
            findings: Findings::default(),
            unsettled_until: Some(now + PATIENCE),
            due: now,
            is_due: true,
            is_doubted: false,
            last_ended: None,
            retry: RETRY,
            helpers_to_beat: 0,
        }
    }

    /// Whether the kind is known, or has had its time to become known.
    pub fn is_settled(&self) -> bool {
        self.unsettled_until.is_none()
    }

    /// Forgets the findings, since the node is in another network.
    pub fn reset(&mut self, now: Instant) {
        *self = Self {
            last_ended: self.last_ended,
            due: now + MIN_INTERVAL,
            is_due: false,
            helpers_to_beat: MAX_HELPERS,
            ..Self::new(now)
        };
        self.doubt(now);
    }

    /// Brings the next detection forward. The findings stand until it ends.
    pub fn doubt(&mut self, now: Instant) {
        let soonest = self.last_ended.map_or(now, |ended| ended + MIN_INTERVAL);
        self.due = self.due.min(soonest);
        self.is_doubted = true;
    }

    /// Whether some number of helpers would start a detection.
    pub fn wants_helpers(&self) -> bool {
        self.is_due || self.helpers_to_beat < MAX_HELPERS
    }

    /// Whether to start a detection with this many `nodes` as helpers, beside any STUN servers.
    pub fn should_start(&self, nodes: usize, has_server: bool) -> bool {
        // One node cannot show the kind, but it can show that our address has changed.
        let min_nodes = if has_server {
            0
        } else if self.is_doubted {
            1
        } else {
            2
        };
        nodes >= min_nodes && (self.is_due || nodes > self.helpers_to_beat)
    }

    pub fn on_started(&mut self, nodes: usize) {
        self.is_due = false;
        self.is_doubted = false;
        self.helpers_to_beat = nodes;
        // Out of the way, until `on_ended` sets it.
        self.due += 2 * FINDINGS_LIFE;
    }

    pub fn on_ended(&mut self, now: Instant, findings: Findings) {
        let is_known = findings.kind != NatKind::Unknown;
        if is_known || self.findings.kind == NatKind::Unknown {
            self.findings = findings;
        }
        if is_known {
            self.unsettled_until = None;
        }

        // Either of two helpers could make a cone look symmetric.
        let may_be_cone = findings.kind == NatKind::Symmetric && findings.helpers < MAX_HELPERS;
        let is_conclusive = is_known && !may_be_cone;
        let wait = if self.is_doubted {
            MIN_INTERVAL
        } else if is_conclusive {
            FINDINGS_LIFE
        } else {
            self.retry.delay().min(FINDINGS_LIFE)
        };
        debug!(?findings, is_conclusive, next_in = ?wait, "NAT detection ended");
        self.last_ended = Some(now);
        self.due = now + wait;
        self.is_due = false;
        if is_conclusive {
            self.retry = RETRY;
            self.helpers_to_beat = MAX_HELPERS;
        } else {
            self.retry = self.retry.doubled();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = if self.is_due { None } else { Some(self.due) };
        earliest([self.unsettled_until, due])
    }

    /// Returns whether a detection has just become due.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        if self.unsettled_until.is_some_and(|until| until <= now) {
            debug!("the kind of the NAT was not found in time, and is settled as unknown");
            self.unsettled_until = None;
        }
        if self.is_due || now < self.due {
            return false;
        }
        self.is_due = true;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(secs: u64) -> Instant {
        Instant::ZERO + Duration::from_secs(secs)
    }

    /// Runs a detection that ends as soon as it starts.
    fn detect(schedule: &mut Schedule, now: Instant, kind: NatKind, helpers: usize) {
        schedule.handle_timeout(now);
        assert!(schedule.should_start(helpers, false));
        schedule.on_started(helpers);
        schedule.on_ended(now, Findings { kind, helpers, ..Findings::default() });
    }

    fn having_found(kind: NatKind, helpers: usize) -> Schedule {
        let mut schedule = Schedule::new(at(0));
        detect(&mut schedule, at(0), kind, helpers);
        schedule
    }

    #[test]
    fn a_detection_needs_two_nodes_or_a_server_or_one_node_and_a_doubt() {
        let mut schedule = Schedule::new(at(0));
        assert!(!schedule.should_start(1, false));
        assert!(schedule.should_start(2, false));
        assert!(schedule.should_start(0, true));
        schedule.doubt(at(0));
        assert!(schedule.should_start(1, false));
        assert!(!schedule.should_start(0, false));
    }

    #[test]
    fn with_no_helpers_the_kind_settles_as_unknown_after_six_seconds() {
        let mut schedule = Schedule::new(at(0));
        assert_eq!(schedule.deadline(), Some(at(6)));
        schedule.handle_timeout(at(5));
        assert!(!schedule.is_settled());
        schedule.handle_timeout(at(6));
        assert!(schedule.is_settled() && schedule.wants_helpers());
        assert_eq!(schedule.deadline(), None);
    }

    #[test]
    fn conclusive_findings_stand_for_half_an_hour_whoever_turns_up() {
        let mut schedule = having_found(NatKind::Restricted, 2);
        assert!(schedule.is_settled());
        assert!(!schedule.wants_helpers() && !schedule.should_start(3, true));
        assert_eq!(schedule.deadline(), Some(at(1800)));
        assert!(schedule.handle_timeout(at(1800)));
        assert!(!schedule.handle_timeout(at(1801)), "it becomes due only once");
        assert!(schedule.should_start(2, false));
    }

    #[test]
    fn inconclusive_detections_are_repeated_ever_more_rarely() {
        let mut schedule = Schedule::new(at(0));
        let mut now = at(10);
        let mut waits = [0; 10];
        for wait in &mut waits {
            detect(&mut schedule, now, NatKind::Unknown, 3);
            let next = schedule.deadline().unwrap();
            *wait = (next - now).as_secs();
            now = next;
        }
        assert_eq!(waits, [10, 20, 40, 80, 160, 320, 640, 1280, 1800, 1800]);
    }

    #[test]
    fn symmetric_on_the_word_of_two_is_checked_as_soon_as_a_third_helper_turns_up() {
        let schedule = having_found(NatKind::Symmetric, 2);
        assert!(!schedule.should_start(2, false));
        assert!(schedule.should_start(3, false));
        assert!(!having_found(NatKind::Symmetric, 3).wants_helpers());
    }

    #[test]
    fn doubts_start_no_detection_within_five_seconds_of_the_last() {
        let mut schedule = having_found(NatKind::FullCone, 3);
        for secs in 0..5 {
            schedule.doubt(at(secs));
            assert!(!schedule.handle_timeout(at(secs)));
            assert!(!schedule.should_start(3, true));
        }
        assert!(schedule.handle_timeout(at(5)));
        assert_eq!(schedule.findings.kind, NatKind::FullCone);
    }

    #[test]
    fn a_doubt_during_a_detection_brings_another() {
        let mut schedule = Schedule::new(at(0));
        schedule.on_started(3);
        schedule.doubt(at(1));
        schedule.on_ended(at(2), Findings { kind: NatKind::Open, ..Findings::default() });
        assert_eq!(schedule.deadline(), Some(at(7)));
    }

    #[test]
    fn a_detection_that_finds_nothing_leaves_what_was_known() {
        let mut schedule = having_found(NatKind::Restricted, 3);
        detect(&mut schedule, at(1800), NatKind::Unknown, 3);
        assert_eq!(schedule.findings.kind, NatKind::Restricted);
        assert_eq!(schedule.deadline(), Some(at(1810)));
    }

    #[test]
    fn findings_are_forgotten_in_another_network_and_sought_again_at_once() {
        let mut schedule = having_found(NatKind::Restricted, 3);
        schedule.reset(at(100));
        assert_eq!(schedule.findings, Findings::default());
        assert!(!schedule.is_settled());
        assert!(schedule.handle_timeout(at(100)));
    }
}
