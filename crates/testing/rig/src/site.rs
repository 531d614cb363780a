//! A running pcscd and daemon with a reader `gate` to change, and a busy neighbour in each.

use serde_json::Value;

use crate::machine::*;
use crate::*;

pub const MODES: [Mode; 2] = [Mode::InPcscd, Mode::InDaemon];

pub struct Site {
    pub gate: Client,
    pub neighbours: Vec<(Coupler, Handle)>,
    services: Services,
}

pub fn status_of(name: &str) -> Value {
    bridge(&format!("status --json {name}")).json()["readers"][0].take()
}

impl Site {
    pub fn start(tables: &str) -> Self {
        let couplers = [
            Setup::in_pcscd(Link::tcp()).coupler("in-pcscd"),
            Setup::in_daemon(Link::tcp()).coupler("in-daemon"),
        ];
        let services =
            Services::start(&(String::from_iter(couplers.iter().map(Coupler::table)) + tables));
        let connect = |coupler: Coupler| {
            coupler.order("insert");
            let client = Client::new(&coupler.name, 0);
            client.await_card();
            (coupler, client.connect())
        };
        Self {
            gate: Client::new("gate", 0),
            neighbours: couplers.into_iter().map(connect).collect(),
            services,
        }
    }

    pub fn with_gate(mode: Mode, link: Link) -> (Coupler, Self) {
        let gate = Setup { mode, link }.coupler("gate");
        let site = Self::start(&gate.table());
        (gate, site)
    }

    /// Rewrites all but the neighbours.
    pub fn configure(&self, tables: &str) {
        let neighbours = self.neighbours.iter().map(|(coupler, _)| coupler.table());
        write(CONFIG, String::from_iter(neighbours) + tables);
    }

    pub fn owner(&self, mode: Mode) -> &Background {
        match mode {
            Mode::InPcscd => &self.services.pcscd,
            Mode::InDaemon => self.services.daemon.as_ref().unwrap(),
        }
    }

    #[track_caller]
    pub fn card_on(&self, coupler: &Coupler) -> Handle {
        assert_reads_a_card(coupler, "gate");
        self.gate.connect()
    }

    /// Their first handles still work, on their first links.
    #[track_caller]
    pub fn assert_undisturbed(&self) {
        for (coupler, card) in &self.neighbours {
            card.assert_echoes(1);
            assert_eq!(
                (coupler.stats().connections, coupler.stats().starts),
                (1, 1)
            );
        }
    }
}
