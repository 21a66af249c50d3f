//! Having every member of a scenario found by its name.

use std::{collections::HashMap, time::Duration};

use relaygrid_core::{Name, QueryId, RingAnswer, RingError, RingEvent};
use tracing::debug;

use crate::{host::Host, sim::Sim};

/// Has each host ask something of the ring. Every query is answered, if only by a time-out.
fn ask_all(
    sim: &mut Sim,
    hosts: &[Host],
    call: impl Fn(&mut Sim, usize) -> Result<QueryId, RingError>,
) -> Vec<Result<RingAnswer, RingError>> {
    let queries: Vec<_> = (0..hosts.len()).map(|index| call(sim, index)).collect();
    let mut answers = HashMap::new();
    let is_done = |sim: &mut Sim| {
        for event in hosts.iter().flat_map(|&host| sim.take_ring_events(host)) {
            if let RingEvent::Answered(query, answer) = event {
                answers.insert(query, answer);
            }
        }
        queries.iter().flatten().all(|query| answers.contains_key(query))
    };
    if !sim.run_until(Duration::from_secs(60), is_done) {
        debug!("the ring left some queries unanswered");
    }
    let answer_to = |query: Result<QueryId, RingError>| {
        answers.remove(&query?).unwrap_or(Err(RingError::TimedOut))
    };
    queries.into_iter().map(answer_to).collect()
}

/// Has each member publish its name, and another resolve it. Returns how many were found.
pub fn resolve_all(sim: &mut Sim, members: &[Host]) -> usize {
    ask_all(sim, members, |sim, index| sim.ring(members[index]).join());
    let sought = |sim: &Sim, index: usize| sim.node(members[(index + 1) % members.len()]).peer_id();
    let answers = ask_all(sim, members, |sim, index| {
        let name = Name::peer(sought(sim, index));
        sim.ring(members[index]).resolve(&name, 1)
    });
    let mut resolved = 0;
    for (index, answer) in answers.iter().enumerate() {
        let peer = sought(sim, index);
        match answer {
            Ok(RingAnswer::Resolved(found)) if found.instances[0].peer == peer => resolved += 1,
            _ => debug!(?peer, ?answer, "a name did not resolve"),
        }
    }
    resolved
}
