//! Clients, network, cluster and clock, moved one random step at a time.

use respool_abi::{ConnId, Event};

use crate::checker::{self, Action, TAGS};
use crate::cluster::{Cluster, NODES, Words, slot_of};
use crate::host::Driver;

const CLIENTS: usize = 4;
const MOST_STEPS: usize = 200_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Faults {
    MovesOnly,
    /// Links also break, and nodes freeze or are loading for longer than the timeout.
    All,
}

pub struct Summary {
    pub received: Vec<Vec<u8>>,
    pub executed: Vec<Words>,
    pub swaps: usize,
    pub redirects: usize,
    pub errors: usize,
}

struct Client {
    conn: ConnId,
    script: Vec<Action>,
    unsent: Vec<u8>,
    received: Vec<u8>,
    replies_due: usize,
}

pub struct World {
    random: fastrand::Rng,
    faults: Faults,
    driver: Driver,
    cluster: Cluster,
    /// The last only subscribes.
    clients: Vec<Client>,
    frozen: [bool; NODES],
}

impl World {
    pub fn new(seed: u64, faults: Faults, swap_percent: u8) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let timeout = if faults == Faults::All { "20ms" } else { "60s" };
        let config = format!(
            "[pools.main]\nnodes = ['10.0.0.0:1', '10.0.0.1:1']\ntimeout = '{timeout}'\n\
             [limits]\nclient_requests = {}\nprivate_links = 2",
            [2, 8, 128][random.usize(..3)],
        );
        let mut driver = Driver::new(&config, seed, swap_percent);
        let mut client = |index| {
            let script =
                if index < CLIENTS { checker::script(index, &mut random) } else { Vec::new() };
            let first = if index < CLIENTS {
                format!("CLIENT SETNAME client{index}")
            } else {
                "SUBSCRIBE news".into()
            };
            let actions =
                script.iter().enumerate().flat_map(|(number, action)| action.commands(number));
            let commands: Vec<_> = [first].into_iter().chain(actions).collect();
            let unsent = commands
                .iter()
                .flat_map(|it| checker::encode(it, random.u8(..8) == 0).into_bytes())
                .collect();
            let conn = driver.host.accept("127.0.0.1:9");
            driver.event(Event::Accepted { conn, open: 1 });
            Client { conn, script, unsent, received: Vec::new(), replies_due: commands.len() }
        };
        let clients = (0..=CLIENTS).map(&mut client).collect();
        Self {
            random,
            faults,
            driver,
            cluster: Cluster::default(),
            clients,
            frozen: [false; NODES],
        }
    }

    pub fn run(mut self) -> Summary {
        let is_done =
            |client: &Client| checker::replies(&client.received).len() >= client.replies_due;
        let mut steps = 0;
        while steps % 100 != 0 || !self.clients.iter().all(is_done) {
            self.step();
            steps += 1;
            if steps == MOST_STEPS {
                let stuck = self.clients.iter().find(|client| !is_done(client)).unwrap();
                let actions =
                    stuck.script.iter().enumerate().flat_map(|(number, it)| it.commands(number));
                let due: Vec<_> = actions
                    .skip(checker::replies(&stuck.received).len().saturating_sub(1))
                    .take(5)
                    .collect();
                panic!("a client is stuck at {due:?}");
            }
        }
        // Let late writes land, then see that nothing is left behind.
        (self.faults, self.frozen, self.cluster.loading) =
            (Faults::MovesOnly, [false; NODES], [false; NODES]);
        for client in &self.clients {
            self.driver.break_conn(client.conn);
        }
        for _ in 0..MOST_STEPS {
            self.step();
            let quiet = self
                .cluster
                .links
                .values()
                .all(|link| link.input.is_empty() && link.output.is_empty());
            if quiet && self.driver.host.buffers.is_empty() {
                break;
            }
        }
        assert!(self.driver.host.buffers.is_empty(), "buffers have leaked");

        let check = |(index, client): (usize, &Client)| {
            checker::check(
                &format!("client{index}"),
                &client.script,
                &client.received,
                &self.cluster,
            )
        };
        let errors = self.clients[..CLIENTS].iter().enumerate().map(check).sum();
        let received = self.clients.into_iter().map(|client| client.received).collect();
        Summary {
            received,
            executed: self.cluster.executed,
            swaps: self.driver.swaps,
            redirects: self.cluster.redirects,
            errors,
        }
    }

    fn step(&mut self) {
        match self.random.u16(..1000) {
            0..150 => self.client_sends(),
            150..700 => self.link_works(),
            700..950 => self.end_turn(),
            950..990 => self.move_slots(),
            990..995 => self.rescue_blocked(),
            _ if self.faults == Faults::All => self.fail_or_heal(),
            _ => {}
        }
    }

    /// Mostly a few bytes or everything, and now and then something in between.
    fn cut(random: &mut fastrand::Rng, bytes: &mut Vec<u8>) -> Vec<u8> {
        let most = [4, 40, 400][random.usize(..3)];
        bytes.drain(..random.usize(1..=most).min(bytes.len())).collect()
    }

    fn client_sends(&mut self) {
        let client = &mut self.clients[self.random.usize(..=CLIENTS)];
        if !client.unsent.is_empty()
            && self.driver.host.conns.get(&client.conn).is_some_and(|it| !it.paused)
        {
            self.driver.deliver(client.conn, &Self::cut(&mut self.random, &mut client.unsent));
        }
    }

    fn any_link(&mut self) -> Option<ConnId> {
        self.random.choice(self.cluster.links.keys().copied())
    }

    fn link_works(&mut self) {
        let Some(id) = self.any_link().filter(|id| !self.frozen[self.cluster.links[id].node])
        else {
            return;
        };
        self.cluster.serve(id, self.random.usize(1..12));
        let link = self.cluster.links.get_mut(&id).unwrap();
        if !link.output.is_empty() {
            self.driver.deliver(id, &Self::cut(&mut self.random, &mut link.output));
        }
    }

    fn end_turn(&mut self) {
        self.driver.host.now_us += self.random.u64(..400);
        self.driver.end_turn();
        let host = &mut self.driver.host;
        for client in &mut self.clients {
            client.received.extend(host.take_output(client.conn));
        }
        self.cluster.links.retain(|id, _| host.conns.contains_key(id));
        let dialed: Vec<_> = host
            .conns
            .iter()
            .filter(|(_, conn)| !conn.accepted)
            .map(|(&id, conn)| (id, conn.peer.clone()))
            .collect();
        for (id, address) in dialed {
            let link = self.cluster.links.entry(id).or_default();
            link.node = address[7..8].parse().unwrap();
            link.input.extend(host.take_output(id));
        }
    }

    fn move_slots(&mut self) {
        let (slot, to) =
            (slot_of(TAGS[self.random.usize(..TAGS.len())]), self.random.usize(..NODES));
        if self.cluster.moving.contains_key(&slot) {
            self.cluster.advance_move(slot);
        } else if to != self.cluster.owner(slot) && self.random.u8(..4) == 0 {
            self.cluster.moving.insert(slot, to);
        }
    }

    /// A client whose push has failed would block for ever.
    fn rescue_blocked(&mut self) {
        if self.faults == Faults::All || self.driver.host.now_us > 2_000_000 {
            self.cluster.feed_blocked("rescue");
        }
    }

    fn fail_or_heal(&mut self) {
        let node = self.random.usize(..NODES);
        match (self.random.u8(..6), self.any_link()) {
            (0, _) => self.frozen[node] = true,
            (1, _) => self.cluster.loading[node] = true,
            (2 | 3, Some(link)) => {
                self.cluster.links.remove(&link);
                self.driver.break_conn(link);
            }
            _ => (self.frozen, self.cluster.loading) = Default::default(),
        }
    }
}
