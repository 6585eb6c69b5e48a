//! A private network: one namespace for each server, and one for the switch and the clients.

use std::process::{Command, Stdio};

use crate::{Sandbox, succeed};

pub const SUBNET: &str = "10.78.0";

pub struct Hosts {
    prefix: String,
}

fn shell(script: &str) {
    succeed(Command::new("sh").args(["-ec", script]));
}

impl Hosts {
    pub fn new(sandbox: &Sandbox, servers: usize) -> Self {
        let hosts = Self { prefix: sandbox.path().file_name().unwrap().to_str().unwrap().into() };
        let switch = hosts.namespace(None);
        for namespace in (0..servers).map(Some).chain([None]).map(|host| hosts.namespace(host)) {
            sandbox.at_end(&format!("ip netns del {namespace}"));
            shell(&format!("ip netns add {namespace}; ip -n {namespace} link set lo up"));
        }
        shell(&format!(
            "ip -n {switch} link add br0 up type bridge; ip -n {switch} addr add {SUBNET}.200/24 dev br0"
        ));
        for server in 0..servers {
            let (host, last) = (hosts.namespace(Some(server)), server + 1);
            shell(&format!(
                "ip -n {switch} link add p{server} type veth peer name eth0 netns {host}
                 ip -n {switch} link set p{server} master br0 up
                 ip -n {host} addr add {SUBNET}.{last}/24 dev eth0; ip -n {host} link set eth0 up"
            ));
        }
        hosts
    }

    fn namespace(&self, server: Option<usize>) -> String {
        server.map_or(self.prefix.clone(), |server| format!("{}-{server}", self.prefix))
    }

    /// The same program and arguments, on a server's host or else on the clients'.
    pub fn on(&self, server: Option<usize>, command: &Command) -> Command {
        let mut entered = Command::new("nsenter");
        entered.arg(format!("--net=/run/netns/{}", self.namespace(server)));
        entered.arg(command.get_program()).args(command.get_args()).stdin(Stdio::null());
        entered
    }

    pub fn set_cable(&self, server: usize, is_plugged: bool) {
        let master = if is_plugged { "master br0" } else { "nomaster" };
        shell(&format!("ip -n {} link set p{server} {master}", self.prefix));
    }

    /// Drops the packets that reach a server and match an nftables expression.
    pub fn drop_packets(&self, server: usize, which: &str) {
        let rules = format!(
            "add table ip faults; add chain ip faults in {{ type filter hook input priority 0; }}; \
             add rule ip faults in {which} drop"
        );
        succeed(&mut self.on(Some(server), Command::new("nft").arg(rules)));
    }

    pub fn stop_dropping(&self, server: usize) {
        succeed(&mut self.on(Some(server), Command::new("nft").arg("delete table ip faults")));
    }

    /// Limits what a server sends. `rate` is as tc spells it.
    pub fn cap(&self, server: usize, rate: &str) {
        let host = self.namespace(Some(server));
        shell(&format!(
            "tc -n {host} qdisc add dev eth0 root tbf rate {rate} burst 64k latency 20ms"
        ));
    }
}
