//! Writes and reads our own nodes of a physical plan. datafusion-proto does the rest.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{Result as PlanResult, ScalarValue};
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{ScalarUDF, lit};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use hothouse_context::ExecutionContext;
use hothouse_core::{Error, Header, Metric, MetricGuard, Result};
use hothouse_execution::aggregation::{AggregateSpec, AggregationExec, AggregationJob, Input, Phase};
use hothouse_execution::distributed_scan::DistributedScanExec;
use hothouse_execution::filter::Filter;
use hothouse_execution::operators::{ArrayJoin, CountRows, Fence, apply_physical, operator_of, with_inputs};
use hothouse_execution::row_transforms::RowTransform;
use hothouse_scan::{ColumnSource, Scan, ScanFile, ScanOrigin, SharedParts};
use hothouse_storage::{Object, TailChecksum};
use object_store::path::Path;
use parking_lot::Mutex;
use prost::Message;

use crate::enclosed::Enclosed;
use crate::functions::Functions;
use crate::wire::{self, NodeKind, malformed};

/// In place of a column's position in its file.
const ROW_NUMBER: u64 = u64::MAX;

type Plan = Arc<dyn ExecutionPlan>;

/// The codec for one plan on one node.
#[derive(Debug)]
pub struct Codec {
    context: ExecutionContext,
    pub functions: Functions,
    /// Each row counter, with its initial value.
    counters: Mutex<HashMap<u64, (Arc<AtomicU64>, u64)>>,
    /// Counts the query as running on this node. Every task holds the codec, so this lasts until the last one ends.
    _share: MetricGuard,
}

impl Codec {
    pub fn new(context: &ExecutionContext, functions: Functions) -> Self {
        let _share = context.engine.metrics.track(Metric::DistributedPlanShares);
        Self { context: context.clone(), functions, counters: Mutex::default(), _share }
    }

    /// Fails unless this plan node, ignoring its inputs, can be sent. Also exports its functions.
    pub fn check(&self, node: &Plan) -> Result<()> {
        self.write_alone(node).map(drop)
    }

    /// Takes what a worker has counted so far.
    pub fn take_counts(&self) -> HashMap<u64, u64> {
        self.counters.lock().iter().map(|(&id, (count, _))| (id, count.swap(0, Relaxed))).collect()
    }

    pub fn add_counts(&self, counts: &HashMap<u64, u64>) {
        for (id, (count, _)) in self.counters.lock().iter() {
            count.fetch_add(counts.get(id).copied().unwrap_or(0), Relaxed);
        }
    }

    /// Resets the counters before a retry.
    pub fn forget_counts(&self) {
        self.counters.lock().values().for_each(|(count, first)| count.store(*first, Relaxed));
    }

    fn write_alone(&self, node: &Plan) -> Result<Vec<u8>> {
        let empty = |input: &Plan| {
            let partitions = input.output_partitioning().partition_count();
            Arc::new(EmptyExec::new(input.schema()).with_partitions(partitions)) as Plan
        };
        // Fail here first, since datafusion-proto would wrap our error in text of its own.
        self.write(node)?;
        let alone = with_inputs(node, node.children().into_iter().map(empty).collect())?;
        Ok(physical_plan_to_bytes_with_extension_codec(alone, self)?.into())
    }

    /// `None` for a node that is not ours.
    fn write(&self, node: &Plan) -> Result<Option<NodeKind>> {
        if let Some(parts) = node.downcast_ref::<DistributedScanExec>() {
            return self.write_parts(parts).map(|parts| Some(NodeKind::Parts(parts)));
        } else if let Some(aggregation) = node.downcast_ref::<AggregationExec>() {
            return Ok(Some(NodeKind::Aggregation(Box::new(self.write_aggregation(aggregation.job())?))));
        } else if let Some(Enclosed(inner)) = node.downcast_ref() {
            return self.write_alone(inner).map(|inner| Some(NodeKind::Enclosed(inner)));
        }
        let Some(operator) = operator_of(node) else { return Ok(None) };
        let any = operator as &dyn Any;
        Ok(Some(if let Some(filter) = any.downcast_ref::<Filter>() {
            NodeKind::Filter(self.write_filter(filter)?)
        } else if let Some(ArrayJoin { arrays, keeps_empty }) = any.downcast_ref() {
            NodeKind::ArrayJoin(wire::ArrayJoin {
                arrays: wire::write_columns(arrays)?,
                keeps_empty: *keeps_empty,
            })
        } else if let Some(CountRows { count, held: None, .. }) = any.downcast_ref() {
            let id = Arc::as_ptr(count).addr() as u64;
            self.counters.lock().entry(id).or_insert_with(|| (count.clone(), count.load(Relaxed)));
            NodeKind::CountRows(id)
        } else if any.is::<Fence>() {
            NodeKind::Fence(true)
        } else {
            return Err(Error::unsupported("Sending this step"));
        }))
    }

    fn read(&self, bytes: &[u8], inputs: &[Plan], task: &TaskContext) -> Result<Plan> {
        let step =
            wire::Node::decode(bytes).map_err(malformed)?.step.ok_or_else(|| malformed("a node is empty"))?;
        let input = || inputs.first().cloned().ok_or_else(|| malformed("a node has no input"));
        match step {
            NodeKind::Parts(parts) => self.read_parts(&parts),
            NodeKind::Aggregation(aggregation) => self.read_aggregation(&aggregation, input()?),
            NodeKind::Filter(filter) => {
                apply_physical(self.read_filter(&filter)?, input()?).map_err(Error::from)
            }
            NodeKind::ArrayJoin(wire::ArrayJoin { arrays, keeps_empty }) => {
                apply_physical(ArrayJoin { arrays: wire::read_columns(&arrays)?, keeps_empty }, input()?)
                    .map_err(Error::from)
            }
            NodeKind::CountRows(id) => {
                let count = self.counters.lock().entry(id).or_default().0.clone();
                apply_physical(CountRows { count, may_stop_early: false, held: None }, input()?)
                    .map_err(Error::from)
            }
            NodeKind::Fence(_) => apply_physical(Fence, input()?).map_err(Error::from),
            NodeKind::Enclosed(inner) => {
                let inner = physical_plan_from_bytes_with_extension_codec(&inner, task, self)?;
                Ok(Arc::new(Enclosed(with_inputs(&inner, inputs.to_vec())?)))
            }
        }
    }

    fn write_parts(&self, parts: &DistributedScanExec) -> Result<wire::Parts> {
        let Scan { columns, files, filters, limit, shared, origin, .. } = &parts.scan;
        let column = |source: &ColumnSource| match source {
            &ColumnSource::Position(position) => {
                Ok(wire::FileColumn { position: position as u64, constant: None })
            }
            ColumnSource::Constant(value) => {
                let constant = self.functions.write(&lit(ScalarValue::try_from_array(value, 0)?))?;
                Ok(wire::FileColumn { position: 0, constant: Some(constant) })
            }
            ColumnSource::RowNumber => Ok(wire::FileColumn { position: ROW_NUMBER, constant: None }),
            ColumnSource::Named(_) | ColumnSource::Field(_) => {
                Err(malformed("a part's column has no position"))
            }
        };
        let object = |object: &Object| {
            let (tail_bytes, tail_crc32) = object.checksum().map_or((0, 0), |tail| (tail.bytes, tail.crc32));
            wire::Object { path: object.path().to_string(), size: object.size(), tail_bytes, tail_crc32 }
        };
        let file = |file: &ScanFile| {
            Ok(wire::File {
                object: object(&file.object),
                deleted_rows: file.deleted_rows.as_ref().map(object),
                slices: file.slices.clone().unwrap_or_default(),
                columns: file.columns.iter().map(column).collect::<Result<_>>()?,
            })
        };
        Ok(wire::Parts {
            disk: shared.as_ref().map(|shared| shared.disk.clone()).unwrap_or_default(),
            columns: wire::write_columns(columns)?,
            files: files.iter().map(file).collect::<Result<_>>()?,
            filters: self.functions.write_all(filters)?,
            limit: limit.map(|limit| limit as u64),
            partitions: parts.properties().partitioning.partition_count() as u64,
            settings: wire::write_settings(&parts.context.settings)?,
            identity: origin.identity.clone(),
            time_columns: origin.time_columns.clone(),
        })
    }

    fn read_parts(&self, parts: &wire::Parts) -> Result<Plan> {
        let context =
            ExecutionContext { settings: wire::read_settings(&parts.settings)?, ..self.context.clone() };
        let reader = context.engine.storage.disk(&parts.disk)?.reader(&context.settings, &context.events);
        let column = |column: &wire::FileColumn| match &column.constant {
            None if column.position == ROW_NUMBER => Ok(ColumnSource::RowNumber),
            None => Ok(ColumnSource::Position(column.position as usize)),
            Some(constant) => {
                let value = self.functions.read(constant)?.as_literal().map(ScalarValue::to_array);
                value
                    .ok_or_else(|| malformed("a constant is not one"))?
                    .map_err(Error::from)
                    .map(ColumnSource::Constant)
            }
        };
        let object = |object: &wire::Object| -> Result<Object> {
            let tail = TailChecksum { bytes: object.tail_bytes, crc32: object.tail_crc32 };
            let path = Path::parse(&object.path).map_err(malformed)?;
            Ok(reader.immutable(path, object.size).with_checksum((tail.bytes > 0).then_some(tail)))
        };
        let file = |file: &wire::File| {
            Ok(ScanFile {
                object: object(&file.object)?,
                deleted_rows: file.deleted_rows.as_ref().map(object).transpose()?,
                columns: file.columns.iter().map(column).collect::<Result<_>>()?,
                slices: Some(file.slices.clone()).filter(|slices| !slices.is_empty()),
            })
        };
        let columns = wire::read_columns(&parts.columns)?;
        let scan = Scan {
            schema: Header::from(columns.clone()).arrow_schema(),
            columns,
            files: parts.files.iter().map(file).collect::<Result<_>>()?,
            filters: self.functions.read_all(&parts.filters)?,
            limit: parts.limit.map(|limit| limit as usize),
            shared: Some(SharedParts { disk: parts.disk.clone(), rows: 0 }),
            origin: Arc::new(ScanOrigin {
                identity: parts.identity.clone(),
                time_columns: parts.time_columns.clone(),
                ..ScanOrigin::default()
            }),
        };
        DistributedScanExec::plan(&context, scan, parts.partitions as usize)
    }

    fn write_aggregation(&self, job: &AggregationJob) -> Result<wire::Aggregation> {
        let step = |step: &RowTransform| match step {
            RowTransform::Filter(filter) => self.write_filter(filter),
            RowTransform::Project(project) => Ok(wire::RowTransform {
                input: wire::write_schema(&project.input)?,
                exprs: self.functions.write_all(&project.exprs)?,
                output: Some(wire::write_schema(&project.output)?),
                width: 0,
            }),
            RowTransform::ArrayJoin(..) | RowTransform::Join(_) => {
                Err(Error::unsupported("Sending this step"))
            }
        };
        if job.phase == Phase::Whole {
            return Err(Error::unsupported("Sending an aggregation that needs all rows in one place"));
        }
        let (AggregateSpec { input, key_exprs, calls, schema, .. }, functions) =
            (&*job.spec, &self.functions);
        Ok(wire::Aggregation {
            is_final: job.phase == Phase::Final,
            transforms: job.transforms.iter().map(step).collect::<Result<_>>()?,
            input: wire::write_schema(input)?,
            output: wire::write_schema(schema)?,
            keys: functions.write_all(key_exprs)?,
            functions: calls.iter().map(|call| functions.write_aggregate(call)).collect::<Result<_>>()?,
            uses_cache: job.uses_cache,
        })
    }

    fn read_aggregation(&self, message: &wire::Aggregation, input: Plan) -> Result<Plan> {
        let step = |step: &wire::RowTransform| match &step.output {
            None => Ok(RowTransform::Filter(self.read_filter(step)?.into())),
            Some(output) => {
                let exprs = self.functions.read_all(&step.exprs)?;
                RowTransform::project(&exprs, wire::read_schema(&step.input)?, wire::read_schema(output)?)
            }
        };
        let calls = message.functions.iter().map(|call| self.functions.read_aggregate(call));
        let spec = AggregateSpec::new(
            wire::read_schema(&message.input)?,
            &self.functions.read_all(&message.keys)?,
            &calls.collect::<Result<Vec<_>>>()?,
            &*wire::read_schema(&message.output)?,
        )?;
        Ok(AggregationExec::plan(AggregationJob {
            context: self.context.clone(),
            spec: Arc::new(spec),
            transforms: message.transforms.iter().map(step).collect::<Result<_>>()?,
            input: Input::Plan(input),
            phase: if message.is_final { Phase::Final } else { Phase::Partial },
            uses_cache: message.uses_cache,
            wanted: None,
        }))
    }

    fn write_filter(&self, filter: &Filter) -> Result<wire::RowTransform> {
        Ok(wire::RowTransform {
            input: wire::write_schema(&filter.input)?,
            exprs: vec![self.functions.write(&filter.condition)?],
            output: None,
            width: filter.width() as u64,
        })
    }

    fn read_filter(&self, step: &wire::RowTransform) -> Result<Filter> {
        let condition =
            self.functions.read_all(&step.exprs)?.pop().ok_or_else(|| malformed("a filter is empty"))?;
        Filter::new(&condition, &*wire::read_schema(&step.input)?, step.width as usize)
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        task: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<Plan> {
        self.read(bytes, inputs, task).map_err(DataFusionError::from)
    }

    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<()> {
        let step = self.write(&node)?;
        let step = step.ok_or_else(|| DataFusionError::from(Error::unsupported("Sending this step")))?;
        wire::Node { step: Some(step) }.encode(bytes).map_err(|cause| DataFusionError::from(malformed(cause)))
    }

    /// Writes no bytes, and exports the function instead. datafusion-distributed's codec runs first and claims every
    /// function, so the receiver can only look them up by name.
    fn try_encode_udf(&self, function: &ScalarUDF, _: &mut Vec<u8>) -> PlanResult<()> {
        self.functions.export(function).map_err(DataFusionError::from)
    }
}
