//! The flags of every command that runs a node, and the file that can stand in for them.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use relaygrid_tokio::{ChannelSpec, Config, Contact, RangeError, Ranking, Setup};
use serde::Deserialize;

use super::{files, parse::parse_contact, runtime::Shell, usage::wrong_call};

const NO_CHANNEL: &str = "needs a port here, since there is no channel for one to follow from";
const STUN_PORT: u16 = 3478;

#[derive(clap::Args)]
pub struct NodeArgs {
    /// The UDP address. Port 0 picks one, and with no port it follows from the channel's name
    /// [default: a free port on every address]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Listen>,
    /// A node to join through. With no port, the channel's own ports are tried. Repeatable
    #[arg(long, value_name = "HOST[:PORT]")]
    portal: Vec<Portal>,
    /// A STUN server to ask about this machine's NAT. Repeatable
    #[arg(long, value_name = "HOST[:PORT]")]
    stun: Vec<Portal>,
    /// Say that anyone can reach the port of --listen, as when it is forwarded
    #[arg(long)]
    reachable: bool,
    /// Dial private and loopback addresses that others name, even from a public network
    #[arg(long)]
    dial_private: bool,
    /// Ask the DNS gateway at this address for a portal
    #[arg(long, value_name = "ADDR")]
    dns_seed: Option<SocketAddr>,
    /// The ring's DNS zone [default: p2p]
    #[arg(long, value_name = "ZONE")]
    dns_suffix: Option<String>,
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

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
enum Listen {
    Exactly(SocketAddr),
    OnHost(IpAddr),
}

fn parse_ip(text: &str) -> Option<IpAddr> {
    text.trim_start_matches('[').trim_end_matches(']').parse().ok()
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let listen =
            text.trim().parse().ok().map(Self::Exactly).or(parse_ip(text.trim()).map(Self::OnHost));
        listen.ok_or("write an IP address, with or without :PORT")
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Portal {
    /// As it stands before `:PORT`.
    host: String,
    port: Option<u16>,
}

/// Port 0 stands for a host that was named without one.
fn add_portal(spec: ChannelSpec, addr: SocketAddr) -> ChannelSpec {
    if addr.port() == 0 { spec.portal_host(addr.ip()) } else { spec.portal(addr) }
}

impl Portal {
    pub fn add_all(portals: &[Self], spec: ChannelSpec) -> Result<ChannelSpec> {
        Ok(Self::look_up_all(portals)?.into_iter().fold(spec, add_portal))
    }

    /// For a command that has no one channel, from which a port could be derived.
    pub fn addresses(portals: &[Self]) -> Result<Vec<SocketAddr>> {
        if portals.iter().any(|portal| portal.port.is_none()) {
            wrong_call(format_args!("--portal {NO_CHANNEL}"));
        }
        Self::look_up_all(portals)
    }

    /// Those that were named without a port have port 0.
    fn look_up_all(portals: &[Self]) -> Result<Vec<SocketAddr>> {
        Ok(portals.iter().map(|portal| portal.look_up(0)).collect::<Result<Vec<_>>>()?.concat())
    }

    fn look_up(&self, default_port: u16) -> Result<Vec<SocketAddr>> {
        Ok(relaygrid_tokio::resolve(&format!(
            "{}:{}",
            self.host,
            self.port.unwrap_or(default_port)
        ))?)
    }
}

impl FromStr for Portal {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = match (parse_ip(text.trim()), text.trim().rsplit_once(':')) {
            (Some(IpAddr::V6(ip)), _) => (format!("[{ip}]"), None),
            (_, Some((host, port))) => (host.to_owned(), Some(port.parse().unwrap_or(0))),
            (_, None) => (text.trim().to_owned(), None),
        };
        let is_valid = !host.is_empty() && port != Some(0);
        is_valid
            .then_some(Self { host, port })
            .ok_or("write HOST, or HOST:PORT with a port from 1 to 65535")
    }
}

macro_rules! from_string {
    ($($type:ty),*) => {$(
        impl TryFrom<String> for $type {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }
    )*};
}

from_string!(Listen, Portal);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    listen: Option<Listen>,
    portal: Vec<Portal>,
    stun: Vec<Portal>,
    reachable: Option<bool>,
    dial_private: bool,
    capacity_kbit: Option<u32>,
    key: Option<PathBuf>,
    json: bool,
    runtime: Option<Shell>,
    degree: Option<u8>,
    peers_file: Option<PathBuf>,
    low_power: bool,
    dns_seed: Option<SocketAddr>,
    dns_suffix: Option<String>,
    limits: Limits,
    directory: Option<String>,
    ranking: Weights,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Weights {
    nat: Option<u8>,
    rtt: Option<u8>,
    uptime: Option<u8>,
    capacity: Option<u8>,
}

impl Weights {
    fn ranking(&self) -> Ranking {
        let ranking = self.nat.into_iter().fold(Ranking::default(), Ranking::nat);
        let ranking = self.rtt.into_iter().fold(ranking, Ranking::rtt);
        let ranking = self.uptime.into_iter().fold(ranking, Ranking::uptime);
        self.capacity.into_iter().fold(ranking, Ranking::capacity)
    }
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
    upkeep_interval_secs: Option<u64>,
    name_life_secs: Option<u64>,
    relay_rate: Option<u64>,
    relay_rate_per_link: Option<u64>,
}

impl Limits {
    fn apply(&self, config: Config) -> Result<Config, RangeError> {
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
            (self.name_life_secs.map(Duration::from_secs), Config::name_life),
            (self.upkeep_interval_secs.map(Duration::from_secs), Config::upkeep_interval),
            (self.ping_interval_ms.map(Duration::from_millis), Config::ping_interval),
            (self.link_timeout_ms.map(Duration::from_millis), Config::link_timeout),
        ];
        let config = self.relay_rate.into_iter().fold(config, Config::relay_rate);
        let config = self.relay_rate_per_link.into_iter().fold(config, Config::relay_rate_per_link);
        times.into_iter().try_fold(sizes.into_iter().try_fold(config, set)?, set)
    }
}

impl File {
    fn read(path: &Path, base: Config) -> Result<(Self, Config)> {
        let text = files::read_text(path)?;
        let mut file: Self = toml::from_str(&text).map_err(|error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line}: {}", error.message().trim())
        })?;
        // A relative path means the same wherever the command is run.
        for named in [&mut file.key, &mut file.peers_file].into_iter().flatten() {
            *named = path.with_file_name("").join(&named);
        }
        let config = file.limits.apply(if file.low_power { Config::low_power() } else { base })?;
        let config = file.reachable.into_iter().fold(config, Config::reachable);
        let config = file
            .capacity_kbit
            .into_iter()
            .fold(config, Config::capacity_kbit)
            .ranking(file.ranking.ranking());
        Ok((file, config))
    }
}

/// The flags and the file together, with the key read.
pub struct Settings {
    setup: Setup,
    listen: Option<Listen>,
    portals: Vec<Portal>,
    has_stun_servers: bool,
    dns_seed: Option<SocketAddr>,
    pub dns_suffix: String,
    pub peers_file: Option<PathBuf>,
    pub json: bool,
    pub shell: Shell,
    pub degree: Option<u8>,
    pub directory: Option<Contact>,
    pub has_key: bool,
}

impl NodeArgs {
    pub fn load(self) -> Result<Settings> {
        self.load_over(Config::default())
    }

    pub fn load_over(self, base: Config) -> Result<Settings> {
        let (file, config) = match &self.config {
            Some(path) => File::read(path, base)
                .with_context(|| format!("cannot use the config file {}", path.display()))?,
            None => (File::default(), base),
        };
        let config = if self.reachable { config.reachable(true) } else { config };
        let mut setup =
            Setup::default().config(config.dial_private(self.dial_private || file.dial_private));
        let servers = if self.stun.is_empty() { file.stun } else { self.stun };
        for server in &servers {
            setup = server.look_up(STUN_PORT)?.into_iter().fold(setup, Setup::stun_server);
        }
        let key = self.key.or(file.key);
        if let Some(path) = &key {
            setup = setup.identity(files::read_key(path)?);
        }
        Ok(Settings {
            setup,
            has_stun_servers: !servers.is_empty(),
            listen: self.listen.or(file.listen),
            portals: if self.portal.is_empty() { file.portal } else { self.portal },
            dns_seed: self.dns_seed.or(file.dns_seed),
            dns_suffix: self.dns_suffix.or(file.dns_suffix).unwrap_or("p2p".into()),
            peers_file: file.peers_file,
            json: self.json || file.json,
            shell: self.runtime.or(file.runtime).unwrap_or_default(),
            degree: file.degree,
            directory: file
                .directory
                .as_deref()
                .map(parse_contact)
                .transpose()
                .context("cannot use the config file's directory")?,
            has_key: key.is_some(),
        })
    }
}

impl Settings {
    pub fn setup(&self, channel: Option<&ChannelSpec>) -> Setup {
        match (self.listen, channel) {
            (None, _) => self.setup.clone(),
            (Some(Listen::Exactly(addr)), _) => self.setup.clone().listen(addr),
            (Some(Listen::OnHost(ip)), Some(channel)) => self.setup.clone().listen_for(ip, channel),
            (Some(Listen::OnHost(_)), None) => wrong_call(format_args!("--listen {NO_CHANNEL}")),
        }
    }

    /// For a node that is gone before the command's own starts.
    pub fn setup_on_any_port(&self) -> Setup {
        let ip = self.listen.map(|listen| match listen {
            Listen::Exactly(addr) => addr.ip(),
            Listen::OnHost(ip) => ip,
        });
        ip.into_iter().fold(self.setup.clone(), |setup, ip| setup.listen((ip, 0).into()))
    }

    pub fn has_portals(&self) -> bool {
        !self.portals.is_empty() || self.dns_seed.is_some()
    }

    pub fn has_stun_servers(&self) -> bool {
        self.has_stun_servers
    }

    fn with_seeds(&self, mut addrs: Vec<SocketAddr>) -> Result<Vec<SocketAddr>> {
        if let Some(server) = self.dns_seed {
            addrs.extend(relaygrid_tokio::dns_seeds(server, &self.dns_suffix)?);
        }
        Ok(addrs)
    }

    /// The portals of a command that has no channel.
    pub fn portals(&self) -> Result<Vec<SocketAddr>> {
        self.with_seeds(Portal::addresses(&self.portals)?)
    }

    pub fn with_portals(&self, spec: ChannelSpec) -> Result<ChannelSpec> {
        let addrs = self.with_seeds(Portal::look_up_all(&self.portals)?)?;
        Ok(addrs.into_iter().fold(spec, add_portal))
    }
}
