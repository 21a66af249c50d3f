//! A game on lines that lose packets, or that a file fills. `--nocapture` prints the figures.

use std::time::Duration;

use relaygrid_sim::*;

use crate::{lines::apart, net::*};

const FRAME_MS: u64 = 16;
const MESSAGE_SIZE: usize = 64;

/// Members 40 ms apart, of whom the first few publish in each frame.
struct Game {
    net: Net,
    players: usize,
    /// From each publishing to each delivery, in this round.
    delays: Vec<Duration>,
    published: usize,
}

impl Game {
    fn new(spec: ChannelSpec, network: Network, members: usize, players: usize) -> Self {
        let mut net = Net::new(1, apart(40), spec).with_channel_of(members);
        net.run_for(secs(1));
        net.set_network(network);
        Self { net, players, delays: Vec::new(), published: 0 }
    }

    fn now_ms(&self) -> u64 {
        (self.net.now() - Instant::ZERO).as_millis() as u64
    }

    /// Runs for a millisecond. Each player has its own moment in the frame.
    fn step(&mut self, is_measured: bool) {
        let now_ms = self.now_ms();
        let player = (now_ms % FRAME_MS) as usize;
        if player < self.players {
            let mut payload = now_ms.to_be_bytes().to_vec();
            payload.resize(MESSAGE_SIZE, u8::from(is_measured));
            self.net.say(self.net.members[player], payload);
            self.published += usize::from(is_measured);
        }
        self.net.run_for(millis(1));
        for host in self.net.members.clone() {
            for (channel, event) in self.net.take_events(host) {
                if let Event::Message(Message { payload, .. }) = event
                    && channel == self.net.channel
                    && payload.last() == Some(&1)
                {
                    let published_ms = u64::from_be_bytes(*payload.first_chunk().unwrap());
                    self.delays.push(millis(self.now_ms() - published_ms));
                }
            }
        }
    }

    /// Plays for so long between a warm-up and an ending, and calls `beside` in each millisecond.
    /// Returns the delay that 99% of the deliveries stay within.
    fn p99_ms(&mut self, seconds: u64, mut beside: impl FnMut(&mut Net)) -> u128 {
        for (duration_secs, is_measured) in [(2, false), (seconds, true), (1, false)] {
            for _ in 0..1000 * duration_secs {
                beside(&mut self.net);
                self.step(is_measured);
            }
        }
        let owed = self.published * (self.net.members.len() - 1);
        self.delays.sort();
        self.delays.get(owed * 99 / 100).expect("over 1% did not come").as_millis()
    }

    fn wire_bytes(&self) -> u64 {
        let stats = self.net.members.iter().map(|&host| self.net.node(host).stats());
        stats.map(|stats| stats.bytes_sent + 28 * stats.datagrams_sent).sum()
    }
}

#[test]
fn among_sixteen_players_a_loss_costs_less_than_a_round_trip() {
    for (loss, most_ms) in [(0.01, 200), (0.1, 400)] {
        let p99 = Game::new(lobby(), apart(40).loss(loss), 16, 16).p99_ms(2, |_| ());
        println!("{loss} lost: {p99} ms");
        assert!(p99 <= most_ms, "{p99} ms with {loss} lost");
    }
}

#[test]
fn at_realtime_priority_even_the_first_loss_costs_only_a_frame() {
    for (players, loss) in [(6, 0.03), (12, 0.05)] {
        let spec = lobby().priority(Priority::Realtime);
        let p99 = Game::new(spec, apart(40).loss(loss), players, players).p99_ms(3, |_| ());
        println!("{players} realtime players, {loss} lost: {p99} ms");
        assert!(p99 <= 41 + u128::from(FRAME_MS), "{p99} ms among {players}");
    }
}

#[test]
fn a_small_message_takes_under_250_bytes_on_a_clean_line() {
    let mut game = Game::new(lobby(), apart(40), 16, 16);
    for _ in 0..1000 {
        game.step(false);
    }
    let before = game.wire_bytes();
    for _ in 0..1600 {
        game.step(true);
    }
    let per_delivery = (game.wire_bytes() - before) / (15 * game.published as u64);
    assert!(per_delivery <= 250, "{per_delivery} bytes");
}

#[test]
fn a_game_hardly_notices_a_bulk_channel_that_takes_most_of_the_line() {
    const PIECE: usize = 60_000;
    const SECONDS: u64 = 20;
    for bits_per_sec in [2_000_000, 20_000_000] {
        let mut game = Game::new(lobby(), apart(40).bandwidth(bits_per_sec), 2, 1);
        let [sender, receiver] = game.net.members[..] else { panic!() };
        let maps = ChannelSpec::new("test", "maps").priority(Priority::Bulk);
        let portal = game.net.addr(sender);
        game.net.join(sender, maps.clone()).unwrap();
        let maps = game.net.join(receiver, maps.portal(portal)).unwrap();

        let piece = Bytes::from(vec![0; PIECE]);
        let p99 = game.p99_ms(SECONDS - 3, |net| _ = net.publish(sender, maps, piece.clone()));
        let pieces = game.net.node(receiver).channel_stats(maps).unwrap().copies;
        let share = (pieces * 8 * PIECE as u64) as f64 / (SECONDS * bits_per_sec) as f64;
        println!("{bits_per_sec} bit/s: {p99} ms, and {share:.2} of the line for the bulk channel");
        assert!(p99 <= 150 && share >= 0.7, "{p99} ms and {share:.2} at {bits_per_sec} bit/s");
    }
}

#[test]
fn a_lost_packet_of_one_channel_does_not_hold_up_another_on_its_link() {
    let mut net = Net::new(1, apart(40), lobby()).with_channel_of(2);
    let [sender, receiver] = net.members[..] else { panic!() };
    let other = ChannelSpec::new("test", "other");
    let portal = net.addr(sender);
    net.join(sender, other.clone()).unwrap();
    let other = net.join(receiver, other.portal(portal)).unwrap();
    net.run_for(secs(5));

    net.block(sender, receiver);
    net.publish(sender, other, "lost at first").unwrap();
    net.run_for(millis(1));
    net.heal();
    net.say(sender, "on time");
    net.run_for(millis(41));
    assert_eq!(net.received(receiver), ["on time"]);
    net.run_for(secs(1));
    assert_eq!(net.node(receiver).channel_stats(other).unwrap().copies, 1);
}
