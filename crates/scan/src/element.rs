//! One key of a map, one field of a tuple or one path of a JSON document, as a column of its own.
//!
//! A field is fetched and decoded without the others. A map is decoded whole, but only the key's values are kept.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType as Arrow, Field, Fields, Schema};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::context::ExecutionProps;
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use hothouse_core::{DataType, NamedType, Result, err};
use hothouse_formats::arrow_types::{path_field, tuple_sources};
use hothouse_functions::{KernelFacts, expanded, kernel_facts};
use parquet::schema::types::Type;

#[derive(Debug)]
pub struct Element {
    /// The name is different for each element of a table.
    pub column: NamedType,
    /// Over `container`.
    pub expr: Expr,
    pub container: NamedType,
    /// From the container inwards.
    steps: Vec<Step>,
}

#[derive(Debug)]
struct Step {
    /// Of a tuple.
    field: Option<usize>,
    /// The JSON path or the type that is asked for.
    name: Option<String>,
    /// Over a batch of one column.
    compute: Arc<dyn PhysicalExpr>,
}

/// Where an element lies in one file.
pub(crate) struct StoredElement {
    pub element: Arc<Element>,
    /// The names of the structs' fields that lead to what is read.
    pub path: Vec<String>,
    pub steps_done: usize,
    pub data_type: DataType,
    /// Among those of the top-level column.
    pub leaves: Range<usize>,
}

fn access(expr: &Expr) -> Option<(&Expr, KernelFacts<'_>)> {
    let call = kernel_facts(expr)?;
    match (call.function, call.arguments, call.call.first()?.0.base()) {
        ("tupleElement" | "JSONPath" | "dynamicElement", [container], _)
        | ("arrayElement", [container, Expr::Literal(..)], DataType::Map(..)) => Some((container, call)),
        _ => None,
    }
}

impl Element {
    /// The column of which `expr` takes an element, at any depth.
    pub fn container_of(expr: &Expr) -> Option<&datafusion::common::Column> {
        let (container, _) = access(expr)?;
        container.try_as_col().or_else(|| Self::container_of(container))
    }

    pub fn new(expr: Expr, container: NamedType) -> Result<Self> {
        let (mut steps, mut inner) = (Vec::new(), &expr);
        while let Some((next, call)) = access(inner) {
            let input = Schema::new(vec![Field::new("container", call.call[0].0.to_arrow(), true)]);
            let alone = inner.clone().map_children(|argument| {
                Ok(Transformed::yes(if argument == *next { ident("container") } else { argument }))
            })?;
            let (input, properties) = (DFSchema::try_from(input)?, ExecutionProps::new());
            let compute = create_physical_expr(&alone.data, &input, &properties, &Default::default())?;
            let field = call.call.get(1).and_then(|(_, index)| index.as_ref()?.as_u64());
            let field = field.filter(|_| call.function == "tupleElement").map(|index| index as usize);
            let name = call.call.get(1).and_then(|(_, name)| name.as_ref()?.as_str());
            let name = name.filter(|_| call.function != "arrayElement").map(str::to_owned);
            steps.insert(0, Step { field, name, compute });
            inner = next;
        }
        let (_, last) = access(&expr).ok_or_else(|| err!(LogicalError, "{expr} is no element"))?;
        Ok(Self { column: NamedType::new(expr.to_string(), last.result.clone()), expr, container, steps })
    }

    /// `values` have been through the first steps already.
    pub fn extract(&self, mut values: ArrayRef, steps_done: usize) -> Result<ArrayRef> {
        for step in &self.steps[steps_done..] {
            let rows = RecordBatch::try_from_iter_with_nullable([("container", values, true)])?;
            values = expanded(step.compute.evaluate(&rows)?, rows.num_rows())?;
        }
        Ok(values)
    }

    /// Goes down the structs of a file's column for as long as they cannot be NULL.
    pub(crate) fn locate(self: &Arc<Self>, mut field: &Field, mut node: &Type) -> StoredElement {
        let (mut data_type, mut path, mut first_leaf) = (self.container.data_type.clone(), Vec::new(), 0);
        let mut steps_done = 0;
        while let (Arrow::Struct(fields), false) = (field.data_type(), field.is_nullable())
            && let Some((source, inner, steps)) = descend(fields, &data_type, &self.steps[steps_done..])
            && fields.find(fields[source].name()).is_some_and(|first| first.0 == source)
            && node.is_group()
            && node.get_fields().len() == fields.len()
        {
            first_leaf += node.get_fields()[..source].iter().map(|other| leaf_count(other)).sum::<usize>();
            (field, node, data_type) = (&fields[source], &node.get_fields()[source], inner);
            path.push(field.name().clone());
            steps_done += steps;
        }
        let leaves = first_leaf..first_leaf + leaf_count(node);
        StoredElement { element: self.clone(), path, steps_done, data_type, leaves }
    }
}

/// The field that the first steps lead to, with its type and the number of those steps.
fn descend(fields: &Fields, data_type: &DataType, steps: &[Step]) -> Option<(usize, DataType, usize)> {
    let step = steps.first()?;
    match data_type.base() {
        DataType::Tuple(tuple) => {
            let source = (*tuple_sources(fields, tuple).ok()?.get(step.field?)?)?;
            Some((source, tuple.elements[step.field?].clone(), 1))
        }
        // Only a part has these as structs. See `Shredding` for their fields.
        DataType::Json(json) if fields.first()?.name() == "1" => {
            let index = step.field.filter(|index| *index < fields.len())?;
            let path = steps
                .get(1)
                .and_then(|next| next.name.as_deref())
                .filter(|_| index == json.typed_paths.len());
            match path.and_then(|path| fields.find(&path_field(path))) {
                Some((source, _)) => Some((source, DataType::dynamic(json.max_types), 2)),
                None => Some((index, json.fields.elements[index].clone(), 1)),
            }
        }
        DataType::Dynamic { .. } if Some(fields.first()?.name()) == step.name.as_ref() => {
            Some((0, step.name.as_ref()?.parse::<DataType>().ok()?.nullable(), 1))
        }
        _ => None,
    }
}

fn leaf_count(node: &Type) -> usize {
    if node.is_group() { node.get_fields().iter().map(|field| leaf_count(field)).sum() } else { 1 }
}

/// Puts each element's expression in place of its name.
pub fn over_containers(filters: &[Expr], elements: &[Arc<Element>]) -> Vec<Expr> {
    let restore = |node: Expr| {
        let is_named =
            |own: &&Arc<Element>| node.try_as_col().is_some_and(|used| used.name == own.column.name);
        Ok(elements
            .iter()
            .find(is_named)
            .map(|own| own.expr.clone())
            .map_or(Transformed::no(node), Transformed::yes))
    };
    filters.iter().filter_map(|filter| Some(filter.clone().transform_up(restore).ok()?.data)).collect()
}
