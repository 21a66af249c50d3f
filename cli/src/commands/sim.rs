//! `relaygrid sim`.

use std::{fmt::Display, fs, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;
use relaygrid_sim::{Report, Scenario};
use serde_json::{Value, json};

use crate::support::{
    files,
    output::{self, round},
    usage::wrong_call,
};

/// Above this, the flows would take longer than the run.
const CONNECTIVITY_UP_TO: usize = 200;

#[derive(clap::Args)]
pub struct Args {
    /// A scenario in TOML [default: a plain broadcast in which ten peers send]
    scenario: Option<PathBuf>,
    /// Draw the scenario from the seed: 2 to 50 peers, a network and some faults
    #[arg(long, conflicts_with = "scenario")]
    random: bool,
    /// How many peers join
    #[arg(long, value_name = "N")]
    peers: Option<u32>,
    /// How many neighbours each keeps
    #[arg(long, value_name = "M")]
    degree: Option<u32>,
    /// The same seed gives the same run
    #[arg(long, value_name = "S", value_parser = value_parser!(u64).range(..=1 << 62))]
    seed: Option<u64>,
    /// Replace a value of the scenario outside its events, as in `network.loss=0.1`. Repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// Run this many seeds, from `--seed` up
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// Print the scenario as TOML, and do not run it
    #[arg(long, conflicts_with_all = ["runs", "report", "json"])]
    print: bool,
    /// Write a page that draws the run
    #[arg(long, value_name = "FILE.html", conflicts_with = "runs")]
    report: Option<PathBuf>,
    /// Print one JSON object for each run
    #[arg(long)]
    json: bool,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    if key.trim() == "seed" {
        return Err("use --seed");
    }
    Ok((key.trim().into(), value.trim().into()))
}

/// A word that a shell reads back as it is.
fn quoted(word: impl Display) -> String {
    let word = word.to_string();
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "_-./=".contains(c));
    if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

impl Args {
    fn settings(&self) -> impl Iterator<Item = (String, String)> {
        let flags = [("peers", self.peers), ("degree", self.degree)].into_iter();
        flags
            .filter_map(|(key, value)| Some((key.to_owned(), value?.to_string())))
            .chain(self.set.clone())
    }

    fn adjust(&self, base: &Scenario, seed: u64) -> Scenario {
        let base =
            if self.random { Ok(Scenario::random(seed)) } else { base.clone().set("seed", seed) };
        let adjusted = base.and_then(|base| {
            self.settings().try_fold(base, |scenario, (key, value)| scenario.set(&key, value))
        });
        adjusted.unwrap_or_else(|error| wrong_call(error))
    }

    /// What went wrong, if anything, and the command that shows it again.
    fn failure(&self, seed: u64, report: &Report) -> Option<String> {
        let failures = Some(report.failures().join("; ")).filter(|text| !text.is_empty())?;
        let mut words = vec!["relaygrid sim".to_owned()];
        words.extend(self.scenario.iter().map(|path| quoted(path.display())));
        words.extend(self.random.then(|| "--random".into()));
        words.extend(
            self.settings()
                .map(|(key, value)| format!("--set {}", quoted(format_args!("{key}={value}")))),
        );
        Some(format!("{failures}; replay it with `{} --seed {seed}`", words.join(" ")))
    }
}

pub fn run(args: Args) -> Result<()> {
    let base = match &args.scenario {
        None => Scenario::default(),
        Some(path) => files::read_text(path)
            .and_then(|text| Ok(Scenario::from_toml(&text)?))
            .with_context(|| format!("cannot use the scenario {}", path.display()))?,
    };
    let first = args.seed.unwrap_or(base.seed());
    let scenario = args.adjust(&base, first);
    if args.print {
        return scenario.to_toml().lines().try_for_each(output::data);
    }
    // A path that cannot be written should not cost a whole run.
    let write = |path: &PathBuf, page: &str| {
        fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))
    };
    if let Some(path) = &args.report {
        let writable = fs::OpenOptions::new().append(true).create(true).open(path);
        writable.with_context(|| format!("cannot write {}", path.display()))?;
    }

    let bar = ProgressBar::new(1000)
        .with_style(ProgressStyle::with_template("{msg:12} {wide_bar} {percent:>3}% {elapsed}")?);
    let outcome = if args.runs > 1 {
        run_many(&args, &base, first, &bar)
    } else {
        let report = scenario.run_with(|progress| {
            bar.set_message(progress.phase);
            bar.set_position((1000.0 * progress.done) as u64);
        });
        bar.finish_and_clear();
        print(&args, first, &report)?;
        if let Some(path) = &args.report {
            write(path, &report.to_html())?;
        }
        args.failure(first, &report).map_or(Ok(()), |failure| bail!(failure))
    };
    bar.finish_and_clear();
    outcome
}

fn run_many(args: &Args, base: &Scenario, first: u64, bar: &ProgressBar) -> Result<()> {
    bar.set_length(args.runs.into());
    let run = |seed| {
        let report = args.adjust(base, seed).run();
        let (figures, failure) =
            (args.json.then(|| figures(seed, &report)), args.failure(seed, &report));
        bar.inc(1);
        bar.suspend(|| {
            if let Some(failure) = &failure {
                output::status(failure);
            }
            figures.iter().try_for_each(output::data).map(|()| u32::from(failure.is_some()))
        })
    };
    let failed: u32 =
        (first..first + u64::from(args.runs)).into_par_iter().map(run).sum::<Result<_>>()?;
    ensure!(failed == 0, "{failed} of {} runs failed", args.runs);
    bar.suspend(|| output::status(format_args!("all {} runs passed", args.runs)));
    Ok(())
}

fn print(args: &Args, seed: u64, report: &Report) -> Result<()> {
    if args.json {
        return output::data(figures(seed, report));
    }
    let figures = figures(seed, report);
    for (name, value) in
        figures.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
    {
        output::data(format_args!(
            "{:28} {}",
            name.replace('_', " "),
            value.to_string().trim_matches('"')
        ))?;
    }
    Ok(())
}

fn figures(seed: u64, report: &Report) -> Value {
    let Report { audit, graph, .. } = report;
    let members = graph.members().len();
    json!({
        "seed": seed,
        "peers": report.peers,
        "members_at_end": members,
        "delivered": audit.delivered,
        "delivered_ratio": report.delivered_ratio(),
        "delivered_twice": audit.delivered_twice,
        "out_of_order": audit.out_of_order,
        "in_gaps": audit.in_gaps,
        "wrong_gaps": audit.wrong_gaps,
        "payload_copies_per_delivery": round(report.payload_copies_per_delivery, 4),
        "copies_per_broadcast": round(report.copies_per_broadcast, 1),
        "mean_hops": round(audit.mean_hops, 3),
        "mean_latency_ms": round(audit.mean_latency.as_secs_f64() * 1e3, 1),
        "mean_join_ms": round(report.mean_join.as_secs_f64() * 1e3, 1),
        "links": graph.links(),
        "relayed_links": report.relayed_links,
        "names_resolved": report.names_resolved,
        "healed_secs": report.healed.map(|time| round(time.as_secs_f64(), 1)),
        "settled_secs": report.settled.map(|settled| round(settled.as_secs_f64(), 1)),
        "islands": graph.islands(),
        "diameter": graph.diameter(),
        "connectivity": (members <= CONNECTIVITY_UP_TO).then(|| graph.connectivity()),
        "join_bytes": report.join_bytes.round(),
        "control_bytes_per_sec": report.control_bytes_per_sec.map(f64::round),
        "idle_bytes_per_sec": report.idle_bytes_per_sec.map(|rate| round(rate, 1)),
        "virtual_seconds": round(report.duration.as_secs_f64(), 1),
        "trace_hash": report.trace_hash,
    })
}
