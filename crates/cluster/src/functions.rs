//! Serializes expressions. Each function is sent once for each plan, as an [`Origin`] from which the receiver binds it
//! again. Expressions then call it by name.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result as PlanResult, TableReference, not_impl_err};
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, ScalarUDF, lit};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_expr;
use datafusion_proto::protobuf::LogicalExprNode;
use hothouse_context::ExecutionContext;
use hothouse_core::{DataType, Error, Header, NamedType, Result, column};
use hothouse_execution::{guards, operators};
use hothouse_functions::dictionary::{Dictionary, Layout, Structure};
use hothouse_functions::{
    AggregateStage, Entry, FunctionContext, Lambda, Origin, TypedExpr, aggregate_origin, aggregate_stage,
    at_stage, kernel_origin,
};
use parking_lot::Mutex;

use crate::wire::{self, malformed};

/// Each worker indexes a dictionary again for each query, so a larger one is used on the coordinator only.
const MAX_DICTIONARY_BYTES: usize = 4 << 20;

const LAYOUTS: [Layout; 5] = [
    Layout::Hashed { keeps_last: false },
    Layout::Hashed { keeps_last: true },
    Layout::RangeHashed { prefers_greatest: false },
    Layout::RangeHashed { prefers_greatest: true },
    Layout::IpTrie,
];

#[derive(Debug)]
pub struct Functions {
    context: ExecutionContext,
    binding: FunctionContext,
    known: Mutex<HashMap<String, Arc<ScalarUDF>>>,
    written: Mutex<Vec<wire::Function>>,
    /// Those that were sent or received, by id.
    dictionaries: Mutex<HashMap<String, Arc<Dictionary>>>,
    /// Required by datafusion-proto's expression reader, which finds no function in it.
    empty: TaskContext,
}

impl Functions {
    pub fn new(context: &ExecutionContext, empty: TaskContext) -> Self {
        let (binding, known, written) = (context.function_context(), Mutex::default(), Mutex::default());
        Self { context: context.clone(), binding, known, written, dictionaries: Mutex::default(), empty }
    }

    pub fn all(&self) -> Vec<Arc<ScalarUDF>> {
        self.known.lock().values().cloned().collect()
    }

    /// What the other side must [`Self::import`] to read all that has been written so far.
    pub fn written(&self) -> Vec<wire::Function> {
        self.written.lock().clone()
    }

    /// Adds `function` to those that are sent. Fails unless binding it again gives the same function.
    pub fn export(&self, function: &ScalarUDF) -> Result<()> {
        let (name, origin) = (function.name(), kernel_origin(function));
        let refusal = || Error::unsupported(format_args!("Sending the function {name}"));
        if let Some(known) = self.known.lock().get(name) {
            // A name does not cover the settings, which a subquery may have changed.
            let same_settings =
                origin.zip(kernel_origin(known)).is_none_or(|(a, b)| a.settings == b.settings);
            return if same_settings && **known == *function { Ok(()) } else { Err(refusal()) };
        }
        let origin = origin.map(|origin| self.write_origin(origin)).transpose()?;
        let constant =
            guards::hidden_value(function).map(|value| self.write(&lit(value.clone()))).transpose()?;
        let message = wire::Function { name: name.into(), origin, constant, dictionary: None };
        self.bind(&message).ok().filter(|again| **again == *function).ok_or_else(refusal)?;
        self.known.lock().insert(name.into(), Arc::new(function.clone()));
        self.written.lock().push(message);
        Ok(())
    }

    pub fn import(&self, message: &wire::Function) -> Result<()> {
        if let Some(dictionary) = &message.dictionary {
            let dictionary = self.read_dictionary(&message.name, dictionary)?;
            self.dictionaries.lock().insert(message.name.clone(), Arc::new(dictionary));
            return Ok(());
        }
        let function = self.bind(message)?;
        self.known.lock().insert(message.name.clone(), function);
        Ok(())
    }

    fn bind(&self, wire::Function { name, origin, constant, .. }: &wire::Function) -> Result<Arc<ScalarUDF>> {
        if let Some(Expr::Literal(value, _)) = constant.as_ref().map(|value| self.read(value)).transpose()? {
            return guards::opaque_constant(value).map(Arc::new).map_err(Error::from);
        }
        let mut found = None;
        match origin {
            Some(origin) => {
                let look = |node: &Expr| match node {
                    Expr::ScalarFunction(call) if call.name() == name => {
                        found = Some(call.func.clone());
                        Ok(TreeNodeRecursion::Stop)
                    }
                    _ => Ok(TreeNodeRecursion::Continue),
                };
                self.read_origin(origin)?.replay(&self.binding)?.expr.apply(look)?;
            }
            None => {
                let fixed = hothouse_execution::expr::comparisons().chain(guards::functions(&self.context));
                found =
                    fixed.chain(operators::sort_key_named(name)).find(|own| own.name() == name).map(Arc::new);
            }
        }
        found.ok_or_else(|| malformed(format_args!("there is no function {name}")))
    }

    pub fn write_aggregate(&self, call: &Expr) -> Result<wire::AggregateCall> {
        let refusal = || Error::unsupported(format_args!("Sending the aggregate {call}"));
        let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return Err(refusal()) };
        let origin = self.write_origin(aggregate_origin(&call.func).ok_or_else(refusal)?)?;
        let message = wire::AggregateCall {
            origin,
            arguments: self.write_all(&call.params.args)?,
            stage: aggregate_stage(&call.func) as u32,
        };
        let is_same = matches!(self.read_aggregate(&message)?, Expr::AggregateFunction(again) if again.func == call.func);
        if is_same { Ok(message) } else { Err(refusal()) }
    }

    pub fn read_aggregate(&self, call: &wire::AggregateCall) -> Result<Expr> {
        use AggregateStage::{Merge, Save, Whole};
        let stage = [Save, Merge].into_iter().find(|stage| *stage as u32 == call.stage).unwrap_or(Whole);
        match self.read_origin(&call.origin)?.replay(&self.binding)?.expr {
            Expr::AggregateFunction(bound) => {
                Ok(at_stage(&bound.func, stage).call(self.read_all(&call.arguments)?))
            }
            other => Err(malformed(format_args!("{other} is no aggregate"))),
        }
    }

    pub fn write(&self, expr: &Expr) -> Result<LogicalExprNode> {
        // Export first, since datafusion-proto would wrap our error in text of its own.
        let export = |node: &Expr| {
            if let Expr::ScalarFunction(call) = node {
                self.export(&call.func)?;
            }
            Ok(TreeNodeRecursion::Continue)
        };
        expr.apply(export)?;
        serialize_expr(expr, self).map_err(malformed)
    }

    pub fn read(&self, expr: &LogicalExprNode) -> Result<Expr> {
        parse_expr(expr, &self.empty, self).map_err(malformed)
    }

    pub fn write_all(&self, exprs: &[Expr]) -> Result<Vec<LogicalExprNode>> {
        exprs.iter().map(|expr| self.write(expr)).collect()
    }

    pub fn read_all(&self, exprs: &[LogicalExprNode]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.read(expr)).collect()
    }

    fn write_typed<'a>(&self, values: impl IntoIterator<Item = &'a TypedExpr>) -> Result<Vec<wire::Typed>> {
        let write = |value: &TypedExpr| {
            Ok(wire::Typed { expr: self.write(&value.expr)?, data_type: value.data_type.to_string() })
        };
        values.into_iter().map(write).collect()
    }

    fn read_typed(&self, values: &[wire::Typed]) -> Result<Vec<TypedExpr>> {
        values
            .iter()
            .map(|value| Ok(TypedExpr::new(self.read(&value.expr)?, value.data_type.parse()?)))
            .collect()
    }

    fn write_column(&self, values: ArrayRef, data_type: &DataType) -> Result<wire::Typed> {
        let list = lit(SingleRowListArrayBuilder::new(values).build_list_scalar());
        Ok(wire::Typed { expr: self.write(&list)?, data_type: data_type.to_string() })
    }

    fn read_column(&self, column: &wire::Typed) -> Result<(ArrayRef, DataType)> {
        let list = self.read(&column.expr)?.as_literal().and_then(|list| list.to_array().ok());
        let values = list.and_then(|list| Some(list.as_list_opt::<i32>()?.value(0)));
        Ok((values.ok_or_else(|| malformed("a column is no list"))?, column.data_type.parse()?))
    }

    /// Sends the rows once for the plan, and returns their id.
    fn export_dictionary(&self, dictionary: &Arc<Dictionary>) -> Result<String> {
        let (id, Structure { header, key_count, layout, parent }) =
            (dictionary.id.clone(), &dictionary.structure);
        if dictionary.bytes() > MAX_DICTIONARY_BYTES {
            return Err(Error::unsupported("Sending a large dictionary"));
        } else if self.dictionaries.lock().contains_key(&id) {
            return Ok(id);
        }
        let columns = (0..header.len()).map(|position| dictionary.column(position).clone()).collect();
        let row_type = DataType::tuple(header.iter().map(|column| column.data_type.clone()).collect());
        let message = wire::Dictionary {
            names: header.iter().map(|column| column.name.clone()).collect(),
            rows: self.write_column(column::tuple(columns, None, dictionary.row_count() + 1)?, &row_type)?,
            key_count: *key_count as u64,
            layout: LAYOUTS.iter().take_while(|other| *other != layout).count() as u64,
            parent: parent.map(|position| position as u64),
        };
        self.dictionaries.lock().insert(id.clone(), dictionary.clone());
        let message = wire::Function { name: id.clone(), dictionary: Some(message), ..Default::default() };
        self.written.lock().push(message);
        Ok(id)
    }

    fn read_dictionary(&self, id: &str, message: &wire::Dictionary) -> Result<Dictionary> {
        let (rows, row_type) = self.read_column(&message.rows)?;
        let (Some(rows), Some(count), DataType::Tuple(row_type), Some(layout)) =
            (rows.as_struct_opt(), rows.len().checked_sub(1), row_type, LAYOUTS.get(message.layout as usize))
        else {
            return Err(malformed("a dictionary has no rows or no layout"));
        };
        let columns = message.names.iter().zip(&row_type.elements);
        let header: Header =
            columns.map(|(name, data_type)| NamedType::new(name, data_type.clone())).collect();
        let rows = header.batch(rows.columns().to_vec(), count + 1)?;
        let (key_count, parent) =
            (message.key_count as usize, message.parent.map(|position| position as usize));
        let structure = Structure { header, key_count, layout: *layout, parent };
        Dictionary::new(
            id.into(),
            structure,
            &[rows.slice(0, count)],
            &rows.slice(count, 1),
            &self.context.memory,
        )
    }

    fn write_origin(&self, origin: &Origin) -> Result<wire::Origin> {
        let entry = match &origin.entry {
            Entry::Call { name, lambda } => {
                let operands =
                    lambda.iter().flat_map(|lambda| lambda.parameters.iter().chain([&lambda.body]));
                wire::Entry::Call(wire::Named { name: name.clone(), operands: self.write_typed(operands)? })
            }
            Entry::Cast(to) => wire::Entry::Cast(to.to_string()),
            Entry::InSet { operator, set, set_type } => {
                let operands = vec![self.write_column(set.clone(), set_type)?];
                wire::Entry::InSet(wire::Named { name: operator.clone(), operands })
            }
            Entry::Aggregate { name, parameters } => {
                let parameters = wire::write_values(parameters.iter().cloned())?;
                wire::Entry::Aggregate(wire::Parametric { name: name.clone(), parameters })
            }
        };
        Ok(wire::Origin {
            entry: Some(entry),
            arguments: self.write_typed(&origin.arguments)?,
            settings: wire::write_settings(&origin.settings)?,
            time_zone: origin.time_zone.name().into(),
            server_time_zone: origin.server_time_zone.name().into(),
            dictionary: origin.dictionary.as_ref().map(|each| self.export_dictionary(each)).transpose()?,
        })
    }

    fn read_origin(&self, origin: &wire::Origin) -> Result<Origin> {
        let entry = match origin.entry.as_ref().ok_or_else(|| malformed("an origin is empty"))? {
            wire::Entry::Call(call) => {
                let mut parameters = self.read_typed(&call.operands)?;
                let lambda = parameters.pop().map(|body| Lambda { parameters, body });
                Entry::Call { name: call.name.clone(), lambda }
            }
            wire::Entry::Cast(to) => Entry::Cast(to.parse()?),
            wire::Entry::InSet(test) => {
                let set = test.operands.first().ok_or_else(|| malformed("IN has no set"))?;
                let (set, set_type) = self.read_column(set)?;
                Entry::InSet { operator: test.name.clone(), set, set_type }
            }
            wire::Entry::Aggregate(call) => {
                Entry::Aggregate { name: call.name.clone(), parameters: wire::read_values(&call.parameters)? }
            }
        };
        let dictionary = |id| {
            self.dictionaries.lock().get(id).cloned().ok_or_else(|| malformed("a dictionary was not sent"))
        };
        Ok(Origin {
            dictionary: origin.dictionary.as_ref().map(dictionary).transpose()?,
            entry,
            arguments: self.read_typed(&origin.arguments)?,
            settings: wire::read_settings(&origin.settings)?,
            time_zone: origin.time_zone.parse()?,
            server_time_zone: origin.server_time_zone.parse()?,
        })
    }
}

/// Only expressions pass through it, never logical plans.
impl LogicalExtensionCodec for Functions {
    fn try_decode_udf(&self, name: &str, _: &[u8]) -> PlanResult<Arc<ScalarUDF>> {
        let known = self.known.lock().get(name).cloned();
        known
            .ok_or_else(|| DataFusionError::from(malformed(format_args!("the function {name} was not sent"))))
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> PlanResult<Extension> {
        not_impl_err!("Receiving a logical plan")
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> PlanResult<()> {
        not_impl_err!("Sending a logical plan")
    }

    fn try_decode_table_provider(
        &self,
        _: &[u8],
        _: &TableReference,
        _: SchemaRef,
        _: &TaskContext,
    ) -> PlanResult<Arc<dyn TableProvider>> {
        not_impl_err!("Receiving a table")
    }

    fn try_encode_table_provider(
        &self,
        _: &TableReference,
        _: Arc<dyn TableProvider>,
        _: &mut Vec<u8>,
    ) -> PlanResult<()> {
        not_impl_err!("Sending a table")
    }
}
