//! `relaygrid auction`.

use std::fs;

use serde_json::json;

use crate::folder::*;

#[test]
fn three_processes_hold_an_auction_and_its_receipt_is_checked_offline() {
    let here = Folder::new();
    let mut monitor = here.start("auction watch market --count 1");
    let there = format!("--portal {}", monitor.addr);
    let mut seller = here.start(&format!(
        "auction sell market sword --minimum 100 --increment 10 --pace 1 --receipt @receipt {there}"
    ));
    let id = seller.event("listed")["auction"].as_str().unwrap().to_owned();
    assert!(
        here.run(&format!("auction bid market {id} --amount 105 --listen 127.0.0.1:0 {there}"), 1)
            .contains("must be 100")
    );
    let bid = |rest: &str| here.start(&format!("auction bid market {id} {rest} {there}"));
    let (mut keen, mut shy) =
        (bid("--amount 130 --up-to 500 --runtime mio"), bid("--up-to 120 --when going"));
    for member in [&monitor, &seller, &keen, &shy] {
        let sale = member.event("sold");
        assert_eq!(json!([sale["bidder"], sale["amount"]]), json!([keen.peer, 130]));
    }
    assert_eq!([&mut monitor, &mut seller, &mut keen, &mut shy].map(|it| it.exit_code()), [0; 4]);
    let expected = format!("{id} sold: \"sword\" to {} for 130, by {}", keen.peer, seller.peer);
    assert_eq!(here.run("auction verify @receipt", 0), expected);
    fs::write(
        here.path("forged"),
        fs::read_to_string(here.path("receipt")).unwrap().replace("b", "c"),
    )
    .unwrap();
    assert!(here.run("auction verify @forged", 1).contains("proves nothing"));
}

#[test]
fn a_seller_that_restarts_can_withdraw_and_nobody_else_can() {
    let here = Folder::new();
    here.run("keygen @key", 0);
    let monitor = here.start("auction watch market");
    let there = format!("--portal {}", monitor.addr);
    let seller = here.start(&format!("auction sell market sword --key @key {there}"));
    let id = monitor.event("listed")["auction"].as_str().unwrap().to_owned();
    drop(seller);
    let withdraw = format!("auction settle market {id} --withdraw --listen 127.0.0.1:0 {there}");
    assert!(here.run(&withdraw, 1).contains("pass its --key"));
    here.run(&format!("{withdraw} --key @key"), 0);
    assert_eq!(monitor.event("withdrawn")["auction"], id);
}
