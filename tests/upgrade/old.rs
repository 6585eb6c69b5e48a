//! The first release, as a real program beside this build.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use ringfs_harness::*;

const BUILD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/upgrade/build-release.sh");
const NO_HISTORY: i32 = 3;

pub struct Old(PathBuf);

impl Old {
    pub const VERSION: &str = "0.1.0";

    /// `None` in a checkout with no history. The script then says so, past the test's capture.
    pub fn find() -> Option<Self> {
        let output = Command::new(BUILD).stderr(Stdio::inherit()).output().unwrap();
        if output.status.code() == Some(NO_HISTORY) {
            return None;
        }
        assert!(output.status.success(), "the first release does not build");
        Some(Self(String::from_utf8(output.stdout).unwrap().trim_end().into()))
    }

    pub fn runs(&self, like: &Command) -> Command {
        run_by(&self.0, like)
    }

    pub fn start_cluster(&self, setup: Setup) -> Cluster {
        let cluster = Cluster::init_by(&self.0, setup);
        (0..setup.servers + setup.witnesses).for_each(|server| self.start(&cluster, server));
        cluster.wait_healthy();
        cluster
    }

    pub fn start(&self, cluster: &Cluster, server: usize) {
        cluster.start_server_by(server, &mut self.runs(&cluster.server_command(server)));
    }

    pub fn mount(&self, cluster: &Cluster) -> Mount {
        Mount::new(&cluster.sandbox, self.runs(&ringfs(["mount"])).arg(cluster.config("client")))
    }
}
