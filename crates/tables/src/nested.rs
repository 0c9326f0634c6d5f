//! The arrays `n.a`, `n.b` and so on are the fields of one Nested column, and have the same length in each row.

use hothouse_core::{DataType, Header};
use hothouse_sql::Expr;
use itertools::Itertools;

/// The positions of the fields of each Nested column that has several.
pub fn groups(header: &Header) -> Vec<Vec<usize>> {
    let arrays =
        header.iter().enumerate().filter(|(_, column)| matches!(column.data_type, DataType::Array(_)));
    let groups = arrays
        .filter_map(|(position, column)| Some((column.name.split_once('.')?.0, position)))
        .into_group_map();
    groups.into_values().filter(|group| group.len() > 1).sorted().collect()
}

fn lengths<'a>(header: &'a Header, group: &'a [usize]) -> impl Iterator<Item = Expr> + 'a {
    group.iter().map(|position| Expr::call("length", vec![Expr::identifier(&header[*position].name)]))
}

/// The value of a field that was left out: as many defaults as the others have elements.
pub fn padding(header: &Header, group: &[usize], field: usize) -> Option<Expr> {
    let element = Expr::literal(header[field].data_type.element()?.to_string());
    let length =
        lengths(header, group).reduce(|first, second| Expr::call("greatest", vec![first, second]))?;
    Some(Expr::call("arrayWithConstant", vec![length, Expr::call("defaultValueOfTypeName", vec![element])]))
}

/// Pairs of fields, each with the condition that they are equally long.
pub fn conditions<'a>(
    header: &'a Header,
    group: &'a [usize],
) -> impl Iterator<Item = ([String; 2], Expr)> + 'a {
    group[1..].iter().map(|other| {
        let pair = [group[0], *other];
        (
            pair.map(|position| header[position].name.clone()),
            Expr::call("equals", lengths(header, &pair).collect()),
        )
    })
}
