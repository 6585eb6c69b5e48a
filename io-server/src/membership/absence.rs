//! The leader's side of a disk that is out of service on a server that goes on.

use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::map::{
    ClusterMap, CopyRecords, GiveUp, Health, MissedBlocks, RecordChange, Refusal, Takeover,
};
use ringfs_common::cluster::placement::ChainId;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::copies::SetAsideMissed;
use ringfs_common::wire::disks::ReportAbsent;

use super::service::MembershipService;

impl MembershipService {
    pub(crate) async fn report_absent(
        &self,
        cluster: &ClusterClient,
        server: ServerId,
        ReportAbsent { incarnation, chains, mut give_up }: ReportAbsent,
    ) -> Result<(Epoch, Vec<ChainId>), Error> {
        let (term, map) = self.consensus.confirm_leadership().await?;
        if map.servers.get(&server).is_none_or(|it| it.health != Health::Up(incarnation)) {
            return Err(Error::NotReady);
        }
        let records = || self.consensus.copy_records().ok_or(Error::Refused(Refusal::Outdated));
        let known = records()?.1.absences.get(&server).map(|absence| absence.chains.clone());
        if known.unwrap_or_default() != chains {
            let count = chains.len();
            self.consensus.record(term, RecordChange::Absent(server, incarnation, chains)).await?;
            log::info!("server {} lacks the disk for {count} chains", map.name(server));
        }

        let ((map, now), files) = (records()?, self.consensus.census().files);
        for (id, how) in &mut give_up {
            if files.get(&id.class).is_none_or(|&count| count == 0) {
                *how = GiveUp::AcceptLoss;
            }
        }
        let mut due = give_up.clone();
        due.retain(|&(id, how)| {
            let is_served = map.chain(id).is_some_and(|chain| chain.is_available());
            (is_served || how == GiveUp::AcceptLoss) && !now.has_given_up(&map, id, server, how)
        });
        let (mut takeovers, mut ready) = (Vec::new(), Vec::new());
        for (id, how) in due {
            let is_last = map.chain(id).is_some_and(|chain| chain.current == [server]);
            if is_last && now.still_current(&map, id).is_none() {
                let Some((takeover, missed)) = best_taker(&map, &now, id, server) else { continue };
                let Takeover { chain, epoch, server: taker, incarnation } = takeover;
                if taker != server {
                    let call = SetAsideMissed { chain, epoch, missed, incarnation };
                    cluster.network().call(taker, &call).await?;
                }
                takeovers.push(takeover);
            }
            ready.push((id, how));
        }
        if !ready.is_empty() {
            let change = RecordChange::GiveUp { server, chains: ready, takeovers };
            self.consensus.record(term, change).await?;
        }

        let (map, now) = records()?;
        give_up.retain(|&(id, how)| now.has_given_up(&map, id, server, how));
        Ok((map.epoch, give_up.into_iter().map(|(id, _)| id).collect()))
    }
}

/// The former member that has missed least, or else the server itself, with no blocks. `None`
/// while that one is down.
fn best_taker(
    map: &ClusterMap,
    records: &CopyRecords,
    chain: ChainId,
    absent: ServerId,
) -> Option<(Takeover, MissedBlocks)> {
    let formers = records.usable(map, chain);
    let best = formers.min_by_key(|former| (former.missed.bits_set(), !map.is_up(former.server)));
    let (server, missed) =
        best.map_or((absent, Default::default()), |it| (it.server, it.missed.clone()));
    let Health::Up(incarnation) = map.servers.get(&server)?.health else { return None };
    Some((Takeover { chain, epoch: map.chain(chain)?.epoch, server, incarnation }, missed))
}
