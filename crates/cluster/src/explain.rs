//! Shows where each step of a plan runs.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion_distributed::{BroadcastExec, DistributedExec, DistributedLeafExec, NetworkBoundaryExt};

use crate::codec::Codec;

pub fn stages(plan: &Arc<dyn ExecutionPlan>, codec: &Codec) -> String {
    let mut text = String::from("On the coordinator\n");
    let top = if plan.is::<DistributedExec>() { plan.children()[0] } else { plan };
    step(top, codec, 1, &mut text);
    text
}

fn step(node: &Arc<dyn ExecutionPlan>, codec: &Codec, depth: usize, text: &mut String) {
    let line = if let Some(exchange) = node.as_network_boundary() {
        let how = node.name().trim_start_matches("Network").trim_end_matches("Exec");
        match exchange.input_stage().task_count() {
            1 => format!("On the coordinator, then {how}"),
            nodes => format!("Distributed on {nodes} nodes, then {how}"),
        }
    } else {
        let node = node.downcast_ref::<DistributedLeafExec>().map_or(node, DistributedLeafExec::original);
        let note =
            if node.is::<BroadcastExec>() || codec.check(node).is_ok() { "" } else { " (cannot be sent)" };
        format!("{}{note}", displayable(&**node).one_line().to_string().trim_end())
    };
    let _ = writeln!(text, "{:indent$}{line}", "", indent = 2 * depth);
    node.children().into_iter().for_each(|input| step(input, codec, depth + 1, text));
}
