//! The node's and the directory's counters, in Prometheus's text format. No label holds users' text.

use std::fmt::Write;

use relaygrid_tokio::{Node, directory::Summary};

use super::document::Document;

pub fn render(node: &Node) -> Document {
    let mut text = String::new();
    let mut add = |name: &str, help: &str, samples: &mut dyn Iterator<Item = (String, u64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(text, "# HELP relaygrid_{name} {help}\n# TYPE relaygrid_{name} {kind}");
        for (labels, value) in samples {
            _ = writeln!(text, "relaygrid_{name}{labels} {value}");
        }
    };
    let (stats, view) = (
        node.stats(),
        node.view_directory(|directory| {
            (directory.worlds().len(), super::model::summaries(directory), directory.stats())
        }),
    );
    let (worlds, channels, directory) = view.unwrap_or_default();
    for (name, help, value) in [
        ("sent_bytes_total", "Bytes sent.", stats.bytes_sent),
        ("received_bytes_total", "Bytes received.", stats.bytes_received),
        ("dropped_datagrams_total", "Datagrams dropped for any reason.", stats.dropped()),
        ("relayed_bytes_total", "Bytes passed on between nodes behind NATs.", stats.bytes_relayed),
        ("worlds", "Public worlds.", worlds as u64),
        ("channels", "Public channels.", channels.len() as u64),
        (
            "members",
            "Members of public channels.",
            channels.iter().map(|channel| channel.members as u64).sum(),
        ),
        ("directory_messages_total", "Requests and reports received.", directory.messages),
        (
            "directory_over_limit_total",
            "Requests and reports refused for size, count or rate.",
            directory.over_limit,
        ),
        (
            "directory_bridges_total",
            "Members told to connect to another island.",
            directory.bridges,
        ),
        ("directory_checks_total", "Failed links looked into.", directory.checks),
    ] {
        add(name, help, &mut [(String::new(), value)].into_iter());
    }
    let of_each = |value: fn(&Summary) -> usize| {
        channels
            .iter()
            .map(move |channel| (format!("{{id=\"{}\"}}", channel.id), value(channel) as u64))
    };
    add("channel_members", "Members that report.", &mut of_each(|channel| channel.members));
    add("channel_islands", "Islands at the last count.", &mut of_each(|channel| channel.islands));
    ("text/plain; version=0.0.4; charset=utf-8", text.into())
}
