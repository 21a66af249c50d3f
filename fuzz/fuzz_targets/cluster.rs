//! A few nodes under any calls and faults. Once those end, every message is delivered once and in
//! order or reported, and nobody is blamed.

#![no_main]

use std::time::Duration;

use arbitrary::Arbitrary;
use relaygrid_sim::*;

const HOSTS: usize = 5;

#[derive(Arbitrary, Debug)]
enum Step {
    Publish(u8),
    PublishLatest(u8),
    SendTo(u8),
    SetDegree(u8),
    Amend { degree: u8, floods: bool },
    Accuse(u8),
    Rejoin,
    Restart,
    Move,
    Stall(u8),
    Partition,
    Block(u8),
    Heal,
    Loss(u8),
    Wait(u8),
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<(u8, Step)>)| {
    let (seed, is_private, steps) = input;
    let (mut sim, owner) =
        (Sim::new(seed.into(), Network::default()), Identity::from_secret([99; 32]));
    let spec = ChannelSpec::new("fuzz", "cluster");
    let spec = if is_private { spec.secret(&[1; 16]) } else { spec }
        .owned(&owner, Terms::default())
        .unwrap();
    // The first is the portal, which keeps its address and stays.
    let kinds = [
        None,
        None,
        Some(NatKind::PortRestricted),
        Some(NatKind::Symmetric),
        Some(NatKind::FullCone),
    ];
    let hosts = std::array::from_fn::<_, HOSTS, _>(|at| {
        let router = kinds[at].map(|kind| sim.add_router(Nat::new(kind), None));
        sim.add_host_behind(router, Identity::from_secret([at as u8; 32]), Config::default())
    });
    let (channel, guest) =
        (sim.join(hosts[0], spec.clone()).unwrap(), spec.portal(sim.addr(hosts[0])));
    hosts[1..].iter().for_each(|&host| _ = sim.join(host, guest.clone()).unwrap());
    let pick = |number: u8| hosts[usize::from(number) % HOSTS];
    let tenths = |number: u8| Duration::from_millis(100) * number.into();
    for (who, step) in steps.into_iter().take(24) {
        let (host, peer) = (pick(who), |sim: &Sim, number| sim.node(pick(number)).peer_id());
        match step {
            Step::Publish(size) => {
                _ = sim.publish(host, channel, vec![size; usize::from(size).pow(2) * 2])
            }
            Step::PublishLatest(size) => {
                _ = sim.publish_latest(host, channel, vec![size; size.into()])
            }
            Step::SendTo(other) => _ = sim.send_to(host, channel, peer(&sim, other), "psst"),
            Step::SetDegree(degree) => _ = sim.set_degree(host, channel, degree.into()),
            Step::Amend { degree, floods } => {
                let mut terms = Terms::default();
                (terms.degree, terms.redundancy_lists) = (usize::from(degree % 8), !floods);
                _ = sim.call(host, |node, now| node.amend(now, channel, &owner, terms));
            }
            Step::Accuse(other) => {
                let accused = peer(&sim, other);
                _ = sim.call(host, |node, now| node.accuse(now, channel, accused, "hm"));
            }
            Step::Rejoin | Step::Restart | Step::Move if host == hosts[0] => {}
            Step::Rejoin | Step::Restart => {
                if matches!(step, Step::Rejoin) {
                    sim.leave(host, channel)
                } else {
                    sim.restart(host)
                }
                sim.join(host, guest.clone()).unwrap();
            }
            Step::Move => sim.change_address(host),
            Step::Stall(time) => sim.stall(host, tenths(time)),
            Step::Partition => sim.partition(&[host]),
            Step::Block(other) => sim.block(host, pick(other)),
            Step::Heal => sim.heal(),
            Step::Loss(share) => sim.set_network(Network::default().loss(f64::from(share) / 512.0)),
            Step::Wait(time) => sim.run_for(tenths(time)),
        }
        sim.run_for(tenths(1));
    }
    sim.heal();
    sim.set_network(Network::default());
    let is_settled = |sim: &mut Sim| {
        sim.run_for(tenths(10));
        hosts.iter().all(|&it| sim.node(it).status(channel).is_some_and(Status::is_connected))
            && sim.audit().missing == 0
    };
    assert!(sim.run_until(Duration::from_secs(1200), is_settled), "{:?}", sim.audit());
    assert_eq!(sim.audit().check(), Ok(()));
});
