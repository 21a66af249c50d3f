//! Having every member of a scenario found by its name.

use std::{collections::HashMap, time::Duration};

use relaygrid_core::{Name, QueryId, RingAnswer, RingError, RingEvent};

use crate::{Host, Sim};

/// Has each host ask something of the ring. Every query is answered, if only by a time-out.
fn ask(
    sim: &mut Sim,
    hosts: &[Host],
    call: impl Fn(&mut Sim, usize) -> Result<QueryId, RingError>,
) -> Vec<Result<RingAnswer, RingError>> {
    let queries: Vec<_> = (0..hosts.len()).map(|at| call(sim, at)).collect();
    let mut answers = HashMap::new();
    let is_done = |sim: &mut Sim| {
        for event in hosts.iter().flat_map(|&host| sim.take_ring_events(host)) {
            if let RingEvent::Answered(query, answer) = event {
                answers.insert(query, answer);
            }
        }
        queries.iter().flatten().all(|query| answers.contains_key(query))
    };
    _ = sim.run_until(Duration::from_secs(60), is_done);
    queries.into_iter().map(|it| answers.remove(&it?).unwrap_or(Err(RingError::TimedOut))).collect()
}

/// Has each member publish its name, and another resolve it. Returns how many were found.
pub fn resolve_all(sim: &mut Sim, members: &[Host]) -> usize {
    ask(sim, members, |sim, at| sim.ring(members[at]).join());
    let sought = |sim: &Sim, at: usize| sim.node(members[(at + 1) % members.len()]).peer_id();
    let answers = ask(sim, members, |sim, at| {
        let name = Name::peer(sought(sim, at));
        sim.ring(members[at]).resolve(&name, 1)
    });
    let is_right = |(at, answer): &(usize, _)| matches!(answer, Ok(RingAnswer::Resolved(found)) if found.instances[0].peer == sought(sim, *at));
    let (right, wrong): (Vec<_>, Vec<_>) = answers.into_iter().enumerate().partition(is_right);
    wrong.iter().for_each(
        |(at, answer)| tracing::debug!(peer = ?sought(sim, *at), ?answer, "a name did not resolve"),
    );
    right.len()
}
