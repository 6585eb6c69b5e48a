//! Says which folders are of which bootstrap, and what to do about it.

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::util::units::format_size;
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::origin::Origin;

use super::survey::Survey;

const PUT_BACK: &str = "the later first start is usually an accident, as when disks were not \
    mounted: stop each server of the one that you do not want, and start it on its real data \
    folder; only where that is gone for good, start it on a new empty folder once the others are \
    back. Delete no folder before you have checked your files";

pub fn describe(survey: &Survey, name: impl Fn(ServerId) -> String) -> Vec<Notice> {
    let names = |servers: &[ServerId]| {
        servers.iter().map(|&server| name(server)).collect::<Vec<_>>().join(", ")
    };
    let (groups, own) = (survey.groups(), survey.own());
    if groups.len() > 1 {
        let group = |(origin, servers): (&Origin, &Vec<ServerId>)| {
            let reports = || servers.iter().map(|server| &survey.reports[server]);
            let inodes = match reports().map(|report| report.inodes).max() {
                None | Some(0) => "no namespace".into(),
                Some(inodes) => format!("{} files and directories", inodes - 1),
            };
            let stored = format_size(reports().map(|report| report.stored_bytes).sum());
            format!("{origin} has {}, with {inodes} and {stored} of blocks", names(servers))
        };
        let mut parts: Vec<_> = groups.iter().map(group).collect();
        let blank = survey.reports.iter().filter(|(_, report)| report.origin == Origin::Blank);
        let blank: Vec<_> = blank.map(|(&server, _)| server).collect();
        if !blank.is_empty() {
            parts.push(format!("the empty folders of {} wait until one is left, or until they are restarted with only one running", names(&blank)));
        }
        let what = format!(
            "the data folders are of different first starts of this cluster, which never mix: {}",
            parts.join("; ")
        );
        let mut notices = vec![Notice::problem("two_bootstraps", what, PUT_BACK)];
        // In place of the advice for a server that is down.
        for (origin, servers) in groups.iter().filter(|(o, _)| own.has_leader && **o != own.origin)
        {
            notices.extend(servers.iter().map(|&server| {
                let what = format!("server {} runs, but on a folder of {origin}", name(server));
                Notice::problem("not_admitted", what, "decide which first start is the real one")
            }));
        }
        return notices;
    }
    let Some(witness) = survey.witness().filter(|_| groups.is_empty() && survey.is_empty) else {
        return Vec::new();
    };
    // To the others, the server that makes the first start is such a caller for a moment.
    if witness.is_server && survey.me != ServerId(0) {
        return Vec::new();
    }
    let who = if witness.is_server { "a server" } else { "a mount or a command" };
    let what = format!(
        "the data folders are empty, but {who} on {} knows this cluster from {}, so no new one is made",
        witness.host, witness.origin
    );
    let next = "stop the servers, check that their disks are mounted, and start them on their real \
        data folders; to begin again with nothing, stop that process instead";
    vec![Notice::problem("bootstrap_refused", what, next)]
}
