//! The cluster as one node sees it, for operators and for Prometheus.

use std::sync::{Arc, Weak};

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntGauge, Registry};
use serde::Serialize;
use utoipa::ToSchema;

use super::{Cluster, read};
use crate::store::postgres::{Lease, Member};

#[derive(Serialize, ToSchema)]
#[schema(as = Cluster)]
pub(crate) struct ClusterView {
    /// The id of the node that answers.
    node: String,
    nodes: Vec<Member>,
    shards: Vec<ShardView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Shard)]
struct ShardView {
    name: String,
    up: bool,
    /// Empty while the shard is down.
    partitions: Vec<Lease>,
}

impl ClusterView {
    pub(crate) fn shards_down(&self) -> usize {
        self.shards.iter().filter(|shard| !shard.up).count()
    }
}

impl Cluster {
    pub(crate) fn view(&self) -> ClusterView {
        let shards = self.shards.all.iter().zip(&self.rosters).map(|(shard, roster)| {
            let roster = read(roster).clone();
            ShardView {
                name: shard.name().into(),
                up: roster.is_some(),
                partitions: roster.unwrap_or_default().leases,
            }
        });
        let mut nodes = [self.others(), vec![self.member()]].concat();
        nodes.sort_by(|first, second| first.address.cmp(&second.address));
        ClusterView { node: self.id.clone(), nodes, shards: shards.collect() }
    }
}

struct Gauges(Weak<Cluster>, Vec<IntGauge>);

pub(super) fn register(cluster: &Arc<Cluster>, registry: &Registry) {
    let gauges = [
        ("tariffa_cluster_nodes", "Nodes that are alive."),
        ("tariffa_cluster_shards_down", "Shards that this node cannot reach."),
        ("tariffa_cluster_partitions_held", "Partitions that this node owns."),
        ("tariffa_cluster_partitions_unowned", "Partitions of reachable shards that no node owns."),
    ];
    let gauges =
        gauges.map(|(name, help)| IntGauge::new(name, help).expect("the metric's name is valid"));
    registry
        .register(Box::new(Gauges(Arc::downgrade(cluster), gauges.into())))
        .expect("each metric is registered once");
}

impl Collector for Gauges {
    fn desc(&self) -> Vec<&Desc> {
        self.1.iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let Some(view) = self.0.upgrade().map(|cluster| cluster.view()) else { return Vec::new() };
        let owned_by = |owner| {
            view.shards
                .iter()
                .flat_map(|shard| &shard.partitions)
                .filter(|lease| lease.owner.as_ref() == owner)
                .count()
        };
        let counts =
            [view.nodes.len(), view.shards_down(), owned_by(Some(&view.node)), owned_by(None)];
        self.1
            .iter()
            .zip(counts)
            .for_each(|(gauge, count)| gauge.set(count.try_into().unwrap_or(i64::MAX)));
        self.1.iter().flat_map(Collector::collect).collect()
    }
}
