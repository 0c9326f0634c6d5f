//! Fits an [`Operator`] into DataFusion's logical and physical plans.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{FieldRef, Schema};
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, SortExpr, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_expr::{
    EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExpr, PhysicalSortExpr, expressions,
};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildrenPropertiesMode, DisplayAs, DisplayFormatType, Distribution, ExecutionPlan,
    ExecutionPlanProperties, InputDistributionRequirements, Partitioning, PlanProperties,
    ReplaceChildrenOptions,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt};
use hothouse_core::Error;

use super::{Operator, OperatorContext};

/// The plan that runs `operator` over one input, or over two for a join.
pub fn apply(operator: Arc<dyn Operator>, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Extension(Extension { node: Arc::new(Node::new(operator, inputs)?) }))
}

pub fn apply_physical(
    operator: impl Operator,
    input: Arc<dyn ExecutionPlan>,
) -> Result<Arc<dyn ExecutionPlan>> {
    OperatorExec::plan(Arc::new(operator), vec![input])
}

pub fn with_inputs(
    node: &Arc<dyn ExecutionPlan>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
) -> Result<Arc<dyn ExecutionPlan>> {
    if inputs.is_empty() {
        return Ok(node.clone());
    }
    node.clone().replace_children(inputs, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
}

pub fn operator_of(plan: &Arc<dyn ExecutionPlan>) -> Option<&dyn Operator> {
    plan.downcast_ref::<OperatorExec>().map(|exec| &*exec.operator)
}

pub fn logical_operator<T: Operator>(plan: &LogicalPlan) -> Option<&T> {
    let LogicalPlan::Extension(Extension { node }) = plan else { return None };
    (&*node.as_any().downcast_ref::<Node>()?.operator as &dyn std::any::Any).downcast_ref()
}

/// Whether `plan` is an operator that filters may be pushed below, and that gives a row for each that it gets.
pub fn passes_every_row(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Extension(Extension { node }) = plan else { return false };
    node.as_any()
        .downcast_ref::<Node>()
        .is_some_and(|node| node.operator.lets_filters_pass() && !node.operator.drops_rows())
}

fn output_schema<'a>(operator: &dyn Operator, inputs: impl Iterator<Item = &'a FieldRef>) -> Schema {
    let nullable = inputs.map(|field| Arc::new(field.as_ref().clone().with_nullable(true)));
    Schema::new(operator.output(nullable.collect()))
}

#[derive(Debug)]
struct Node {
    operator: Arc<dyn Operator>,
    inputs: Vec<LogicalPlan>,
    schema: DFSchemaRef,
}

impl Node {
    fn new(operator: Arc<dyn Operator>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let schema = output_schema(&*operator, inputs.iter().flat_map(|input| input.schema().fields()));
        Ok(Self { operator, inputs, schema: Arc::new(DFSchema::try_from(schema)?) })
    }

    fn identity(&self) -> (usize, &[LogicalPlan]) {
        (Arc::as_ptr(&self.operator).addr(), &self.inputs)
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Node {}

impl PartialOrd for Node {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for Node {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Node {
    fn name(&self) -> &str {
        "Operator"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        let is_passed_through = |field: &FieldRef| {
            let input = self.inputs[0].schema().field_with_unqualified_name(field.name());
            input.is_ok_and(|input| input.data_type() == field.data_type())
        };
        let fields = self.schema.fields().iter();
        fields
            .filter(|field| !(self.operator.lets_filters_pass() && is_passed_through(field)))
            .map(|field| field.name().clone())
            .collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.operator)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(self.operator.clone(), inputs)
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        let outputs = output_columns.iter().map(|&index| self.schema.field(index).name().clone());
        let needed: HashSet<String> = outputs.chain(self.operator.reads()).collect();
        let positions = |input: &LogicalPlan| {
            let fields = input.schema().fields().iter().enumerate();
            fields.filter(|(_, field)| needed.contains(field.name())).map(|(index, _)| index).collect()
        };
        Some(self.inputs.iter().map(positions).collect())
    }

    fn supports_limit_pushdown(&self) -> bool {
        self.operator.lets_limit_pass()
    }
}

pub struct OperatorPlanner;

#[async_trait]
impl ExtensionPlanner for OperatorPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let node = node.as_any().downcast_ref::<Node>();
        node.map(|node| OperatorExec::plan(node.operator.clone(), inputs.to_vec())).transpose()
    }
}

#[derive(Debug)]
struct OperatorExec {
    operator: Arc<dyn Operator>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    order: Option<LexOrdering>,
    properties: Arc<PlanProperties>,
}

impl OperatorExec {
    fn plan(
        operator: Arc<dyn Operator>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if operator.is_transparent() {
            let properties = inputs[0].properties().clone();
            return Ok(Arc::new(Self { operator, inputs, order: None, properties }));
        }
        let schemas: Vec<_> = inputs.iter().map(|input| input.schema()).collect();
        let schema = output_schema(&*operator, schemas.iter().flat_map(|schema| schema.fields()));
        let physical = |key: &SortExpr| {
            let column = expressions::col(&key.expr.qualified_name().1, &schemas[0])?;
            Ok(PhysicalSortExpr::new(column, SortOptions::new(!key.asc, key.nulls_first)))
        };
        let order =
            LexOrdering::new(operator.required_order().iter().map(physical).collect::<Result<Vec<_>>>()?);
        let partitions =
            if operator.is_serial() { 1 } else { inputs[0].output_partitioning().partition_count() };
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::new(schema)),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        ));
        Ok(Arc::new(Self { operator, inputs, order, properties }))
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.operator)
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        "OperatorExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let is_serial = self.operator.is_serial();
        let each =
            if is_serial { Distribution::SinglePartition } else { Distribution::UnspecifiedDistribution };
        InputDistributionRequirements::new(vec![each; self.inputs.len()])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.order.clone().map(Into::into); self.inputs.len()]
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Self::plan(self.operator.clone(), inputs)
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let open = |input: &Arc<dyn ExecutionPlan>| {
            let batches = input.execute(partition, task.clone())?.map_err(Error::from).boxed();
            Result::<_>::Ok((input.schema(), batches))
        };
        let (input_schema, input) = open(&self.inputs[0])?;
        let right = self.inputs.get(1).map(open).transpose()?;
        let run = OperatorContext { input_schema, schema: self.schema(), right, task };
        let output = self.operator.clone().start(input, run)?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), output.map_err(DataFusionError::from))))
    }
}
