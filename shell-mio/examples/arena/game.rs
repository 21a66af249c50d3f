//! The game's state, its messages, and the rule that they must keep.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use relaygrid_mio::{Epoch, Event, Eviction, Message, PeerId, Rule};

pub const WIDTH: u8 = 40;
pub const HEIGHT: u8 = 12;
/// A player that has sent no position for so long has gone.
const ABSENCE: Duration = Duration::from_secs(3);

/// The least time for a step, in ms. A frame is a little longer.
const STEP_MS: u128 = 30;

/// A latest value is `[x, y, coin]`, and moves no faster than a step at a time. A message is `[coin, score]`, and
/// scores one.
pub const RULE: Rule = Rule::new("arena", 2)
    .timed_latest(|value, earlier| {
        let earlier = earlier.unwrap_or(value);
        let (&[x, y, _], &[old_x, old_y, _]) = (value.payload, earlier.payload) else {
            return false;
        };
        let steps = u128::from(x.abs_diff(old_x).max(y.abs_diff(old_y)));
        x < WIDTH && y < HEIGHT && steps * STEP_MS <= (value.time - earlier.time).as_millis()
    })
    // A cheat can gain this much by lying about the time, so it is short.
    .drift(Duration::from_millis(300))
    .messages(2, |run| {
        matches!(run, [[_, 1]])
            || matches!(run, [[_, old], [_, new]] if old.saturating_add(1) == *new)
    });

/// What a cheat's program has in its place, or `publish` would stop it. The others still have the true one.
pub const ANYTHING_GOES: Rule =
    Rule::new("arena", 2).timed_latest(|_, _| true).messages(2, |_| true);

pub struct Player {
    pub at: (u8, u8),
    seen: Instant,
}

/// A coin that a player has taken, and the message that said so.
struct Take {
    player: PeerId,
    epoch: Epoch,
    seq: u64,
}

#[derive(Default)]
pub struct Game {
    pub players: BTreeMap<PeerId, Player>,
    /// The number of the coin in play. Two that take it at once both score, so no common order is needed.
    pub coin: u8,
    /// Scores are worked out from these, so that one can be undone.
    takes: Vec<Take>,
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
        let player = self.players.entry(peer).or_insert(Player { at, seen: Instant::now() });
        player.seen = Instant::now();
        player
    }

    /// Coin numbers wrap round, so the later of two is the one that is less than half a turn ahead.
    fn advance_to(&mut self, coin: u8) {
        if coin.wrapping_sub(self.coin) < 128 {
            self.coin = coin;
        }
    }

    pub fn scores(&self) -> BTreeMap<PeerId, usize> {
        let mut scores: BTreeMap<_, _> = self.players.keys().map(|&peer| (peer, 0)).collect();
        for take in &self.takes {
            *scores.entry(take.player).or_default() += 1;
        }
        scores
    }

    pub fn take_coin(&mut self, player: PeerId, epoch: Epoch, seq: u64, coin: u8) {
        self.takes.push(Take { player, epoch, seq });
        self.advance_to(coin.wrapping_add(1));
        self.log.push(format!("{player:.4} takes a coin"));
    }

    /// Members may have been told different things from `doubt_from` on. Each undoes those, and so all agree
    /// again. A proof about positions puts no message in doubt, and the cheat's square is cleared in any case.
    fn evict(&mut self, cheat: PeerId, doubt_from: Option<(Epoch, u64)>) {
        self.players.remove(&cheat);
        let is_in_doubt = |take: &mut Take| {
            take.player == cheat
                && doubt_from.is_some_and(|(epoch, seq)| take.epoch == epoch && take.seq >= seq)
        };
        let undone = self.takes.extract_if(.., is_in_doubt).count();
        self.log.push(format!(
            "{cheat:.4} is convicted by its own signatures, and loses {undone} coins"
        ));
    }

    /// The rule has been checked before any event, so payloads have the right lengths.
    pub fn handle(&mut self, event: &Event) {
        match event {
            Event::Latest(Message { origin, payload, .. }) => {
                self.player(*origin).at = (payload[0], payload[1]);
                self.advance_to(payload[2]);
            }
            Event::Message(Message { origin, epoch, seq, payload, .. })
                if let [coin, _] = payload[..] =>
            {
                self.take_coin(*origin, *epoch, *seq, coin)
            }
            // A second event may name an earlier message, which undoes more.
            Event::Evicted(Eviction { peer, doubt_from, .. }) => self.evict(*peer, *doubt_from),
            Event::ClockApart { peer, by, .. } => {
                self.log.push(format!(
                    "{peer:.4} cannot be seen: its clock and ours are {by:.1?} apart"
                ));
            }
            _ => {}
        }
    }

    pub fn forget_absent(&mut self) {
        self.players.retain(|_, player| player.seen.elapsed() < ABSENCE);
        self.log.drain(..self.log.len().saturating_sub(4));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_that_were_told_different_things_agree_once_they_have_undone_what_is_in_doubt() {
        let (cheat, honest) = (PeerId::from_bytes([1; 32]), PeerId::from_bytes([2; 32]));
        let take = |player, seq| Message::new(player, seq, vec![0, seq as u8]);
        for told in [2, 5] {
            let mut game = Game::default();
            for seq in 1..=told {
                game.handle(&Event::Message(take(cheat, seq)));
            }
            for seq in 1..=4 {
                game.handle(&Event::Message(take(honest, seq)));
            }
            game.evict(cheat, Some((take(cheat, 3).epoch, 3)));
            assert_eq!(game.scores(), [(cheat, 2), (honest, 4)].into());
        }
    }
}
