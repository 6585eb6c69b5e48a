//! A machine that mounts the cluster.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::config::ClientConfig;
use ringfs_common::config::credentials::DEFAULT_VALIDITY;
use ringfs_common::wire::rpc::Role;
use ringfs_fs_client::options::Options;
use ringfs_fs_client::startup::MountPlan;
use ringfs_virtual_os::{Machine, Process};

use crate::cluster::{Cluster, address_of, new_machine, runtime};
use crate::kernel::{Kernel, Program};
use crate::runner::{Violation, violated};

/// Above every server's.
const FIRST_HOST: usize = 100;
const CONFIG_FILE: &str = "/client.toml";
const MOUNT_POINT: &str = "/mnt";

pub struct Client {
    pub machine: Machine,
    config: ClientConfig,
    options: Options,
    mounted: Mutex<Option<(Process, Arc<Kernel>)>>,
}

impl Client {
    /// `options` are as for `-o`.
    pub fn start(cluster: &Cluster, index: usize, options: &str) -> Self {
        let credentials = cluster.admin.authority.issue(Role::Client, DEFAULT_VALIDITY).unwrap();
        let mut client = Self {
            machine: new_machine(&format!("c{index}"), address_of(FIRST_HOST + index)),
            config: ClientConfig::new(credentials, cluster.admin.client.servers.clone()),
            options: Options::default(),
            mounted: Mutex::default(),
        };
        client.options.apply(&format!("wait=300,{options}")).unwrap();
        client.mount();
        client
    }

    /// Calls wait until the mount is usable.
    pub fn mount(&self) {
        let (kernel, config, options) =
            (Kernel::new(self.machine), self.config.clone(), self.options.clone());
        let process = self.machine.start(move || {
            let path = Path::new(CONFIG_FILE);
            if !path.exists() {
                std::fs::create_dir_all(MOUNT_POINT).unwrap();
                config.save(path).unwrap();
            }
            let plan = MountPlan::new(path, Path::new(MOUNT_POINT), options).unwrap();
            let ended = runtime().block_on(async {
                anyhow::Ok(plan.start(|_| {}).await?.serve(std::future::pending()).await?)
            });
            violated(Violation::ProcessEnded, format_args!("a mount: {ended:?}"));
        });
        *self.mounted.lock() = Some((process, kernel));
    }

    pub fn process(&self) -> Process {
        self.mounted.lock().as_ref().unwrap().0
    }

    pub fn kill(&self) {
        let (process, kernel) = self.mounted.lock().clone().unwrap();
        process.kill();
        kernel.abort();
    }

    /// A new one, on the present mount. It waits for that, if the last has died.
    pub fn program(&self) -> Program {
        while !self.process().is_alive() {
            std::thread::sleep(Duration::from_millis(200));
        }
        self.mounted.lock().clone().unwrap().1.program()
    }
}
