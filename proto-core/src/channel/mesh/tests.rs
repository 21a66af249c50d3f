use alloc::vec;

use super::*;

const START: Instant = Instant::ZERO;

fn contacts(numbers: impl IntoIterator<Item = u8>) -> Vec<Contact> {
    numbers.into_iter().map(|number| Remote::numbered(number).contact).collect()
}

/// The member 5, with the neighbours 1 and 2.
fn member(two_hops_away: impl IntoIterator<Item = u8>) -> Mesh {
    let mut mesh = Mesh::new(Remote::numbered(5).peer());
    let two_hops_away = contacts(two_hops_away);
    mesh.set_surroundings(
        START,
        Surroundings { neighbours: contacts([1, 2]), two_hops_away, is_complete: true },
    );
    mesh
}

fn actions(mesh: &mut Mesh) -> Vec<Action> {
    core::iter::from_fn(|| mesh.poll_action()).collect()
}

fn hear(mesh: &mut Mesh, now: Instant, from: u8, message: MeshMessage) -> Vec<Action> {
    let is_free = true;
    mesh.handle(now, Remote::numbered(from), message, is_free);
    actions(mesh)
}

fn ask(number: u8) -> Action {
    Action::Call(Remote::numbered(number).contact, MeshMessage::Ask)
}

fn query(number: u8) -> Action {
    Action::Call(Remote::numbered(number).contact, MeshMessage::Query)
}

fn list(numbers: impl IntoIterator<Item = u8>) -> MeshMessage {
    MeshMessage::Neighbours { contacts: contacts(numbers) }
}

/// The member 5, with the partner 6.
fn partnered() -> Mesh {
    let mut mesh = member([6]);
    hear(&mut mesh, START, 6, list([1]));
    assert!(
        hear(&mut mesh, START, 6, MeshMessage::Accept)
            .contains(&Action::Attach(Remote::numbered(6)))
    );
    mesh
}

#[test]
fn a_member_counts_the_channel_and_then_asks_those_with_higher_ids() {
    let mut mesh = member([3, 6]);
    assert_eq!(actions(&mut mesh), [query(3), query(6)]);
    assert_eq!(hear(&mut mesh, START, 6, list([2, 7])), [query(7)]);
    assert_eq!(hear(&mut mesh, START, 3, list([1])), []);
    assert_eq!(hear(&mut mesh, START, 7, list([6])), [ask(6), ask(7)]);
}

#[test]
fn a_partner_that_asks_again_has_restarted_and_is_dropped() {
    let mut mesh = partnered();
    let is_free = false;
    mesh.handle(START, Remote::numbered(6), MeshMessage::Ask, is_free);
    assert_eq!(actions(&mut mesh)[0], Action::Detach(LinkId(6)));
}

#[test]
fn a_seventeenth_member_ends_the_mesh_and_a_large_channel_never_has_one() {
    let mut mesh = partnered();
    assert_eq!(
        hear(&mut mesh, START, 6, MeshMessage::Neighbours { contacts: contacts(7..19) }).len(),
        12
    );
    let ended = hear(&mut mesh, START, 6, MeshMessage::Neighbours { contacts: contacts(7..20) });
    assert_eq!(ended, [Action::Send(LinkId(6), MeshMessage::End), Action::Detach(LinkId(6))]);

    let mut mesh = member(6..20);
    assert_eq!((actions(&mut mesh), mesh.deadline()), (vec![], None));
    let refusal = Action::Send(LinkId(3), MeshMessage::Refuse { is_too_large: true });
    assert_eq!(hear(&mut mesh, START, 3, MeshMessage::Ask), [refusal]);
}

#[test]
fn a_member_that_never_answers_is_asked_ever_more_rarely() {
    let mut mesh = member([6]);
    let mut asked = actions(&mut mesh).len();
    while let Some(now) = mesh.deadline().filter(|&at| at - START < Duration::from_secs(3600)) {
        mesh.handle_timeout(now);
        asked += actions(&mut mesh).len();
    }
    assert_eq!(asked, 23);
}

#[test]
fn an_acceptance_that_nobody_asked_for_is_turned_down() {
    let mut mesh = member([]);
    assert_eq!(
        hear(&mut mesh, START, 9, MeshMessage::Accept),
        [Action::Send(LinkId(9), MeshMessage::End)]
    );
}

#[test]
fn a_partner_that_keeps_listing_new_members_causes_few_dials() {
    let mut mesh = partnered();
    let mut dials = 0;
    for made_up in 10..250 {
        dials +=
            hear(&mut mesh, START, 6, MeshMessage::Neighbours { contacts: contacts([made_up]) })
                .len();
    }
    assert_eq!(dials, REQUESTS.burst as usize - 2);
}

#[test]
fn one_slow_partner_is_borne_and_a_full_uplink_is_not() {
    let mut mesh = member([3, 4]);
    for partner in [3, 4] {
        hear(&mut mesh, START, partner, MeshMessage::Ask);
    }
    let at = |halves: u32| START + Duration::from_millis(500) * halves;
    for halves in 0..10 {
        mesh.check_uplink(at(halves), |link| link == LinkId(3));
    }
    assert_eq!(mesh.links().count(), 2);
    for halves in 10..13 {
        mesh.check_uplink(at(halves), |_| true);
    }
    assert_eq!(mesh.links().count(), 0);

    actions(&mut mesh);
    let refusal = Action::Send(LinkId(3), MeshMessage::Refuse { is_too_large: false });
    assert_eq!(hear(&mut mesh, at(20), 3, MeshMessage::Ask), [refusal]);
    assert_eq!(
        hear(&mut mesh, at(50), 3, MeshMessage::Ask)[0],
        Action::Send(LinkId(3), MeshMessage::Accept)
    );
}
