//! Once and in order, or a gap that says so.

use relaygrid_sim::*;

use crate::net::*;

const MIB: usize = 1 << 20;

fn lan(seed: u64) -> Net {
    Net::new(seed, Network::default().latency(millis(1)..=millis(3)), lobby())
}

fn pour(net: &mut Net, from: Host, bytes: usize) {
    let payload = Bytes::from(vec![7; 16 << 10]);
    (0..bytes / payload.len()).for_each(|_| net.say(from, payload.clone()));
}

fn cut_off(net: &mut Net, host: Host) {
    let addr = net.addr(host);
    net.set_filter(move |datagram| datagram.from != addr && datagram.to != addr);
}

#[test]
fn loss_duplication_and_reordering_change_nothing() {
    let network = Network::default().loss(0.2).duplication(0.1).reordering(0.1).jitter(millis(20));
    let mut net = Net::new(1, network, lobby()).with_channel_of(12);
    for round in 0..60 {
        (0..3).for_each(|sender| net.say(net.members[sender], vec![round; 50 * round as usize]));
        net.run_for(millis(100));
    }
    net.assert_all_delivered();
}

#[test]
fn honest_members_on_a_slow_and_faulty_network_accuse_nobody() {
    let network = Network::default()
        .latency(millis(300)..=millis(300))
        .loss(0.1)
        .duplication(0.1)
        .reordering(0.1);
    let mut net = Net::new(1, network, lobby()).with_channel_of(10);
    (0..3).for_each(|sender| net.chatter(net.members[sender], secs(2)));
    net.assert_all_delivered();
    assert!(net.members.clone().into_iter().all(|host| net.alerts(host).is_empty()));
}

#[test]
fn ten_thousand_repairs_at_once_fit_their_datagrams_and_finish() {
    let mut net = lan(1).with_channel_of(3);
    let (sender, absent) = (net.members[0], net.members[2]);
    cut_off(&mut net, absent);
    for _ in 0..10_000 {
        net.say(sender, "one bundle");
        net.run_for(millis(2));
    }
    net.run_for(secs(1));
    assert_eq!(net.audit().missing, 10_000);
    net.set_filter(|datagram| {
        assert!(datagram.bytes.len() <= 1452);
        true
    });
    net.assert_all_delivered();
}

#[test]
fn an_origin_that_first_speaks_while_a_member_is_cut_off_is_owed_from_its_start() {
    let mut net = Net::seeded(1).with_channel_of(4);
    let absent = net.members[3];
    cut_off(&mut net, absent);
    net.run_for(secs(15));
    assert!(!net.status(absent).is_connected());
    let newcomer = net.join_through(&[net.members[1]]);
    net.say(newcomer, "first words");
    net.run_for(secs(15));
    net.set_filter(|_| true);
    net.assert_all_delivered();
    assert_eq!(net.received(absent), ["first words"]);
}

#[test]
fn what_has_aged_out_of_every_log_is_reported_as_a_gap() {
    let mut net = Net::seeded(1).with_channel_of(4);
    let (sender, absent) = (net.members[1], net.members[3]);
    cut_off(&mut net, absent);
    net.chatter(sender, millis(150));
    net.run_for(secs(700));
    assert_eq!(net.stats(sender).log_bytes, 0);
    net.set_filter(|_| true);
    assert_eq!(net.assert_accounted_for().in_gaps, 3);
    net.say(sender, "later");
    net.assert_accounted_for();
    assert_eq!(net.received(absent), ["later"]);
}

#[test]
fn an_application_that_pauses_slows_the_sender_for_two_seconds_and_then_catches_up() {
    let mut net = lan(1).with_channel_of(4);
    let (sender, sleeper, started) = (net.members[0], net.members[3], net.now());
    net.set_reading(sleeper, false);
    pour(&mut net, sender, 8 * MIB);
    assert!((secs(2)..secs(3)).contains(&(net.now() - started)), "{:?}", net.now() - started);
    net.run_for(secs(1));
    assert_eq!(net.audit().missing, 512, "the others have everything");
    net.set_reading(sleeper, true);
    net.assert_all_delivered();
}

#[test]
fn an_application_that_stops_for_too_long_gets_a_counted_gap_in_bounded_memory() {
    let mut net = lan(1).with_short_logs().with_channel_of(3);
    let (sender, sleeper) = (net.members[0], net.members[2]);
    net.set_reading(sleeper, false);
    pour(&mut net, sender, 8 * MIB);
    net.run_for(secs(1));
    assert!(net.stats(sleeper).log_bytes <= 4 * MIB);
    net.set_reading(sleeper, true);
    assert!((256..300).contains(&net.assert_accounted_for().in_gaps));
    assert_eq!(net.received(net.members[1]).len(), 512);
}

#[test]
fn a_throttled_member_costs_no_more_memory_and_still_gets_what_its_line_carries() {
    let mut net = lan(1).with_short_logs().with_channel_of(4);
    let (sender, slow) = (net.members[0], net.members[3]);
    net.set_bandwidth(slow, Some(2_000_000));
    for second in 0..40 {
        pour(&mut net, sender, MIB);
        net.run_for(secs(1));
        assert!(net.members.iter().all(|&host| net.stats(host).log_bytes <= 4 * MIB));
        if second == 19 {
            net.received(slow);
        }
    }
    let carried = net.received(slow).len() * (16 << 10);
    assert!(carried > 20 * 250_000 / 3, "only {carried} bytes came in the last 20 s");
    assert!(net.assert_accounted_for().in_gaps > 0);
    assert_eq!(net.received(net.members[1]).len(), 40 * 64);
}

#[test]
fn members_that_are_all_slow_hold_the_sender_to_their_pace() {
    let network = Network::default().latency(millis(5)..=millis(20)).bandwidth(20_000_000);
    let mut net = Net::new(1, network, lobby()).with_short_logs().with_channel_of(4);
    let sender = net.members[0];
    pour(&mut net, sender, 16 * MIB);
    net.assert_all_delivered();
}

#[test]
fn the_logs_of_all_origins_share_the_nodes_limit() {
    let mut net = lan(1);
    net.config = Config::default().node_log_bytes(4 * MIB).unwrap();
    let mut net = net.with_channel_of(3);
    for sender in net.members.clone() {
        pour(&mut net, sender, 3 * MIB);
        net.assert_all_delivered();
    }
    assert!(net.members.iter().all(|&it| (3 * MIB..=4 * MIB).contains(&net.stats(it).log_bytes)));
}

#[test]
fn an_origin_beyond_the_limit_is_refused_aloud_and_let_in_when_another_is_forgotten() {
    let mut net = lan(1).with_channel_of(2);
    let (old, new) = (net.members[0], net.members[1]);
    net.config = Config::default().max_origins(1).unwrap().log_age(secs(10)).unwrap();
    let small = net.join_through(&[old]);
    net.run_for(secs(1));
    for (host, text) in [(old, "old"), (new, "new")] {
        net.say(host, text);
        net.run_for(secs(1));
    }
    assert!(net.events(small).contains(&Event::OriginRefused(net.id(new))));
    net.assert_all_delivered();
    net.say(new, "newer");
    net.assert_all_delivered();
    assert_eq!(
        (net.received(small), net.stats(small).origins),
        (vec!["new".into(), "newer".into()], 2)
    );
}

#[test]
fn a_refused_publish_hands_its_payload_back_and_a_retry_keeps_the_order() {
    let mut net = lan(1).with_channel_of(2);
    let (sender, channel) = (net.members[0], net.channel);
    let batch: Vec<Bytes> = (0..60).map(|n| vec![n; [100_000, 1][n as usize % 2]].into()).collect();
    let mut refusals = 0;
    for payload in &batch {
        while let Err(error) = net.publish(sender, channel, payload.clone()) {
            assert_eq!(error, PublishError::Full(payload.clone()));
            assert!(net.publish(sender, channel, "").is_err(), "nothing may overtake it");
            assert!(net.run_until(secs(5), |sim| {
                sim.take_events(sender).contains(&(channel, Event::Writable))
            }));
            refusals += 1;
        }
    }
    net.assert_all_delivered();
    assert!(refusals > 0 && net.received(net.members[1]) == batch);
}

#[test]
fn the_last_message_arrives_after_a_burst_of_loss_with_no_further_publish() {
    let mut net = Net::seeded(1).with_channel_of(10);
    let sender = net.members[4];
    net.chatter(sender, secs(2));
    net.set_filter(|_| false);
    net.say(sender, "last");
    net.run_for(secs(3));
    net.set_filter(|_| true);
    net.assert_all_delivered();
}

#[test]
fn survivors_agree_on_the_last_message_of_a_sender_that_crashes_in_mid_broadcast() {
    let mut net = Net::seeded(1).with_channel_of(20);
    let sender = net.members[7];
    net.chatter(sender, secs(2));
    net.run_for(secs(1));
    let (from, only) = (net.addr(sender), net.addr(net.neighbours(sender)[0]));
    net.set_filter(move |datagram| datagram.from != from || datagram.to == only);
    net.say(sender, "to one neighbour");
    net.say(sender, vec![0; MIB]);
    net.run_for(millis(150));
    net.crash(sender);
    net.assert_all_delivered();
    for host in net.members.clone() {
        assert_eq!(net.received(host).last().unwrap(), "to one neighbour");
    }
}

#[test]
fn a_relay_that_goes_silent_is_routed_around_long_before_it_is_given_up() {
    let mut net = Net::seeded(1).with_channel_of(30);
    let sender = net.members[7];
    net.chatter(sender, secs(2));
    net.neighbours(sender).into_iter().take(4).for_each(|relay| net.crash(relay));
    net.say(sender, "around");
    net.run_for(secs(3));
    assert_eq!(net.audit().missing, 0);
}

#[test]
fn a_message_is_handed_on_only_when_two_neighbours_have_it() {
    let mut net = Net::seeded(1).with_channel_of(3);
    let (sender, channel, away) = (net.members[0], net.channel, net.members[2]);
    cut_off(&mut net, away);
    net.say(sender, "x");
    net.run_for(secs(3));
    assert_eq!((net.audit().delivered, net.node(sender).handed_on(channel)), (1, 0));
    net.set_filter(|_| true);
    net.assert_all_delivered();
    assert!(net.events(sender).contains(&Event::HandedOn(1)));
}

#[test]
fn a_newcomer_that_started_after_a_message_does_not_count_as_having_it() {
    let mut net = Net::seeded(1).with_channel_of(3);
    let (sender, holder, slow, channel) =
        (net.members[0], net.members[1], net.members[2], net.channel);
    cut_off(&mut net, slow);
    net.say(sender, "x");
    net.run_for(secs(1));
    let newcomer = net.join_through(&[holder]);
    net.run_for(secs(3));
    assert!(net.neighbours(sender).contains(&newcomer));
    assert_eq!(net.node(sender).handed_on(channel), 0);
}

#[test]
fn a_newcomer_forgets_old_origins_as_soon_as_the_others_would() {
    let mut net = lan(1);
    net.config = Config::default().max_origins(2).unwrap().log_age(secs(10)).unwrap();
    let mut net = net.with_channel_of(3);
    let portal = net.members[0];
    for visitor in net.members.clone().into_iter().skip(1) {
        net.say(visitor, "in passing");
        net.run_for(secs(1));
        net.leave(visitor);
    }
    net.run_for(secs(30));
    let newcomer = net.join_through(&[portal]);
    net.run_for(secs(1));
    net.say(portal, "new");
    net.run_for(secs(1));
    assert_eq!(net.received(newcomer), ["new"]);
}

#[test]
fn a_member_that_leaves_as_soon_as_it_has_a_message_still_confirms_it() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (talker, listener) = (net.members[0], net.members[1]);
    net.say(talker, "goodbye");
    net.wait("the message", |net| net.audit().delivered == 1);
    net.leave(listener);
    net.wait("the confirmation", |net| net.node(talker).handed_on(net.channel) == 1);
}
