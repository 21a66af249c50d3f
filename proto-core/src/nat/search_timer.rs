//! When to call more peers, while helpers or home relays are lacking.

use core::time::Duration;

use crate::base::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(64);
/// The longest pause while nobody can call us.
const MAX_PAUSE_WHILE_CUT_OFF: Duration = Duration::from_secs(4);

#[derive(Clone, Copy)]
struct NextSearch {
    at: Instant,
    pause_after: Duration,
}

/// The pause between searches doubles. It is no `Backoff`, since its limit can fall.
pub struct SearchTimer {
    /// `None` while nothing is lacking.
    next: Option<NextSearch>,
    last_search: Instant,
}

impl SearchTimer {
    pub fn new(now: Instant) -> Self {
        Self { next: None, last_search: now }
    }

    /// Searches at `at`, and starts the pauses afresh.
    pub fn restart_at(&mut self, at: Instant) {
        self.next = Some(NextSearch { at, pause_after: FIRST_PAUSE });
    }

    /// As `restart_at(now)`, but not within the first pause of the last search.
    pub fn restart_soon(&mut self, now: Instant) {
        self.restart_at(now.max(self.last_search + FIRST_PAUSE));
    }

    pub fn start_if_stopped(&mut self, now: Instant) {
        if self.next.is_none() {
            self.restart_at(now + FIRST_PAUSE);
        }
    }

    pub fn stop(&mut self) {
        self.next = None;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next.map(|next| next.at)
    }

    /// Sets the timer for the search after this one. `is_cut_off` is set if nobody can call us.
    pub fn on_search(&mut self, now: Instant, is_cut_off: bool) {
        let Some(next) = &mut self.next else { return };
        let max_pause = if is_cut_off { MAX_PAUSE_WHILE_CUT_OFF } else { MAX_PAUSE };
        let pause = next.pause_after.min(max_pause);
        *next = NextSearch { at: now + pause, pause_after: 2 * pause };
        self.last_search = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_slow_down_to_one_a_minute_and_speed_up_when_nobody_can_call_us() {
        let mut timer = SearchTimer::new(Instant::ZERO);
        timer.start_if_stopped(Instant::ZERO);
        let mut next_pause = |is_cut_off| {
            let now = timer.deadline().unwrap();
            timer.on_search(now, is_cut_off);
            (timer.deadline().unwrap() - now).as_secs()
        };
        assert_eq!([false; 8].map(&mut next_pause), [1, 2, 4, 8, 16, 32, 64, 64]);
        assert_eq!([true, true, false].map(&mut next_pause), [4, 4, 8]);
    }
}
