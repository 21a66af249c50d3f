//! No key can use up a table or a line that others need.

use std::time::Duration;

use relaygrid_sim::{internals::ring::RingMessage, *};

use crate::{forging::*, framing::junk_pointers, net::*};

const TICK: Duration = Duration::from_millis(5);

/// The 99th percentile of the delay among the first `players`, which each speak 20 times a second.
fn slow_delay(net: &mut Net, players: usize, duration: Duration) -> Duration {
    let (players, began) = (net.members[..players].to_vec(), net.now());
    let ids: Vec<_> = players.iter().map(|&host| net.id(host)).collect();
    let (mut delays, mut owed) = (Vec::new(), 0);
    for tick in 0..((duration + secs(5)).as_millis() / TICK.as_millis()) as u32 {
        for (place, &host) in players.iter().enumerate() {
            if net.now() - began < duration && (tick as usize + place).is_multiple_of(10) {
                let channel = net.channel;
                net.publish(host, channel, tick.to_be_bytes().repeat(16)).unwrap();
                owed += players.len() - 1;
            }
        }
        net.run_for(TICK);
        for &host in &players {
            for event in net.events(host) {
                if let Event::Message(message) = event
                    && ids.contains(&message.origin)
                {
                    delays.push(
                        TICK * (tick + 1
                            - u32::from_be_bytes(*message.payload.first_chunk().unwrap())),
                    );
                }
            }
        }
    }
    assert_eq!(delays.len(), owed);
    delays.sort();
    delays[owed * 99 / 100]
}

/// `FLOOD_PLAYERS=11 FLOOD_SECS=20` gives the figures in `docs/performance.md`.
#[test]
fn one_flooder_of_any_kind_does_not_double_the_players_delay() {
    use rayon::prelude::*;

    let players = crate::cheats::setting("FLOOD_PLAYERS", 6);
    let duration = secs(crate::cheats::setting("FLOOD_SECS", 12) as u64);
    let run = |kind: Option<Spam>| {
        let spec = owned_lobby(|terms| {
            terms.is_invited_only = true;
            terms.rate_limit = Some(RateLimit::per_second(30, 4000));
        });
        let mut net = Net::invited(1, Network::default().bandwidth(5_000_000), spec, 12);
        slow_delay(&mut net, players, secs(1));
        net.turn(net.members[11], kind.map(|kind| Cheat::Spam(kind, 5000)));
        let delay = slow_delay(&mut net, players, duration);
        assert_eq!(net.audit().check(), Ok(()), "{kind:?}");
        delay
    };
    let usual = run(None);
    let flooded: Vec<_> = Spam::ALL.par_iter().map(|&kind| (kind, run(Some(kind)))).collect();
    println!("usually {usual:?}; {flooded:?}");
    assert!(flooded.iter().all(|&(_, delay)| delay <= 2 * usual));
}

#[test]
fn made_up_members_neither_slow_an_open_channel_nor_get_on_the_roster_of_an_invited_one() {
    for is_invited_only in [false, true] {
        let spec = owned_lobby(|terms| terms.is_invited_only = is_invited_only).roster(true);
        let mut net = Net::invited(1, Network::default().bandwidth(5_000_000), spec, 10);
        let usual = slow_delay(&mut net, 3, secs(3));
        net.turn(net.members[9], Some(Cheat::Spam(Spam::Members, 400)));
        let flooded = slow_delay(&mut net, 3, secs(3));
        assert!(flooded <= 2 * usual, "{flooded:?} against {usual:?}");
        let roster = net.node(net.members[0]).roster(net.channel);
        assert!(net.members.iter().all(|&host| roster.contains(&net.id(host))));
        assert_eq!(roster.len() == 10, is_invited_only);
    }
}

#[test]
fn a_newcomer_is_heard_although_one_key_has_filled_the_table_with_its_epochs() {
    let mut net = Net::seeded(1);
    net.config = net.config.clone().max_origins(200).unwrap();
    let mut net = net.with_channel_of(4);
    let (elder, cheat) = (net.members[1], net.members[3]);
    net.say(elder, "before");
    net.turn(cheat, Some(Cheat::Spam(Spam::Epochs, 200)));
    net.run_for(secs(3));
    assert!(net.members.iter().all(|&host| net.stats(host).origins > 200));

    let newcomer = net.join_through(&[elder]);
    net.say(newcomer, "hello");
    net.run_for(secs(3));
    net.say(elder, "after");
    net.run_for(secs(2));
    let audit = net.audit();
    assert_eq!((audit.check(), audit.in_gaps, audit.owed), (Ok(()), 0, 8));
}

#[test]
fn a_named_participant_is_heard_although_made_up_keys_have_filled_the_table() {
    let spec = owned_lobby(|terms| _ = terms.participants.insert(identity(2).peer_id()));
    let mut net = Net::new(1, Network::default(), spec);
    net.config = net.config.clone().max_origins(50).unwrap();
    let mut net = net.with_channel_of(4);
    net.turn(net.members[3], Some(Cheat::Spam(Spam::Keys, 100)));
    net.run_for(secs(2));
    net.say(net.members[1], "named");
    net.run_for(secs(2));
    net.assert_all_heard(identity(2).peer_id(), &[b"named"]);
}

#[test]
fn junk_under_a_channels_key_in_the_ring_does_not_hide_it_from_newcomers() {
    let mut net = Net::seeded(1);
    let ring: Vec<_> = (0..6).map(|_| net.add_host()).collect();
    for &node in &ring[1..] {
        let portal = net.addr(ring[0]);
        net.ring(node).add_portal(portal);
        net.ring(node).join().unwrap();
    }
    net.run_for(secs(20));
    for _ in 0..3 {
        net.join_through(&ring[..1]);
        net.run_for(secs(10));
    }
    let pointers = junk_pointers(internals::listing(net.channel), 64, net.wall_time() + secs(280));
    for keeper in [ring.clone(), net.members.clone()].concat() {
        net.tell_ring(keeper, RingMessage::Keep { pointers: pointers.clone() });
    }
    for _ in 0..3 {
        let newcomer = net.join_through(&ring[..1]);
        net.run_for(secs(10));
        assert!(net.status(newcomer).is_connected());
        net.leave(newcomer);
        net.run_for(secs(50));
    }
}

#[test]
fn a_neighbour_that_keeps_asking_for_everything_again_gets_it_slowly() {
    let mut net = Net::seeded(1).with_channel_of(3);
    let [speaker, other, cheat] = net.members[..].try_into().unwrap();
    net.turn(cheat, Some(Cheat::Spam(Spam::Rewinds, 100)));
    // The cheat learns of the origin by relaying it.
    net.block(speaker, other);
    net.say(speaker, vec![0; 50_000]);
    net.run_for(secs(2));
    net.heal();
    net.run_for(secs(2));
    let before = net.bytes_sent(speaker);
    net.run_for(secs(10));
    let sent = net.bytes_sent(speaker) - before;
    assert!((50_000..900_000).contains(&sent), "{sent}");
}
