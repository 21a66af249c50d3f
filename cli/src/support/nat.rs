//! A node's NAT, as lines for people and for scripts.

use relaygrid_tokio::{NatKind, NatStatus, Node};
use serde_json::{Value, json};

use super::output;

pub fn to_json(status: &NatStatus) -> Value {
    json!({
        "event": "nat",
        "kind": status.kind.to_string(),
        "mapping": status.mapping.map(|mapping| mapping.to_string()),
        "filtering": status.filtering.map(|filtering| filtering.to_string()),
        "outside": status.outside,
        "helpers": status.helpers,
    })
}

/// Prints the kind once it is settled, and whenever it or the outside address changes.
pub fn watch(node: &Node, json: bool) {
    let node = node.clone();
    std::thread::spawn(move || {
        let (mut told, mut next) = (None, Some(node.nat()));
        while let Some(status) = next {
            let news = Some((status.kind, status.outside.clone()));
            if status.is_settled && told != news {
                told = news;
                if json {
                    // The command's own lines will meet the same failure.
                    _ = output::data(to_json(&status));
                } else if status.kind != NatKind::Unknown {
                    output::status(format_args!("NAT: {}", status.kind));
                }
            }
            next = node.nat_change_blocking(&status);
        }
    });
}
