//! A report as one page of HTML and SVG, with no script and nothing to fetch.

use std::f64::consts::TAU;

use super::report::{Moment, Report};

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:1000px;margin:2em auto;\
    padding:0 1em;color:#1c2430}h2{font-size:1.05em;margin:1.4em 0 .2em}p{margin:.3em 0}\
    .row{display:flex;flex-wrap:wrap;gap:0 2em}.row>div{flex:1 1 380px}svg{width:100%}\
    text{font-size:12px;fill:#566}.good{color:#17753b}.bad{color:#b3261e}.note{color:#566}\
    dl{display:flex;flex-wrap:wrap;gap:.6em 2.2em}dt{color:#566}dd{margin:0;font-size:1.25em}";
const COLOURS: [&str; 6] = ["#1f6fd1", "#d9730d", "#17753b", "#a23fb5", "#b3261e", "#0b8a8f"];

type Point = (f64, f64);

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub fn page(report: &Report) -> String {
    let (name, failures, audit) = (escape(&report.plan.name), report.failures(), report.audit);
    let verdict = match &failures[..] {
        [] => "<p class=good>Every promise was kept.</p>".to_owned(),
        _ => {
            failures.iter().map(|it| format!("<p class=bad>Failed: {}.</p>", escape(it))).collect()
        }
    };
    let figures: String = [
        ("Members at the end", report.graph.hosts.len().to_string()),
        ("Degree", report.plan.degree.0.to_string()),
        ("Delivered", format!("{:.2}%", 100.0 * report.delivered_ratio())),
        ("Copies a delivery", format!("{:.2}", report.payload_copies_per_delivery)),
        ("Mean hops", format!("{:.2}", audit.mean_hops)),
        ("Mean latency", format!("{} ms", audit.mean_latency.as_millis())),
        (
            "Regular after",
            report.healed.map_or("never".into(), |it| format!("{:.1} s", it.as_secs_f64())),
        ),
    ]
    .map(|(name, value)| format!("<div><dt>{name}<dd>{value}</div>"))
    .concat();
    let (graph, tree, seed) = (graph(report), tree(report), report.plan.seed);
    let members =
        chart(report, &[|it| Some(it.members as f64), |it| Some(it.fully_connected as f64)]);
    let delivery = chart(report, &[|it| Some(it.undelivered as f64)]);
    let latency = chart(report, &[|it| it.latency_ms]);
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

fn polar(radius: f64, turns: f64) -> Point {
    (radius * (TAU * turns).sin(), -radius * (TAU * turns).cos())
}

/// Dots, each with its colour, and lines between them.
fn drawing(dots: &[(Point, usize)], lines: impl Iterator<Item = (Point, Point)>) -> String {
    let count = dots.len().max(1) as f64;
    let (radius, opacity) =
        ((40.0 / count.sqrt()).clamp(1.0, 6.0), (5.0 / count.sqrt()).clamp(0.04, 0.7));
    let path: String =
        lines.map(|((x, y), (u, v))| format!("M{x:.1} {y:.1}L{u:.1} {v:.1}")).collect();
    let dot = |&((x, y), colour): &(Point, usize)| {
        format!(
            "<circle cx='{x:.1}' cy='{y:.1}' r='{radius:.1}' fill='{}'/>",
            COLOURS[colour % COLOURS.len()]
        )
    };
    let dots: String = dots.iter().map(dot).collect();
    format!(
        "<svg viewBox='-240 -240 480 480'><path d='{path}' stroke='#345' stroke-opacity='{opacity:.2}' stroke-width='.6'/>{dots}</svg>"
    )
}

fn graph(report: &Report) -> String {
    let islands = report.graph.island_numbers();
    let mut order: Vec<_> = (0..islands.len()).collect();
    order.sort_by_key(|&at| islands[at]);
    let mut dots = vec![((0.0, 0.0), 0); order.len()];
    for (place, &at) in order.iter().enumerate() {
        dots[at] = (polar(230.0, place as f64 / order.len() as f64), islands[at]);
    }
    let edges =
        report.graph.edges.iter().enumerate().flat_map(|(a, all)| all.iter().map(move |&b| (a, b)));
    drawing(&dots, edges.filter(|(a, b)| a < b).map(|(a, b)| (dots[a].0, dots[b].0)))
}

fn tree(report: &Report) -> String {
    let mut children = vec![Vec::new(); report.parents.len()];
    for (child, parent) in report.parents.iter().enumerate() {
        parent.iter().for_each(|&parent| children[parent].push(child));
    }
    // Each member with its depth and its parent's place in this list, parents first.
    let mut order: Vec<(usize, usize, usize)> =
        Vec::from_iter(report.origin.map(|origin| (origin, 0, 0)));
    let mut next = 0;
    while let Some(&(member, depth, _)) = order.get(next) {
        order.extend(children[member].iter().map(|&child| (child, depth + 1, next)));
        next += 1;
    }
    // Each gets a slice of the circle in proportion to the leaves under it.
    let mut leaves = vec![0.0; order.len()];
    for (at, &(_, _, parent)) in order.iter().enumerate().skip(1).rev() {
        leaves[at] = f64::max(leaves[at], 1.0);
        leaves[parent] += leaves[at];
    }
    let ring = 230.0 / order.last().map_or(1, |&(_, depth, _)| depth.max(1)) as f64;
    let (mut used, mut dots) =
        (vec![0.0; order.len()], Vec::from_iter(order.first().map(|_| ((0.0, 0.0), 1))));
    for (at, &(_, depth, parent)) in order.iter().enumerate().skip(1) {
        used[at] = used[parent];
        used[parent] += leaves[at];
        dots.push((polar(ring * depth as f64, (used[at] + leaves[at] / 2.0) / leaves[0]), 0));
    }
    drawing(
        &dots,
        order.iter().enumerate().skip(1).map(|(at, &(_, _, parent))| (dots[at].0, dots[parent].0)),
    )
}

/// A round step that cuts `0..=most` into at most `parts`.
fn step(most: f64, parts: f64) -> f64 {
    let power = 10f64.powf((most / parts).log10().floor());
    [1.0, 2.0, 5.0, 10.0]
        .map(|it| it * power)
        .into_iter()
        .find(|it| most / it <= parts)
        .unwrap_or(most)
}

fn chart(report: &Report, series: &[fn(&Moment) -> Option<f64>]) -> String {
    let values = |value: fn(&Moment) -> Option<f64>| {
        report.timeline.iter().filter_map(move |it| Some((it.secs, value(it)?)))
    };
    let most = series.iter().flat_map(|&it| values(it)).fold(4.0, |most, (_, y)| y.max(most));
    let (end, rise) = (report.duration.as_secs_f64().max(10.0), step(most, 4.0));
    let top = (most / rise).ceil() * rise;
    let (x, y) = (|secs: f64| 60.0 + 910.0 * secs / end, |value: f64| 150.0 - 125.0 * value / top);
    let ticks = |step: f64, most: f64| (0..=(most / step) as usize).map(move |n| n as f64 * step);
    let mut svg = String::from("<svg viewBox='0 0 1000 175'>");
    for value in ticks(rise, top) {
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
        let (left, width) = (x(from), (x(event.duration().as_secs_f64()) - x(0.0)).max(1.5));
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
