//! A TCP download that competes for a host's line.
//!
//! Only its window is modelled. Each packet enters the line as soon as the window allows, and the
//! sender learns its fate one round trip later.

use std::{collections::VecDeque, time::Duration};

use rand::RngExt;
use relaygrid_core::Instant;

use crate::{
    network::{Line, Network},
    rng::Rng,
};

/// With the headers that a line adds, this fills an Ethernet frame.
const PACKET_SIZE: usize = 1472;
const INITIAL_WINDOW: f64 = 10.0;
const MIN_WINDOW: f64 = 2.0;
/// A receiver's buffer, which bounds a download on a line that has no limit.
const MAX_WINDOW: f64 = 4096.0;
/// C and beta of RFC 9438.
const CUBIC_SCALE: f64 = 0.4;
const CUBIC_DECREASE: f64 = 0.7;
/// Without noise, one of two flows can fall into step with a full queue and take every drop.
const MAX_NOISE: Duration = Duration::from_millis(1);

/// How a [download](crate::Sim::start_download) controls its speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tcp {
    /// RFC 5681: the window grows by a packet each round trip, and a loss halves it.
    NewReno,
    /// RFC 9438, the default of Linux, macOS and Windows.
    Cubic,
}

struct InFlight {
    sent_at: Instant,
    /// When the sender learns of its fate.
    known_at: Instant,
    is_lost: bool,
}

/// The last time that the window was reduced.
#[derive(Clone, Copy)]
struct Reduction {
    at: Instant,
    /// The window that CUBIC heads back to.
    plateau: f64,
    window_after: f64,
}

/// Windows are counted in packets.
pub(crate) struct Download {
    tcp: Tcp,
    round_trip: Duration,
    rng: Rng,
    window: f64,
    /// What NewReno with CUBIC's decrease would have, below which CUBIC does not go.
    reno_window: f64,
    /// `None` in slow start.
    reduction: Option<Reduction>,
    flight: VecDeque<InFlight>,
    pub bytes_received: u64,
}

impl Download {
    pub fn new(tcp: Tcp, round_trip: Duration, rng: Rng) -> Self {
        Self {
            tcp,
            round_trip,
            rng,
            window: INITIAL_WINDOW,
            reno_window: INITIAL_WINDOW,
            reduction: None,
            flight: VecDeque::new(),
            bytes_received: 0,
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.flight.front().map(|packet| packet.known_at)
    }

    /// Takes the news that is due, and fills the window.
    pub fn run(&mut self, now: Instant, line: &mut Line, network: &Network) {
        while let Some(packet) = self.flight.pop_front_if(|packet| packet.known_at <= now) {
            if !packet.is_lost {
                self.bytes_received += PACKET_SIZE as u64;
            }
            let is_answered = self.reduction.is_some_and(|last| packet.sent_at <= last.at);
            match (is_answered, packet.is_lost) {
                (true, _) => {}
                (false, true) => self.reduce(now),
                (false, false) => self.grow(now),
            }
        }
        while (self.flight.len() as f64) < self.window {
            let through_at = line.pass(now, PACKET_SIZE, network);
            let noise = MAX_NOISE.mul_f64(self.rng.random());
            let known_at = through_at.unwrap_or(now) + self.round_trip + noise;
            self.flight.push_back(InFlight {
                sent_at: now,
                known_at: self.flight.back().map_or(known_at, |last| known_at.max(last.known_at)),
                is_lost: through_at.is_none(),
            });
        }
    }

    fn reduce(&mut self, now: Instant) {
        let decrease = if self.tcp == Tcp::Cubic { CUBIC_DECREASE } else { 0.5 };
        // Fast convergence: a flow that did not regain its plateau leaves room for a newcomer.
        let is_losing_ground = self.reduction.is_some_and(|last| self.window < last.plateau);
        let plateau = self.window * if is_losing_ground { (1.0 + decrease) / 2.0 } else { 1.0 };
        self.window = (self.window * decrease).max(MIN_WINDOW);
        self.reno_window = self.window;
        self.reduction = Some(Reduction { at: now, plateau, window_after: self.window });
    }

    fn grow(&mut self, now: Instant) {
        match (self.reduction, self.tcp) {
            (None, _) => self.window += 1.0,
            (Some(_), Tcp::NewReno) => self.window += 1.0 / self.window,
            (Some(Reduction { at, plateau, window_after }), Tcp::Cubic) => {
                let secs_to_recover = ((plateau - window_after) / CUBIC_SCALE).cbrt();
                let secs = (now - at + self.round_trip).as_secs_f64();
                let target = plateau + CUBIC_SCALE * (secs - secs_to_recover).powi(3);
                let target = target.clamp(self.window, 1.5 * self.window);
                let reno_step = 3.0 * (1.0 - CUBIC_DECREASE) / (1.0 + CUBIC_DECREASE);
                self.reno_window += reno_step / self.window;
                self.window += (target - self.window) / self.window;
                self.window = self.window.max(self.reno_window);
            }
        }
        self.window = self.window.min(MAX_WINDOW);
    }
}
