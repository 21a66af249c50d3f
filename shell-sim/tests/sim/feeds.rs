//! Consumers get exactly their topics, from authorised producers, while their passes last.

use std::time::Duration;

use relaygrid_sim::{apps::feeds::*, *};

use crate::{cast::Cast, cheats::setting, net::*};

type Readers = Cast<FeedMember>;

const LEAVES: [&str; 5] =
    ["sport/football/scores", "sport/football/news", "sport/tennis", "sports", "weather"];
/// Each with the leaves that it covers.
const WISHES: [(&str, &[usize]); 6] = [
    ("sport", &[0, 1, 2]),
    ("sport/football/", &[0, 1]),
    ("sport/football/scores", &[0]),
    ("sports", &[3]),
    ("weather", &[4]),
    ("/", &[0, 1, 2, 3, 4]),
];

fn topic(text: &str) -> Topic {
    text.parse().unwrap()
}

impl Readers {
    fn sign(&self, plan: Plan) -> Feed {
        plan.sign(&identity(1)).unwrap().portals([self.portal]).to_text().parse().unwrap()
    }

    fn member(&mut self, feed: &Feed) -> Host {
        self.add(|_| FeedMember::new(feed.clone()))
    }

    fn subscriber(&mut self, feed: &Feed, flow: &str) -> Host {
        let host = self.member(feed);
        self.call(host, |it, node| it.subscribe(node, topic(flow))).unwrap();
        host
    }

    fn say(&mut self, host: Host, leaf: &str) -> Result<u64, FeedError> {
        self.call(host, |it, node| it.publish(node, &topic(leaf), leaf.as_bytes()))
    }

    fn items(&self, host: Host) -> Vec<&str> {
        let mut items = Vec::new();
        for event in self.told(host) {
            if let FeedEvent::Item(topic, item) = event {
                assert_eq!(item.payload, topic.as_str());
                items.push(topic.as_str());
            }
        }
        items.sort();
        items
    }
}

#[test]
fn every_consumer_gets_exactly_its_topics_in_either_layout() {
    for layout in [&["/"][..], &LEAVES] {
        let mut cast = Readers::new(1, Network::default());
        let plan = layout
            .iter()
            .fold(Plan::new("news"), |it, at| it.channel(topic(at), [identity(1).peer_id()]));
        let feed = cast.sign(plan);
        let producer = cast.member(&feed);
        let channels = LEAVES
            .map(|leaf| cast.call(producer, |it, node| it.produce(node, &topic(leaf))).unwrap());
        cast.step = millis(100);
        cast.run_for(secs(5));
        let wishes = WISHES.iter().cycle().take(setting("FEED_CONSUMERS", 30));
        let consumers: Vec<_> =
            wishes.map(|&(flow, leaves)| (cast.subscriber(&feed, flow), leaves)).collect();
        channels.into_iter().for_each(|channel| cast.wait_for_one_graph(channel));
        [LEAVES; 2].concat().into_iter().for_each(|leaf| _ = cast.say(producer, leaf).unwrap());
        cast.wait("every item", |cast| {
            cast.sim.audit().delivered > 0 && cast.sim.audit().missing == 0
        });
        for &(host, leaves) in &consumers {
            let mut expected: Vec<_> = leaves.iter().flat_map(|&it| [LEAVES[it]; 2]).collect();
            expected.sort();
            assert_eq!(cast.items(host), expected);
        }
        println!(
            "{} consumers in {} channels got exactly their topics",
            consumers.len(),
            layout.len()
        );
    }
}

#[test]
fn a_producer_is_heard_only_in_its_own_category() {
    let mut cast = Readers::new(2, Network::default());
    let plan = Plan::new("news")
        .channel(Topic::ROOT, [identity(2).peer_id()])
        .channel(topic("sport"), [identity(3).peer_id()]);
    let feed = cast.sign(plan);
    let reader = cast.subscriber(&feed, "/");
    cast.run_for(secs(5));
    let [general, sporty] = [(); 2].map(|()| cast.member(&feed));
    assert_eq!(cast.say(sporty, "weather"), Err(FeedError::NotProducer(topic("weather"))));
    assert_eq!(
        cast.say(general, "sport/tennis"),
        Err(FeedError::NotProducer(topic("sport/tennis")))
    );
    let root = feed.channels().next().unwrap().1.spec().id();
    cast.call(general, |it, node| it.produce(node, &Topic::ROOT)).unwrap();
    for leaf in ["sport/golf", "smuggled"] {
        let item =
            [b"\xffT1\0", &[leaf.len() as u8][..], leaf.as_bytes(), leaf.as_bytes()].concat();
        cast.sim.publish(general, root, item).unwrap();
    }
    cast.say(sporty, "sport/tennis").unwrap();
    cast.run_for(secs(20));
    assert_eq!(cast.items(reader), ["smuggled", "sport/tennis"]);

    cast.call(reader, |it, node| it.unsubscribe(node, &Topic::ROOT));
    assert_eq!(cast.sim.node(reader).status(root), None);
}

#[test]
fn a_pass_admits_until_it_expires_and_presence_adds_up_across_runs_and_a_meters_absence() {
    let mut cast = Readers::new(3, Network::default());
    let feed =
        cast.sign(Plan::new("paid").channel(Topic::ROOT, []).needs_pass(true).presence(secs(5)));
    let operator = cast.member(&feed);
    cast.call(operator, |it, node| it.produce(node, &Topic::ROOT)).unwrap();
    cast.run_for(secs(5));
    let pass =
        feed.pass(&identity(1), identity(2).peer_id(), cast.sim.wall_time() + secs(100)).unwrap();
    let (guest, thief) = (cast.subscriber(&pass, "a"), cast.member(&pass));
    let refusal = FeedError::Join(JoinError::Excluded(Exclusion::NotInvited));
    assert_eq!(cast.call(thief, |it, node| it.subscribe(node, Topic::ROOT)), Err(refusal));
    cast.run_for(secs(20));
    cast.call(operator, |it, node| it.meter(node, Ledger::default())).unwrap();
    cast.run_for(secs(20));
    let total =
        |cast: &Readers| cast.players[&operator].app.ledger().unwrap().total(identity(2).peer_id());
    assert!((secs(33)..=secs(40)).contains(&total(&cast)), "{:?}", total(&cast));

    cast.crash(guest);
    cast.run_for(secs(30));
    let before = total(&cast);
    cast.sim.restart(guest);
    cast.start(guest, |_| FeedMember::new(pass));
    cast.call(guest, |it, node| it.subscribe(node, topic("a"))).unwrap();
    for _ in 0..2 {
        cast.run_for(secs(20));
        cast.say(operator, "a").unwrap();
    }
    cast.run_for(secs(20));
    assert_eq!(cast.items(guest), ["a"]);
    assert!((secs(20)..=secs(30)).contains(&(total(&cast) - before)));

    let ledger = cast.players[&operator].app.ledger().unwrap();
    let text = ledger.to_string();
    assert_eq!(text.parse().as_ref(), Ok(ledger));
    assert_eq!(text.replacen('a', "b", 1).parse::<Ledger>(), Err(TextError::Damaged("ledger")));
    assert_eq!(ledger.total(cast.id(thief)), Duration::ZERO);
}
