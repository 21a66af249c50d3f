//! The game's state, its messages, and the rule that they must keep.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use relaygrid_mio::{Cause, Event, Eviction, Message, PeerId, Rule};

pub const WIDTH: u8 = 40;
pub const HEIGHT: u8 = 12;
/// A player that has sent no position for so long has gone.
const ABSENCE: Duration = Duration::from_secs(3);

/// A latest value is `[x, y, coin]`, and moves a square a value. A message is `[coin, score]`, and scores one.
pub const RULE: Rule = Rule::new("arena", 1)
    .latest(|value, earlier| match (value, earlier) {
        (&[x, y, _], None) => x < WIDTH && y < HEIGHT,
        (&[x, y, _], Some((&[old_x, old_y, _], apart))) => {
            u64::from(x.abs_diff(old_x).max(y.abs_diff(old_y))) <= apart
        }
        _ => false,
    })
    .messages(2, |run| {
        matches!(run, [[_, 1]])
            || matches!(run, [[_, old], [_, new]] if old.saturating_add(1) == *new)
    });

/// What a cheat's program has in its place, or `publish` would stop it. The others still have the true one.
pub const ANYTHING_GOES: Rule = Rule::new("arena", 1).latest(|_, _| true).messages(2, |_| true);

pub struct Player {
    pub at: (u8, u8),
    pub score: u8,
    seen: Instant,
}

#[derive(Default)]
pub struct Game {
    pub players: BTreeMap<PeerId, Player>,
    /// The number of the coin in play. Two that take it at once both score, so no common order is needed.
    pub coin: u8,
    pub log: Vec<String>,
}

impl Game {
    pub fn coin_at(&self) -> (u8, u8) {
        let number = usize::from(self.coin);
        (
            ((number * 17 + 9) % usize::from(WIDTH)) as u8,
            ((number * 5 + 3) % usize::from(HEIGHT)) as u8,
        )
    }

    pub fn player(&mut self, peer: PeerId) -> &mut Player {
        let at = (peer.as_bytes()[0] % WIDTH, peer.as_bytes()[1] % HEIGHT);
        let player =
            self.players.entry(peer).or_insert(Player { at, score: 0, seen: Instant::now() });
        player.seen = Instant::now();
        player
    }

    /// Coin numbers wrap round, so the later of two is the one that is less than half a turn ahead.
    fn advance_to(&mut self, coin: u8) {
        if coin.wrapping_sub(self.coin) < 128 {
            self.coin = coin;
        }
    }

    pub fn score(&mut self, peer: PeerId, [coin, score]: [u8; 2]) {
        self.player(peer).score = score;
        self.advance_to(coin.wrapping_add(1));
        self.log.push(format!("{peer:.4} takes a coin"));
    }

    /// The rule has been checked before any event, so payloads have the right lengths.
    pub fn handle(&mut self, event: &Event) {
        match event {
            Event::Latest(Message { origin, payload, .. }) => {
                self.player(*origin).at = (payload[0], payload[1]);
                self.advance_to(payload[2]);
            }
            Event::Message(Message { origin, payload, .. }) if let [coin, score] = payload[..] => {
                self.score(*origin, [coin, score])
            }
            Event::Evicted(Eviction { peer, cause: Cause::Proof(_), .. }) => {
                self.players.remove(peer);
                self.log.push(format!("{peer:.4} is convicted of cheating, by its own signatures"));
            }
            _ => {}
        }
    }

    pub fn forget_absent(&mut self) {
        self.players.retain(|_, player| player.seen.elapsed() < ABSENCE);
        self.log.drain(..self.log.len().saturating_sub(4));
    }
}
