//! Noticing a path that drops what exceeds a rate, with no queue to show it.
//!
//! A policer and a noisy radio both lose packets at a steady round trip. Only a trial tells them apart:
//! when too much is lost, the link sends more slowly for a moment. If the loss stays, it is the path's
//! own, and is put up with from then on. If it falls, and does so twice at about the same rate, the link
//! keeps to that rate. Once is not enough, since noise may have ended by itself.
//!
//! A run of lost packets counts as one loss, so that a short outage starts no trial.

use core::time::Duration;

use tracing::debug;

use crate::{base::time::Instant, wire::packet::MAX_MTU};

/// A share of losses that needs no trial.
const ALWAYS_TOLERATED: f64 = 0.025;
/// The most loss that is believed to be the path's own.
const MAX_BACKGROUND: f64 = 0.12;
/// How many losses beyond the tolerated share start a trial, so that bad luck seldom does.
const EXCESS_LOSSES: f64 = 8.0;
/// The same where a policer is known.
const EXCESS_LOSSES_IF_POLICED: f64 = 4.0;
/// The share of the rate that got through at which a trial sends.
const TRIAL_PACE: f64 = 0.75;
/// A trial lasts for as many packets as would have this many losses if the loss were the path's own.
/// With half as many, it was.
const TRIAL_LOSSES: f64 = 16.0;
/// A trial that has not ended by then is given up.
const LONGEST_TRIAL: Duration = Duration::from_secs(10);
/// So many round trips with nothing sent are a pause, across which no rate is measured.
const PAUSE_ROUND_TRIPS: u32 = 3;
/// So long and so many packets with little loss allow the next rise of the rate.
const CALM_TIME: Duration = Duration::from_secs(1);
const CALM_PACKETS: u32 = 100;
/// Rises begin at this share, and each is half as large again. After one of a half, the policer is taken to have gone.
const FIRST_RISE: f64 = 0.01;
const LAST_RISE: f64 = 0.5;
/// Two trials agree if their rates differ by less than this share.
const AGREEMENT: f64 = 0.2;
/// In bytes a second.
const LEAST_RATE: f64 = 2000.0;

/// What became of one packet.
#[derive(Clone, Copy)]
pub struct Fate {
    pub sent_at: Instant,
    pub size: usize,
    pub is_lost: bool,
    /// Whether more data was waiting when it was sent.
    pub was_busy: bool,
}

/// The packets that were sent from some time on.
#[derive(Default)]
struct Count {
    from: Instant,
    packets: u32,
    lost: u32,
    busy: u32,
    bytes_delivered: usize,
    /// Whether the count has been begun again at a loss.
    follows_loss: bool,
}

impl Count {
    fn starting(from: Instant) -> Self {
        Self { from, ..Self::default() }
    }

    fn loss(&self) -> f64 {
        f64::from(self.lost) / f64::from(self.packets)
    }
}

/// Rates are in bytes a second.
#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Free,
    Trial {
        rate_before: f64,
        loss_before: f64,
    },
    Policed {
        rate: f64,
        next_rise: f64,
    },
}

#[derive(Default)]
pub struct PolicerWatch {
    state: State,
    count: Count,
    /// The share of packets that the path loses at any rate, by the last trial.
    background: f64,
    /// The rate of the last trial at which the loss fell.
    suspected_rate: Option<f64>,
    was_last_lost: bool,
    last_sent_at: Instant,
}

impl PolicerWatch {
    /// The most bytes a second that may be sent, if there is such a limit.
    pub fn max_rate(&self) -> Option<f64> {
        let rate = match self.state {
            State::Free => return None,
            State::Trial { rate_before, .. } => TRIAL_PACE * rate_before,
            State::Policed { rate, .. } => rate,
        };
        Some(rate.max(LEAST_RATE))
    }

    /// Ends any trial, and counts only what is sent after `from`.
    pub fn start_over(&mut self, from: Instant) {
        if matches!(self.state, State::Trial { .. }) {
            self.state = State::Free;
        }
        self.count = Count::starting(from);
    }

    /// The longest time between two packets of a link that is sending without a pause.
    fn longest_interval(&self, rtt: Duration) -> Duration {
        let paced_secs = self.max_rate().map_or(0.0, |rate| 2.0 * MAX_MTU as f64 / rate);
        PAUSE_ROUND_TRIPS * rtt + Duration::from_secs_f64(paced_secs)
    }

    /// Takes each packet's fate, in the order of sending.
    pub fn record(&mut self, now: Instant, fate: Fate, rtt: Duration) {
        let is_new_loss = fate.is_lost && !self.was_last_lost;
        self.was_last_lost = fate.is_lost;
        let since_last = fate.sent_at - core::mem::replace(&mut self.last_sent_at, fate.sent_at);
        if since_last > self.longest_interval(rtt) {
            self.start_over(fate.sent_at);
        }
        if fate.sent_at <= self.count.from {
            return;
        }
        let is_trial = matches!(self.state, State::Trial { .. });
        if fate.is_lost && !self.count.follows_loss && !is_trial {
            // Until its bucket is empty, a policer lets more through than its rate.
            self.count = Count { follows_loss: true, ..Count::starting(fate.sent_at) };
            return;
        }
        self.count.packets += 1;
        self.count.busy += u32::from(fate.was_busy);
        self.count.lost += u32::from(is_new_loss);
        if !fate.is_lost {
            self.count.bytes_delivered += fate.size;
        }
        match self.state {
            State::Trial { rate_before, loss_before } => {
                self.judge_trial(now, rate_before, loss_before)
            }
            _ => self.judge_count(now, fate.sent_at, rtt),
        }
    }

    fn judge_count(&mut self, now: Instant, newest: Instant, rtt: Duration) {
        let Count { from, packets, lost, busy, bytes_delivered, .. } = self.count;
        let span = newest - from;
        let tolerated = f64::from(packets) * ALWAYS_TOLERATED.max(1.5 * self.background);
        let is_policed = matches!(self.state, State::Policed { .. });
        let excess = if is_policed { EXCESS_LOSSES_IF_POLICED } else { EXCESS_LOSSES };
        if f64::from(lost) >= tolerated + excess && span >= rtt {
            // A game sends what it must and no more, so a trial would only delay it.
            if 2 * busy >= packets {
                let rate_before = bytes_delivered as f64 / span.as_secs_f64();
                let loss_before = self.count.loss();
                debug!(loss_before, rate_before, "much is lost with no queue: trying a lower rate");
                self.state = State::Trial { rate_before, loss_before };
            }
            self.count = Count::starting(now);
        } else if f64::from(lost) <= tolerated && span >= CALM_TIME && packets >= CALM_PACKETS {
            self.background = self.background.min(2.0 * self.count.loss());
            self.count = Count::starting(newest);
            self.raise_rate();
        }
    }

    fn raise_rate(&mut self) {
        let State::Policed { rate, next_rise } = self.state else { return };
        if next_rise > LAST_RISE {
            debug!(rate, "the path no longer limits the rate");
            self.state = State::Free;
        } else {
            let rate = rate.max(LEAST_RATE) * (1.0 + next_rise);
            self.state = State::Policed { rate, next_rise: 1.5 * next_rise };
        }
    }

    fn judge_trial(&mut self, now: Instant, rate_before: f64, loss_before: f64) {
        let loss = self.count.loss();
        if f64::from(self.count.lost) >= TRIAL_LOSSES / 2.0 {
            debug!(loss, "as much is lost at a lower rate, so the loss is the path's own");
            self.state = State::Free;
        } else if f64::from(self.count.packets) * loss_before >= TRIAL_LOSSES {
            let earlier = self.suspected_rate.replace(rate_before);
            let is_confirmed =
                earlier.is_some_and(|rate| (rate - rate_before).abs() < AGREEMENT * rate);
            debug!(rate = rate_before, is_confirmed, "less is lost at a lower rate");
            self.state = if is_confirmed {
                State::Policed { rate: rate_before, next_rise: FIRST_RISE }
            } else {
                State::Free
            };
        } else if now - self.count.from > LONGEST_TRIAL {
            debug!("a trial at a lower rate has shown nothing in time");
            self.state = State::Free;
        } else {
            return;
        }
        self.background = loss.min(MAX_BACKGROUND);
        self.count = Count::starting(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(100);

    /// The lowest limit on the rate while bursts of 14 packets, a millisecond apart, lose one in 20.
    fn lowest_limit(pause: Duration) -> Option<f64> {
        let mut watch = PolicerWatch::default();
        let mut sent_at = Instant::ZERO;
        let mut limits = alloc::vec::Vec::new();
        for number in 0..5000 {
            let wait = if number % 14 == 0 { pause } else { Duration::ZERO };
            sent_at = sent_at + wait + Duration::from_millis(1);
            let fate = Fate { sent_at, size: MAX_MTU, is_lost: number % 20 == 0, was_busy: true };
            watch.record(sent_at + RTT, fate, RTT);
            limits.extend(watch.max_rate());
        }
        limits.into_iter().reduce(f64::min)
    }

    #[test]
    fn steady_loss_slows_a_busy_link_only_a_little_and_one_that_pauses_not_at_all() {
        assert!(lowest_limit(Duration::ZERO).is_some_and(|rate| rate > 1_000_000.0));
        assert_eq!(lowest_limit(Duration::from_secs(5)), None);
    }
}
