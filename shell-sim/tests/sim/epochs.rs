//! Channels that have seen many epochs end.

use relaygrid_sim::*;

use crate::net::*;

fn with_short_memory(members: usize) -> Net {
    let network = Network::default().latency(millis(5)..=millis(15));
    Net::new(1, network, lobby()).with_log_age(secs(10)).with_channel_of(members)
}

/// Has one host join, say a line and leave, again and again.
fn visit(net: &mut Net, times: usize) {
    let (visitor, portal) = (net.add_behind(None), net.members[0]);
    for _ in 0..times {
        net.enter(visitor, &[portal]);
        net.say(visitor, "in passing");
        net.wait("the line", |net| net.node(visitor).pending(net.channel) == Some(0));
        net.leave(visitor);
        net.run_for(millis(200));
    }
}

#[test]
fn a_full_table_reports_no_delivered_message_as_a_gap_and_refuses_nobody() {
    let mut net = Net::seeded(1).with_log_age(secs(20));
    net.config = net.config.clone().max_origins(12).unwrap();
    let mut net = net.with_channel_of(5);
    let members = net.members.clone();
    let (steady, restless) = members.split_at(2);
    for &host in restless.iter().cycle().take(40) {
        net.restart_through(host, steady);
        net.run_for(secs(7));
        for &member in &members {
            net.say(member, "here");
        }
        net.run_for(secs(3));
    }
    net.assert_all_delivered();
    for &host in steady {
        assert_eq!(net.stats(host).origins, 13);
        let is_trouble = |event: &Event| matches!(event, Event::Gap(_) | Event::OriginRefused(_));
        assert!(!net.events(host).iter().any(is_trouble));
    }
}

#[test]
fn a_newcomer_pays_a_few_bytes_for_each_ended_epoch_and_hears_nothing_of_them() {
    let cost_after = |visits| {
        let mut net = with_short_memory(2);
        visit(&mut net, visits);
        for _ in 0..6 {
            net.join_through(&[net.members[0]]);
        }
        net.run_for(secs(60));
        let newcomer = net.join_through(&[net.members[0]]);
        net.run_for(secs(10));
        assert_eq!((net.neighbours(newcomer).len(), net.gaps(newcomer)), (6, vec![]));
        let stats = net.stats(newcomer);
        stats.bytes_sent + stats.bytes_received
    };
    let per_epoch = (cost_after(1100) - cost_after(100)) / 1000;
    println!("{per_epoch} bytes for each ended epoch");
    assert!(per_epoch <= 15);
}

#[test]
fn an_origin_that_speaks_again_after_a_long_silence_is_heard_at_once_by_those_who_came_meanwhile() {
    let mut net = with_short_memory(2);
    let (portal, quiet) = (net.members[0], net.members[1]);
    net.say(quiet, "long ago");
    net.run_for(secs(30));
    let newcomers: Vec<_> = (0..15).map(|_| net.join_through(&[portal])).collect();
    net.run_for(secs(30));
    assert_eq!(net.stats(newcomers[0]).origins, 1);

    net.say(quiet, "again");
    net.run_for(millis(60));
    for host in newcomers {
        let events = net.events(host);
        assert!(!events.iter().any(|event| matches!(event, Event::Gap(_))));
        assert!(matches!(events.last(), Some(Event::Message(message)) if message.seq == 2));
    }
}

#[test]
fn a_sleeper_among_newcomers_is_told_of_an_epoch_that_only_a_far_member_can_prove() {
    let network = Network::default().latency(millis(5)..=millis(15));
    let mut net = Net::new(1, network, lobby().degree(3)).with_log_age(secs(10)).with_channel_of(2);
    let (portal, sleeper) = (net.members[0], net.members[1]);
    net.sleep(sleeper, secs(120), false);
    let witness = net.join_through(&[portal]);
    net.run_for(secs(15));
    visit(&mut net, 3);
    net.run_for(secs(30));
    let newcomers: Vec<_> = (0..30).map(|_| net.join_through(&[witness])).collect();
    net.run_for(secs(10));
    net.restart_through(portal, &newcomers[..1]);
    net.run_for(secs(65));

    net.assert_gaps_were_unavoidable();
    assert!(!net.neighbours(sleeper).contains(&witness));
    assert_eq!(net.gaps(sleeper), [(1, 1); 3]);
    assert!(newcomers.into_iter().all(|host| net.gaps(host).is_empty()));
}

#[test]
fn a_sleeper_is_told_of_more_ended_epochs_than_its_table_holds() {
    let mut net = with_short_memory(2);
    net.config = net.config.clone().max_origins(20).unwrap();
    let sleeper = net.join_through(&[net.members[0]]);
    net.run_for(secs(5));
    net.sleep(sleeper, secs(200), true);
    net.run_for(secs(15));
    net.config = net.config.clone().max_origins(1000).unwrap();
    visit(&mut net, 100);
    net.run_for(secs(150));
    assert_eq!(net.assert_gaps_were_unavoidable().in_gaps, 100);
}

#[test]
fn a_sleeper_with_a_full_table_does_not_forget_an_epoch_in_which_it_is_behind() {
    for seed in 1..=4 {
        let mut net = Net::seeded(seed).with_log_age(secs(10));
        net.config = net.config.clone().max_origins(2).unwrap();
        let mut net = net.with_channel_of(3);
        let [sleeper, steady, restless] = net.members[..] else { panic!() };
        for host in [steady, restless] {
            net.say(host, "before");
        }
        net.run_for(secs(15));
        net.sleep(sleeper, secs(100), true);
        net.run_for(secs(15));
        for host in [steady, restless] {
            net.say(host, "meanwhile");
        }
        net.run_for(secs(5));
        net.restart_through(restless, &[steady]);
        net.run_for(secs(20));
        net.say(restless, "in a new epoch");
        net.run_for(secs(60));
        assert_eq!(net.assert_gaps_were_unavoidable().in_gaps, 3);
    }
}
