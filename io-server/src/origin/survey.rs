//! What the servers in reach say of their origins, and what follows from that for this one.

use std::collections::BTreeMap;

use ringfs_common::cluster::ids::{DiskId, ServerId};
use ringfs_common::wire::origin::{Origin, OriginReport, Stranger};

use crate::data_folder::Bootstrap;

pub struct Survey {
    pub me: ServerId,
    pub disk: DiskId,
    /// This server has no vote, log entry, map or block.
    pub is_empty: bool,
    /// Of each server that answered, this one among them.
    pub reports: BTreeMap<ServerId, OriginReport>,
    /// Those that gave no answer.
    pub silent: Vec<ServerId>,
    /// Some server speaks only protocol 1.
    pub has_old_server: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Stay,
    Join(Bootstrap),
    /// Go on without an id, beside servers that have none.
    JoinUnnamed,
    /// Every folder is empty, and nothing says that it should not be.
    MayBootstrap,
}

impl Survey {
    pub fn own(&self) -> &OriginReport {
        &self.reports[&self.me]
    }

    /// An empty folder that has seen two bootstraps must not fall to one because the other restarts.
    pub fn remember(&mut self, mut former: Self) {
        if self.own().origin == Origin::Blank && former.groups().len() > 1 {
            let silent = self.silent.iter();
            self.reports.extend(silent.filter_map(|server| former.reports.remove_entry(server)));
        }
    }

    /// The servers of each bootstrap, oldest first. One without an id counts for the bootstrap that
    /// shares a disk with it.
    pub fn groups(&self) -> BTreeMap<Origin, Vec<ServerId>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (&server, report) in &self.reports {
            let origin = match report.origin {
                Origin::Blank => continue,
                Origin::Unnamed if !report.has_run => continue,
                Origin::Unnamed => self.kin_of(report).unwrap_or(Origin::Unnamed),
                named => named,
            };
            groups.entry(origin).or_default().push(server);
        }
        groups
    }

    fn named(&self) -> impl Iterator<Item = &OriginReport> {
        self.reports.values().filter(|report| report.origin.id().is_some())
    }

    fn kin_of(&self, report: &OriginReport) -> Option<Origin> {
        self.named().find(|named| !named.disks.is_disjoint(&report.disks)).map(|kin| kin.origin)
    }

    /// A process that knows of a bootstrap, though every folder in reach is empty.
    pub fn witness(&self) -> Option<&Stranger> {
        self.reports.values().find_map(|report| report.stranger.as_ref())
    }

    pub fn next_step(&self) -> Step {
        let own = self.own();
        if own.origin.id().is_some() {
            return self.correct_id();
        }
        if !self.is_empty {
            return self.kin_of(own).map_or(Step::Stay, |origin| self.join(origin));
        }
        let groups = self.groups();
        let is_doubtful = self.named().any(|report| report.sees_two);
        let has_unnamed = self.reports.values().any(|report| report.origin == Origin::Unnamed);
        match groups.keys().next() {
            _ if groups.len() > 1 || is_doubtful => Step::Stay,
            Some(&origin) => self.join(origin),
            None if self.has_old_server || has_unnamed => Step::JoinUnnamed,
            None if self.silent.is_empty() && self.witness().is_none() => Step::MayBootstrap,
            None => Step::Stay,
        }
    }

    /// Only its own bootstrap can name a disk, so an id that says otherwise is damaged.
    fn correct_id(&self) -> Step {
        let others = self.reports.iter().filter(|(server, _)| **server != self.me);
        let owners =
            others.filter(|(_, r)| r.origin.id().is_some() && r.disks.contains(&self.disk));
        let owners: Vec<_> = owners.map(|(_, report)| report.origin).collect();
        match owners.first() {
            Some(&origin) if !owners.contains(&self.own().origin) => self.join(origin),
            _ => Step::Stay,
        }
    }

    fn join(&self, origin: Origin) -> Step {
        let was_over = self.named().any(|report| report.origin == origin && report.has_run);
        origin.id().map_or(Step::JoinUnnamed, |id| Step::Join(Bootstrap { id, was_over }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLANK: u64 = 0;
    const UNNAMED: u64 = 1;

    /// Each server's origin, and the disks that it names beside its own. The first is this one.
    fn survey(servers: &[(u64, &[u64])]) -> Survey {
        let report = |(server, &(origin, disks)): (u16, &(u64, &[u64]))| {
            let report = OriginReport {
                origin: origin.into(),
                disks: disks.iter().copied().chain([server.into()]).map(DiskId).collect(),
                has_run: origin != BLANK,
                has_leader: false,
                sees_two: false,
                stranger: None,
                inodes: 0,
                stored_bytes: 0,
            };
            (ServerId(server), report)
        };
        Survey {
            me: ServerId(0),
            disk: DiskId(0),
            is_empty: servers[0].0 == BLANK,
            reports: (0..).zip(servers).map(report).collect(),
            silent: Vec::new(),
            has_old_server: false,
        }
    }

    fn join(id: u64) -> Step {
        Step::Join(Bootstrap { id: Origin::from(id).id().unwrap(), was_over: true })
    }

    #[test]
    fn a_folder_joins_only_on_evidence() {
        for (servers, step) in [
            (&[(BLANK, &[][..]), (BLANK, &[])][..], Step::MayBootstrap),
            (&[(BLANK, &[]), (BLANK, &[]), (7, &[])], join(7)),
            (&[(BLANK, &[]), (7, &[]), (7, &[]), (8, &[])], Step::Stay),
            (&[(BLANK, &[]), (7, &[]), (UNNAMED, &[])], Step::Stay),
            (&[(BLANK, &[]), (7, &[2]), (UNNAMED, &[])], join(7)),
            (&[(BLANK, &[]), (UNNAMED, &[])], Step::JoinUnnamed),
            (&[(UNNAMED, &[50]), (7, &[60])], Step::Stay),
            (&[(UNNAMED, &[50]), (7, &[60]), (8, &[50])], join(8)),
            (&[(7, &[]), (8, &[])], Step::Stay),
            (&[(7, &[]), (8, &[0])], join(8)),
            (&[(7, &[]), (8, &[0]), (7, &[0])], Step::Stay),
        ] {
            assert_eq!(survey(servers).next_step(), step, "{servers:?}");
        }
    }

    #[test]
    fn an_empty_folder_heeds_what_the_others_have_seen() {
        let mut doubt = survey(&[(BLANK, &[]), (7, &[])]);
        doubt.reports.get_mut(&ServerId(1)).unwrap().sees_two = true;
        assert_eq!(doubt.next_step(), Step::Stay);

        let mut restart = Survey { silent: vec![ServerId(2)], ..survey(&[(BLANK, &[]), (7, &[])]) };
        restart.remember(survey(&[(BLANK, &[]), (7, &[]), (8, &[])]));
        assert_eq!(restart.next_step(), Step::Stay);

        let blank = || survey(&[(BLANK, &[]), (BLANK, &[])]);
        assert_eq!(Survey { silent: vec![ServerId(2)], ..blank() }.next_step(), Step::Stay);
        assert_eq!(Survey { has_old_server: true, ..blank() }.next_step(), Step::JoinUnnamed);
        let mut called = blank();
        let mount = Stranger { origin: 7.into(), host: "host".into(), is_server: false };
        called.reports.get_mut(&ServerId(1)).unwrap().stranger = Some(mount);
        assert_eq!(called.next_step(), Step::Stay);
    }
}
