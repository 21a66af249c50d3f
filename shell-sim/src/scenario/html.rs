//! A report as one page of HTML and SVG, with no script and nothing to fetch.

use std::f64::consts::TAU;

use super::report::{Moment, Report};

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:1000px;margin:2em auto;\
    padding:0 1em;color:#1c2430}h2{font-size:1.05em;margin:1.4em 0 .2em}p{margin:.3em 0}\
    .row{display:flex;flex-wrap:wrap;gap:0 2em}.row>div{flex:1 1 380px}svg{width:100%}\
    text{font-size:12px;fill:#566}.good{color:#17753b}.bad{color:#b3261e}.note{color:#566}\
    dl{display:flex;flex-wrap:wrap;gap:.6em 2.2em}dt{color:#566}dd{margin:0;font-size:1.25em}";
const COLOURS: [&str; 6] = ["#1f6fd1", "#d9730d", "#17753b", "#a23fb5", "#b3261e", "#0b8a8f"];

#[derive(Clone, Copy)]
struct Point {
    x: f64,
    y: f64,
}

const CENTRE: Point = Point { x: 0.0, y: 0.0 };

/// A member in a drawing.
#[derive(Clone, Copy)]
struct Dot {
    at: Point,
    /// An index into `COLOURS`, which wraps around.
    colour: usize,
}

/// A member in one sender's tree.
#[derive(Clone, Copy)]
struct TreeNode {
    member: usize,
    depth: usize,
    /// The parent's index among the tree's nodes.
    parent: usize,
}

impl Report {
    /// One self-contained page, which draws the graph, a broadcast's tree, and the run over time.
    pub fn to_html(&self) -> String {
        page(self)
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn page(report: &Report) -> String {
    let name = escape(&report.plan.name);
    let failures = report.failures();
    let audit = report.audit;
    let verdict = match &failures[..] {
        [] => "<p class=good>Every promise was kept.</p>".to_owned(),
        _ => failures
            .iter()
            .map(|failure| format!("<p class=bad>Failed: {}.</p>", escape(failure)))
            .collect(),
    };
    let regular_after = match report.healed {
        Some(took) => format!("{:.1} s", took.as_secs_f64()),
        None => "never".to_owned(),
    };
    let figures: String = [
        ("Members at the end", report.graph.hosts.len().to_string()),
        ("Degree", report.plan.degree.0.to_string()),
        ("Delivered", format!("{:.2}%", 100.0 * report.delivered_ratio())),
        ("Copies a delivery", format!("{:.2}", report.payload_copies_per_delivery)),
        ("Mean hops", format!("{:.2}", audit.mean_hops)),
        ("Mean latency", format!("{} ms", audit.mean_latency.as_millis())),
        ("Regular after", regular_after),
    ]
    .map(|(name, value)| format!("<div><dt>{name}<dd>{value}</div>"))
    .concat();
    let graph = graph(report);
    let tree = tree(report);
    let seed = report.plan.seed;
    let members = chart(
        report,
        &[|moment| Some(moment.members as f64), |moment| Some(moment.fully_connected as f64)],
    );
    let delivery = chart(report, &[|moment| Some(moment.undelivered as f64)]);
    let latency = chart(report, &[|moment| moment.latency_ms]);
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8>\
        <meta name=viewport content='width=device-width'><title>{name}</title><style>{STYLE}</style>\
        <h1>{name}</h1>{verdict}<dl>{figures}</dl><div class=row>\
        <div><h2>The graph at the end</h2><p class=note>Each island has its own colour.</p>{graph}</div>\
        <div><h2>One sender's tree</h2><p class=note>Each ring is one hop from the sender.</p>{tree}</div></div>\
        <h2>Members (blue), and those fully connected (orange)</h2>{members}\
        <h2>Deliveries that are owed and have not been made</h2>{delivery}\
        <h2>Mean latency of deliveries, in milliseconds</h2>{latency}\
        <p class=note>Seed {seed}, trace {:.16}</p></html>\n",
        report.trace_hash
    )
}

/// `turns` goes clockwise from the top, and 1 is a full circle.
fn polar(radius: f64, turns: f64) -> Point {
    Point { x: radius * (TAU * turns).sin(), y: -radius * (TAU * turns).cos() }
}

/// Dots, and lines between pairs of them, which are given by their indices.
fn drawing(dots: &[Dot], lines: &[[usize; 2]]) -> String {
    let count = dots.len().max(1) as f64;
    let radius = (40.0 / count.sqrt()).clamp(1.0, 6.0);
    let opacity = (5.0 / count.sqrt()).clamp(0.04, 0.7);
    let mut path = String::new();
    for line in lines {
        let [from, to] = line.map(|end| dots[end].at);
        path += &format!("M{:.1} {:.1}L{:.1} {:.1}", from.x, from.y, to.x, to.y);
    }
    let mut circles = String::new();
    for &Dot { at: Point { x, y }, colour } in dots {
        let fill = COLOURS[colour % COLOURS.len()];
        circles += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='{radius:.1}' fill='{fill}'/>");
    }
    format!(
        "<svg viewBox='-240 -240 480 480'><path d='{path}' stroke='#345' stroke-opacity='{opacity:.2}' stroke-width='.6'/>{circles}</svg>"
    )
}

/// The members on a circle, island by island.
fn graph(report: &Report) -> String {
    let islands = report.graph.island_numbers();
    let mut order: Vec<_> = (0..islands.len()).collect();
    order.sort_by_key(|&member| islands[member]);
    let mut dots = vec![Dot { at: CENTRE, colour: 0 }; order.len()];
    for (position, &member) in order.iter().enumerate() {
        let at = polar(230.0, position as f64 / order.len() as f64);
        dots[member] = Dot { at, colour: islands[member] };
    }
    let mut lines = Vec::new();
    for (member, neighbours) in report.graph.edges.iter().enumerate() {
        for &neighbour in neighbours {
            if member < neighbour {
                lines.push([member, neighbour]);
            }
        }
    }
    drawing(&dots, &lines)
}

/// The first sender's tree, breadth first, so that parents come before their children.
fn tree_nodes(report: &Report) -> Vec<TreeNode> {
    let Some(origin) = report.origin else { return Vec::new() };
    let mut children = vec![Vec::new(); report.parents.len()];
    for (child, &parent) in report.parents.iter().enumerate() {
        if let Some(parent) = parent {
            children[parent].push(child);
        }
    }
    let mut nodes = vec![TreeNode { member: origin, depth: 0, parent: 0 }];
    let mut next = 0;
    while let Some(&node) = nodes.get(next) {
        for &child in &children[node.member] {
            nodes.push(TreeNode { member: child, depth: node.depth + 1, parent: next });
        }
        next += 1;
    }
    nodes
}

/// The sender in the centre, and a ring for each hop.
fn tree(report: &Report) -> String {
    let nodes = tree_nodes(report);
    let Some(deepest) = nodes.last() else { return drawing(&[], &[]) };
    // Each node gets a slice of the circle in proportion to the leaves under it.
    let mut leaves = vec![0.0; nodes.len()];
    for (index, node) in nodes.iter().enumerate().skip(1).rev() {
        leaves[index] = f64::max(leaves[index], 1.0);
        leaves[node.parent] += leaves[index];
    }
    let ring_width = 230.0 / deepest.depth.max(1) as f64;
    // Where the slice of each node's next child starts, in leaves.
    let mut next_slice = vec![0.0; nodes.len()];
    let mut dots = vec![Dot { at: CENTRE, colour: 1 }];
    let mut lines = Vec::new();
    for (index, node) in nodes.iter().enumerate().skip(1) {
        next_slice[index] = next_slice[node.parent];
        next_slice[node.parent] += leaves[index];
        let turns = (next_slice[index] + leaves[index] / 2.0) / leaves[0];
        dots.push(Dot { at: polar(ring_width * node.depth as f64, turns), colour: 0 });
        lines.push([index, node.parent]);
    }
    drawing(&dots, &lines)
}

/// A round step that cuts `0..=most` into at most `parts`.
fn step(most: f64, parts: f64) -> f64 {
    let power = 10f64.powf((most / parts).log10().floor());
    let steps = [1.0, 2.0, 5.0, 10.0].map(|factor| factor * power);
    steps.into_iter().find(|step| most / step <= parts).unwrap_or(most)
}

/// A line over time for each of `series`, with the events shaded.
fn chart(report: &Report, series: &[fn(&Moment) -> Option<f64>]) -> String {
    let values = |value: fn(&Moment) -> Option<f64>| {
        report.timeline.iter().filter_map(move |moment| Some((moment.secs, value(moment)?)))
    };
    let most = series.iter().flat_map(|&value| values(value)).fold(4.0, |most, (_, y)| y.max(most));
    let end = report.duration.as_secs_f64().max(10.0);
    let value_step = step(most, 4.0);
    let top = (most / value_step).ceil() * value_step;
    let x = |secs: f64| 60.0 + 910.0 * secs / end;
    let y = |value: f64| 150.0 - 125.0 * value / top;
    let ticks = |step: f64, most: f64| (0..=(most / step) as usize).map(move |n| n as f64 * step);
    let mut svg = String::from("<svg viewBox='0 0 1000 175'>");
    for value in ticks(value_step, top) {
        let y = y(value);
        svg += &format!(
            "<path d='M60 {y:.1}H970' stroke='#dde'/><text x='52' y='{:.1}' text-anchor='end'>{value}</text>",
            y + 4.0
        );
    }
    for secs in ticks(step(end, 10.0), end) {
        svg += &format!("<text x='{:.1}' y='168' text-anchor='middle'>{secs} s</text>", x(secs));
    }
    for event in &report.plan.events {
        let from = report.started.as_secs_f64() + event.at.0;
        let left = x(from);
        let width = (x(event.duration().as_secs_f64()) - x(0.0)).max(1.5);
        let kind = format!("{:?}", event.kind).to_lowercase();
        svg += &format!(
            "<rect x='{left:.1}' y='20' width='{width:.1}' height='130' fill='#b3261e' opacity='{}'/><text x='{left:.1}' y='14'>{kind}</text>",
            if width > 2.0 { 0.1 } else { 0.6 }
        );
    }
    for (&value, colour) in series.iter().zip(COLOURS) {
        let points: String =
            values(value).map(|(secs, value)| format!("{:.1},{:.1} ", x(secs), y(value))).collect();
        svg += &format!(
            "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='1.6'/>"
        );
    }
    svg + "</svg>"
}
