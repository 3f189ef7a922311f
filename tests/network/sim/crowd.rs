//! Many sites on one radio channel, which hear only the node on the hill.

use std::ops::RangeInclusive;
use std::time::Duration;

use farbus::config::RadioMode;
use farbus::sim::air::Overlap;

use super::{ACK, DATA, Layout, Master, NEAR, Network, SPARE, STANDBY, Score, Work, centre_of_pair, secs, write};

/// A second wire at the centre, with station 0.
pub const LOGGER: &str = "logger";
/// The same at the standby.
pub const SPARE_LOGGER: &str = "spare-logger";
/// Its id is above those of the sites, where the centre's is below.
pub const RELAY: u16 = 100;

/// Node 1 has the master. The sites are nodes 2 and up, each with the station of its own number.
#[derive(Clone, Debug)]
pub struct Crowd {
    pub sites: u8,
    /// How many of them, from the first, are switched on.
    pub running: u8,
    pub hill: Hill,
    pub centres: Centres,
    pub mode: RadioMode,
    pub links: Links,
    /// Of the radios' serial lines. The buses run at 9600 baud.
    pub baud: u32,
    /// More lines for each radio link.
    pub link: &'static str,
    /// More lines for the master's port.
    pub port: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hill {
    Centre,
    /// It reaches the centre over UDP.
    Relay,
    /// The centre is on the channel too, and as hidden as the sites.
    Repeater,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Links {
    Keyed,
    Insecure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Centres {
    One,
    /// The standby reaches the primary over UDP, and the sites in the same way as the primary does.
    Two,
}

impl Crowd {
    pub fn of(sites: u8) -> Self {
        Self {
            sites,
            running: sites,
            hill: Hill::Centre,
            centres: Centres::One,
            mode: RadioMode::Transparent,
            links: Links::Keyed,
            baud: 115_200,
            link: "",
            port: "",
        }
    }

    /// Those of the sites that are running.
    pub fn stations(&self) -> RangeInclusive<u8> {
        2..=self.running + 1
    }

    /// The site's bus, which has its PCD.
    pub fn bus(site: u8) -> String {
        format!("bus-{site}")
    }

    /// A second wire at the site, from which SLAVE+ writes go to station 0.
    pub fn reporter(site: u8) -> String {
        format!("reporter-{site}")
    }

    /// All nodes are switched on at the same moment.
    pub fn switch_on(&self) -> Network {
        self.switch_on_in(Network::of([]))
    }

    pub fn switch_on_in(&self, mut net: Network) -> Network {
        (net.air.settings.baud, net.air.settings.overlap) = (self.baud, Overlap::Collides);
        net.api_air.settings.baud = self.baud;
        self.layouts().iter().for_each(|layout| net.add(layout));
        self.centre_ids().iter().for_each(|&id| net.add_pcds(if id == STANDBY { SPARE_LOGGER } else { LOGGER }, [0]));
        self.stations().for_each(|site| net.add_pcds(&Self::bus(site), [site]));
        net.hide_all_but(self.hill_id());
        net
    }

    /// Of the nodes that are running.
    pub fn layouts(&self) -> Vec<Layout> {
        let hill = match self.hill {
            Hill::Centre => None,
            Hill::Relay => Some(self.with_centres(self.on_air(RELAY).udp(), "", Layout::caller)),
            Hill::Repeater => Some(self.with_centres(self.on_air(RELAY), "", Layout::radio_peer)),
        };
        let hill = hill.map(|hill| self.with_sites(hill, Layout::radio_peer));
        let all = self
            .centre_ids()
            .iter()
            .map(|&id| self.centre(id))
            .chain(hill)
            .chain(self.stations().map(|site| self.site(site)));
        all.map(|layout| if self.links == Links::Keyed { layout } else { layout.insecure() }).collect()
    }

    /// The running sites have been found, and have introduced themselves.
    pub fn start(&self) -> Network {
        let mut net = self.switch_on();
        net.wait_coarsely(secs(600), |net| self.is_up(net));
        net.run(secs(5) + secs(self.sites.into()));
        net.forget();
        net
    }

    /// Whether each centre and each running site see each other.
    pub fn is_up(&self, net: &Network) -> bool {
        let sees = |centre| self.stations().all(|site| net.sees(centre, site.into()) && net.sees(site.into(), centre));
        self.centre_ids().iter().copied().all(sees)
    }

    pub fn hill_id(&self) -> u16 {
        if self.hill == Hill::Centre { 1 } else { RELAY }
    }

    /// Each of `sites` stores this many writes while the channel is jammed.
    pub fn build_backlogs(net: &mut Network, sites: RangeInclusive<u8>, writes: u32) {
        let losses = (net.air.settings.loss, net.api_air.settings.loss);
        (net.air.settings.loss, net.api_air.settings.loss) = (1.0, 1.0);
        for (number, site) in (0..writes).flat_map(|number| sites.clone().map(move |site| (number, site))) {
            net.send(&Self::reporter(site), &write(0, 1000 * u32::from(site) + number));
            net.expect(&Self::reporter(site), &ACK);
        }
        (net.air.settings.loss, net.api_air.settings.loss) = losses;
    }

    /// A master that never pauses reads two registers of each station in turn, until `done` or for `limit`.
    pub fn poll(
        net: &mut Network,
        stations: impl IntoIterator<Item = u8>,
        limit: Duration,
        done: impl FnMut(&Network) -> bool,
    ) -> Score {
        net.add_master(NEAR, Master::new(stations, Work::Reads(2), u64::MAX).patient());
        net.run_until(limit, done);
        net.stop_master(NEAR)
    }

    fn on_air(&self, id: u16) -> Layout {
        centre_of_pair(id).radio().with(format!(
            "baud = {}\napi = {}\n{}",
            self.baud,
            self.mode == RadioMode::Api,
            self.link
        ))
    }

    fn with_sites(&self, layout: Layout, add: impl Fn(Layout, u16) -> Layout) -> Layout {
        (2..=u16::from(self.sites) + 1).fold(layout, add)
    }

    fn centre_ids(&self) -> &'static [u16] {
        if self.centres == Centres::One { &[1] } else { &[1, STANDBY] }
    }

    /// `lines` are for the primary's table.
    fn with_centres(&self, layout: Layout, lines: &str, add: impl Fn(Layout, u16) -> Layout) -> Layout {
        let layout = add(layout, 1).with(lines);
        if self.centres == Centres::One { layout } else { add(layout, STANDBY).standing_by() }
    }

    fn centre(&self, id: u16) -> Layout {
        let centre = match self.hill {
            Hill::Centre => self.on_air(id),
            Hill::Relay => centre_of_pair(id).udp().peer(RELAY),
            Hill::Repeater => self.on_air(id).radio_peer(RELAY),
        };
        let centre = match (self.centres, self.hill) {
            (Centres::One, _) => centre,
            (Centres::Two, Hill::Relay) => centre.partner_of(id),
            (Centres::Two, _) => centre.udp().partner_of(id),
        };
        let (master, logger) = if id == STANDBY { (SPARE, SPARE_LOGGER) } else { (NEAR, LOGGER) };
        let add = |centre: Layout, site| {
            let centre = if self.hill == Hill::Centre { centre.radio_peer(site) } else { centre.peer_via(site, RELAY) };
            centre.with(format!("stations = [{site}]"))
        };
        let centre = self.with_sites(centre, add).port(master, DATA).with("stations = []").with(self.port);
        centre.port(logger, DATA).with("stations = [0]")
    }

    fn site(&self, site: u8) -> Layout {
        let layout = self.on_air(site.into());
        let layout = match self.hill {
            Hill::Centre => self.with_centres(layout, "stations = [0]", Layout::radio_peer),
            _ => self.with_centres(layout.radio_peer(RELAY), "stations = [0]", |layout, id| layout.peer_via(id, RELAY)),
        };
        let layout = layout.port(&Self::bus(site), DATA).with(format!("stations = [{site}]"));
        layout.port(&Self::reporter(site), DATA).with("stations = []\nmode = 'slave-plus'")
    }
}
