//! The flags of every command that runs a node, and the file that can stand in for them.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use relaygrid_tokio::{Config, RangeError, Setup};
use serde::Deserialize;

use crate::{files, runtime::Shell};

#[derive(clap::Args)]
pub struct NodeArgs {
    /// The UDP address. Port 0 picks one [default: a free port on every address]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// A member to join through. Repeatable
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
    portal: Vec<String>,
    /// An ed25519 key in PKCS#8 PEM [default: a new identity for this run]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// The same settings, and the limits, in TOML. Flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The shell that runs the node [default: tokio]
    #[arg(long, value_enum)]
    runtime: Option<Shell>,
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    match text.trim().rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
        Some((host, Ok(1..))) if !host.is_empty() => Ok(text.trim().to_owned()),
        _ => Err("write it as HOST:PORT, with a port from 1 to 65535"),
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    listen: Option<SocketAddr>,
    portal: Vec<String>,
    key: Option<PathBuf>,
    json: bool,
    runtime: Option<Shell>,
    degree: Option<u8>,
    limits: Limits,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Limits {
    max_links: Option<usize>,
    max_links_per_ip: Option<usize>,
    max_origins: Option<usize>,
    origin_log_bytes: Option<usize>,
    node_log_bytes: Option<usize>,
    log_age_secs: Option<u64>,
    ping_interval_ms: Option<u64>,
    link_timeout_ms: Option<u64>,
}

impl Limits {
    fn config(&self) -> Result<Config, RangeError> {
        type Setter<T> = fn(Config, T) -> Result<Config, RangeError>;
        fn set<T>(
            config: Config,
            (value, setter): (Option<T>, Setter<T>),
        ) -> Result<Config, RangeError> {
            value.into_iter().try_fold(config, setter)
        }
        let sizes: [(_, Setter<usize>); _] = [
            (self.max_links, Config::max_links),
            (self.max_links_per_ip, Config::max_links_per_ip),
            (self.max_origins, Config::max_origins),
            (self.origin_log_bytes, Config::origin_log_bytes),
            (self.node_log_bytes, Config::node_log_bytes),
        ];
        let times: [(_, Setter<Duration>); _] = [
            (self.log_age_secs.map(Duration::from_secs), Config::log_age),
            (self.ping_interval_ms.map(Duration::from_millis), Config::ping_interval),
            (self.link_timeout_ms.map(Duration::from_millis), Config::link_timeout),
        ];
        times.into_iter().try_fold(sizes.into_iter().try_fold(Config::default(), set)?, set)
    }
}

impl File {
    fn read(path: &Path) -> Result<(Self, Config)> {
        let text = files::read_text(path)?;
        let mut file: Self = toml::from_str(&text).map_err(|error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line}: {}", error.message().trim())
        })?;
        // A relative path means the same wherever the command is run.
        file.key = file.key.map(|key| path.with_file_name("").join(key));
        let config = file.limits.config()?;
        Ok((file, config))
    }
}

/// The flags and the file together, with the key read and the portals looked up.
pub struct Settings {
    pub setup: Setup,
    pub portals: Vec<SocketAddr>,
    pub json: bool,
    pub shell: Shell,
    pub degree: Option<u8>,
}

impl NodeArgs {
    pub fn load(self) -> Result<Settings> {
        let (file, config) = match &self.config {
            Some(path) => File::read(path)
                .with_context(|| format!("cannot use the config file {}", path.display()))?,
            None => Default::default(),
        };
        let mut setup = Setup::default().config(config);
        if let Some(addr) = self.listen.or(file.listen) {
            setup = setup.listen(addr);
        }
        if let Some(path) = self.key.or(file.key) {
            setup = setup.identity(files::read_key(&path)?);
        }
        let mut portals = Vec::new();
        for portal in if self.portal.is_empty() { file.portal } else { self.portal } {
            portals.extend(relaygrid_tokio::resolve(portal.trim())?);
        }
        let (json, shell) =
            (self.json || file.json, self.runtime.or(file.runtime).unwrap_or_default());
        Ok(Settings { setup, portals, json, shell, degree: file.degree })
    }
}
