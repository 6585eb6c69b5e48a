//! Who answers, and who votes, when there is no leader to say.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;

use super::client::ClusterClient;
use crate::cluster::ids::ServerId;
use crate::wire::Error;
use crate::wire::health::{GetVoters, VoterView};

#[derive(Clone, Debug, Default)]
pub(crate) struct RollCall {
    /// Of the servers that answered. One of protocol 1 has no view to give.
    pub views: BTreeMap<ServerId, Option<VoterView>>,
}

impl RollCall {
    pub async fn take(cluster: &ClusterClient, limit: Duration) -> Self {
        let ask = |server| async move {
            match timeout(limit, cluster.network().call(server, &GetVoters)).await.ok()? {
                Err(Error::UnknownProtocol(1)) => Some((server, None)),
                view => Some((server, Some(view.ok()?))),
            }
        };
        let answers = join_all(cluster.network().servers().into_iter().map(ask)).await;
        Self { views: answers.into_iter().flatten().collect() }
    }

    pub fn answers(&self, server: ServerId) -> bool {
        self.views.contains_key(&server)
    }

    fn known_views(&self) -> impl Iterator<Item = (ServerId, &VoterView)> {
        self.views.iter().filter_map(|(&server, view)| Some((server, view.as_ref()?)))
    }

    /// By the newest namespace among those that answered. Empty if none holds one.
    pub fn voters(&self) -> &[ServerId] {
        let newest = self.known_views().max_by_key(|(_, view)| view.last_entry);
        newest.map_or(&[], |(_, view)| &view.voters)
    }

    /// A voter that has come back with a blank disk answers, and cannot vote.
    pub fn can_vote(&self, server: ServerId) -> bool {
        let votes = |view: &Option<VoterView>| view.as_ref().is_none_or(|view| view.votes);
        self.voters().contains(&server) && self.views.get(&server).is_some_and(votes)
    }

    /// How many more voters a majority needs. It is 1 if they are not known.
    pub fn votes_lacking(&self) -> usize {
        let votes = self.voters().iter().filter(|&&voter| self.can_vote(voter)).count();
        (self.voters().len() / 2 + 1).saturating_sub(votes)
    }

    /// The one whose namespace a recovery should start from. A full voter keeps its own.
    pub fn newest_voter(&self) -> Option<ServerId> {
        let voters = self.known_views().filter(|(server, view)| {
            self.voters().contains(server) && view.voters.contains(server)
        });
        voters.max_by_key(|(_, view)| view.last_entry).map(|(server, _)| server)
    }

    /// Whether a leader answers some server, though not this process.
    pub fn has_leader(&self) -> bool {
        self.known_views().any(|(_, view)| view.has_leader)
    }
}
