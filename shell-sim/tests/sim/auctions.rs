//! Every honest member names the same winner and price.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use relaygrid_sim::{apps::auctions::*, *};

use crate::{cast::Cast, cheats::setting, net::*};

type Market = Cast<Auctions>;

impl Market {
    /// The first host has listed a sword from 100 in steps of 10, with a pace of 2 s.
    fn of(seed: u64, network: Network, bidders: usize) -> (Self, Vec<Host>, AuctionId) {
        let mut market = Self::new(seed, network);
        let mut hosts = vec![market.enter()];
        market.run_for(secs(3));
        hosts.extend((0..bidders).map(|_| market.enter()));
        market.wait_for_one_graph(lobby().id());
        let id = market.list(hosts[0], secs(0));
        market.wait("the listing", |market| market.is_everywhere(id, Phase::Open));
        (market, hosts, id)
    }

    fn enter(&mut self) -> Host {
        let spec = self.spec();
        self.add(|node| Auctions::join(node, spec).unwrap())
    }

    fn list(&mut self, seller: Host, start: std::time::Duration) -> AuctionId {
        let mut listing = Listing::new("a sword", 100, 10);
        (listing.pace, listing.start) = (secs(2), start);
        self.call(seller, |it, node| it.list(node, listing)).unwrap()
    }

    fn bid(&mut self, host: Host, id: AuctionId, amount: u64) -> Result<(), AuctionError> {
        self.call(host, |it, node| it.bid(node, id, amount))
    }

    fn view(&self, host: Host, id: AuctionId) -> Option<(Phase, Option<(PeerId, u64)>)> {
        self.players[&host]
            .app
            .get(id)
            .map(|it| (it.phase, it.high.map(|bid| (bid.bidder, bid.amount))))
    }

    fn phase(&self, host: Host, id: AuctionId) -> Option<Phase> {
        self.view(host, id).map(|it| it.0)
    }

    fn is_everywhere(&self, id: AuctionId, phase: Phase) -> bool {
        self.players.keys().all(|&host| self.phase(host, id) == Some(phase))
    }

    #[track_caller]
    fn await_result(&mut self, id: AuctionId, phase: Phase) -> Option<(PeerId, u64)> {
        let first = *self.players.keys().next().unwrap();
        self.wait("one result", |market| {
            market.is_everywhere(id, phase)
                && market.players.keys().all(|&it| market.view(it, id) == market.view(first, id))
        });
        self.view(first, id).unwrap().1
    }

    fn story(&self, host: Host) -> Vec<String> {
        let word = |event: &AuctionEvent| match event {
            AuctionEvent::Bid(it) => format!("bid {}", it.amount),
            AuctionEvent::Gone { bid, replaces, .. } => {
                format!("gone {} {:?}", bid.amount, replaces.map(|it| it.amount))
            }
            AuctionEvent::Settled { replaces, .. } => {
                format!("settled {:?}", replaces.map(|it| it.amount))
            }
            other => format!("{other:?}").split('(').next().unwrap().to_lowercase(),
        };
        self.told(host).iter().map(word).collect()
    }
}

#[test]
fn under_loss_crashes_and_equal_and_last_moment_bids_all_name_the_same_winner_and_price() {
    let run = |seed: usize| {
        let mut rng = ChaCha8Rng::seed_from_u64(seed as u64);
        let (mut market, mut hosts, id) = Market::of(seed as u64, Network::default(), 50);
        market.sim.set_network(Network::default().loss(rng.random_range(0.02..0.1)));
        let seller = hosts.remove(0);
        for &host in hosts.sample(&mut rng, 6) {
            let timing = *[Timing::AtOnce, Timing::Within(secs(2)), Timing::AtGoing]
                .choose(&mut rng)
                .unwrap();
            market
                .call(host, |it, _| it.set_agent(id, rng.random_range(110..160), timing))
                .unwrap();
        }
        let mut bids: Vec<_> = hosts.sample(&mut rng, 8).map(|&host| (host, 100)).collect();
        bids.retain(|&(host, amount)| market.bid(host, id, amount).is_ok());
        for round in 0..3 {
            // The moment at which the first member may no longer bid.
            market.wait("a close", |it| {
                hosts.iter().any(|&host| it.phase(host, id) > Some(Phase::Going))
            });
            market.run_for(millis(rng.random_range(0..150)));
            for &host in hosts.sample(&mut rng, 3) {
                let amount = market.view(host, id).unwrap().1.map_or(100, |it| it.1 + 10);
                bids.extend(market.bid(host, id, amount).ok().map(|()| (host, amount)));
            }
            market.run_for(millis(rng.random_range(0..300)));
            let (leader, bystander) = (bids.last().unwrap().0, *hosts.choose(&mut rng).unwrap());
            for host in
                hosts.extract_if(.., |it| *it == bystander || (*it == leader && round != seed % 4))
            {
                market.crash(host);
            }
            market.run_for(secs(1));
        }
        hosts.push(market.enter());
        let result = market.await_result(id, Phase::Gone);
        market.run_for(secs(20));
        // A member that the crashes cut off may come back with a better bid.
        let last = market.await_result(id, Phase::Gone);
        let best = bids.iter().filter(|it| hosts.contains(&it.0)).map(|it| it.1).max();
        assert!(last.map(|it| it.1) >= best, "seed {seed}");
        market.call(seller, |it, node| it.accept(node, id)).unwrap();
        assert_eq!(market.await_result(id, Phase::Settled), last, "seed {seed}");
        result != last
    };
    let seeds = setting("AUCTION_SEEDS", 2);
    let changed = (0..seeds).into_par_iter().filter(|&seed| run(seed)).count();
    println!("{seeds} seeds agreed, and in {changed} the result changed after all had named one");
}

#[test]
fn an_auction_runs_from_its_start_to_a_sale_that_can_be_checked_offline() {
    let (mut market, hosts, other) = Market::of(1, Network::default(), 3);
    let id = market.list(hosts[0], market.sim.wall_time() + secs(5));
    market.wait("the listing", |market| market.is_everywhere(id, Phase::Scheduled));
    assert_eq!(market.bid(hosts[1], id, 100), Err(AuctionError::NotStarted));
    market.wait("the start", |market| market.is_everywhere(id, Phase::Open));
    for amount in [90, 105] {
        assert_eq!(
            market.bid(hosts[1], id, amount),
            Err(AuctionError::Amount { least: 100, increment: 10 })
        );
    }
    market.call(hosts[1], |it, _| it.set_agent(id, 115, Timing::AtOnce)).unwrap();
    market.run_for(secs(1));
    market.call(hosts[2], |it, _| it.set_agent(id, 500, Timing::AtGoing)).unwrap();
    assert_eq!(market.call(hosts[0], |it, node| it.accept(node, id)), Err(AuctionError::NotGone));
    assert_eq!(market.await_result(id, Phase::Gone), Some((market.id(hosts[2]), 110)));
    assert_eq!(market.bid(hosts[1], id, 200), Err(AuctionError::Closed));
    assert_eq!(market.call(hosts[2], |it, node| it.accept(node, id)), Err(AuctionError::NotSeller));
    market.call(hosts[0], |it, node| it.accept(node, id)).unwrap();
    market.await_result(id, Phase::Settled);
    let story = "listed, opened, listed, opened, bid 100, going, bid 110, going, suppressed, gone 110 None, settled None";
    assert_eq!(market.story(hosts[3]).join(", "), story);
    assert!(market.story(hosts[1]).contains(&"outbid".into()));

    market.call(hosts[0], |it, node| it.withdraw(node, other)).unwrap();
    market.run_for(secs(1));
    hosts[..3].iter().for_each(|&host| _ = market.crash(host));
    let latecomer = market.enter();
    assert_eq!(market.await_result(other, Phase::Settled), None);
    market.await_result(id, Phase::Settled);
    let text = market.players[&latecomer].app.get(id).unwrap().sale.unwrap().to_string();
    assert_eq!(text.parse::<Sale>().unwrap().bid().unwrap().amount, 110);
    for at in "sale1:".len()..text.len() {
        let mut forged = text.clone();
        forged.replace_range(at..=at, if &text[at..=at] == "a" { "b" } else { "a" });
        assert_eq!(forged.parse::<Sale>(), Err(TextError::Damaged("sale")));
    }
}

#[test]
fn an_early_gone_is_not_believed_and_the_others_close_when_the_high_bidder_vanishes() {
    for is_called in [true, false] {
        let (mut market, hosts, id) = Market::of(2, Network::default(), 3);
        market.bid(hosts[1], id, 100).unwrap();
        if is_called {
            let id = data_encoding::BASE32_NOPAD
                .decode(id.to_string().to_uppercase().as_bytes())
                .unwrap();
            market
                .sim
                .publish(hosts[1], lobby().id(), [b"\xffA1\x01", &id[..], &[100, 4]].concat())
                .unwrap();
        }
        market.run_for(secs(1));
        market.crash(hosts[1]);
        assert!(market.is_everywhere(id, Phase::Open));
        let took =
            secs(1) + market.wait("a result", |it| it.phase(hosts[2], id) == Some(Phase::Gone));
        assert_eq!(took.as_secs(), if is_called { 6 } else { 8 });
    }
}

#[test]
fn equal_bids_go_the_same_way_whichever_comes_first() {
    let winners = [[1, 2], [2, 1]].map(|order| {
        let (mut market, hosts, id) =
            Market::of(3, Network::default().latency(millis(80)..=millis(80)), 2);
        for place in order {
            market.bid(hosts[place], id, 100).unwrap();
            market.run_for(millis(40));
        }
        (id, market.await_result(id, Phase::Gone))
    });
    assert_eq!(winners[0], winners[1]);
}

#[test]
fn after_a_partition_the_side_whose_result_changes_is_told_and_an_acceptance_stands() {
    for is_accepted in [false, true] {
        let (mut market, hosts, id) = Market::of(4, Network::default(), 7);
        market.sim.partition(&hosts[4..]);
        market.run_for(secs(20));
        market.bid(hosts[1], id, 100).unwrap();
        market.bid(hosts[5], id, 150).unwrap();
        market.wait("two results", |market| market.is_everywhere(id, Phase::Gone));
        if is_accepted {
            market.call(hosts[0], |it, node| it.accept(node, id)).unwrap();
        }
        market.sim.heal();
        let result =
            market.await_result(id, if is_accepted { Phase::Settled } else { Phase::Gone });
        if is_accepted {
            assert_eq!(result, Some((market.id(hosts[1]), 100)));
            assert_eq!(market.story(hosts[6]).last().unwrap(), "settled Some(150)");
        } else {
            assert_eq!(result, Some((market.id(hosts[5]), 150)));
            let story = market.story(hosts[2]).join(", ");
            assert!(
                story.contains("gone 100 None, reopened, bid 150")
                    && story.ends_with("gone 150 Some(100)"),
                "{story}"
            );
        }
    }
}

#[test]
fn a_latecomer_does_not_reopen_an_auction_that_is_gone() {
    let (mut market, hosts, id) = Market::of(5, Network::default(), 2);
    market.bid(hosts[1], id, 100).unwrap();
    market.await_result(id, Phase::Gone);
    hosts[..2].iter().for_each(|&host| _ = market.crash(host));
    market.sim.restart(hosts[0]);
    let spec = lobby().portal(market.sim.addr(hosts[2]));
    // The second hears first from the seller, which is a latecomer itself.
    for latecomer in [hosts[0], market.add_host()] {
        market.start(latecomer, |node| Auctions::join(node, spec.clone()).unwrap());
        market.wait("the state", |market| market.phase(latecomer, id).is_some());
        assert_eq!(market.bid(latecomer, id, 200), Err(AuctionError::Closed));
    }
    assert_eq!(market.await_result(id, Phase::Gone), Some((market.id(hosts[1]), 100)));
}

#[test]
fn garbled_messages_change_no_result() {
    let (mut market, hosts, id) = Market::of(6, Network::default(), 2);
    let (vandal, spec) = (market.add_host(), market.spec());
    market.sim.join(vandal, spec).unwrap();
    market.run_for(secs(3));
    market.call(hosts[1], |it, _| it.set_agent(id, 200, Timing::AtOnce)).unwrap();
    market.bid(hosts[2], id, 150).unwrap();
    assert!(market.garble(vandal, secs(20)) > 200);
    assert_eq!(market.await_result(id, Phase::Gone), Some((market.id(hosts[1]), 160)));
    assert_eq!(market.players[&hosts[0]].app.all().count(), 1);
}
