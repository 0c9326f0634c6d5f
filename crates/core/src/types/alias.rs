//! Types that are held as another: points and arrays of them, `Nested` and `QBit`.

use std::sync::Arc;

use super::DataType;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TypeAlias {
    pub name: &'static str,
    pub values: DataType,
    /// The length of a `QBit`.
    pub dimension: Option<usize>,
}

const NESTED: &str = "Nested";

impl DataType {
    /// `fields` is a named tuple.
    pub(super) fn nested(fields: Self) -> Self {
        Self::Alias(Arc::new(TypeAlias { name: NESTED, values: Self::array(fields), dimension: None }))
    }

    pub fn qbit(element: Self, dimension: usize) -> Self {
        Self::Alias(Arc::new(TypeAlias {
            name: "QBit",
            values: Self::array(element),
            dimension: Some(dimension),
        }))
    }

    /// The type and the number of the elements, if it is a `QBit`.
    pub fn as_qbit(&self) -> Option<(Self, usize)> {
        if let Self::Alias(alias) = self { alias.values.element().zip(alias.dimension) } else { None }
    }

    /// The tuple of the fields, if it is a `Nested`.
    pub fn nested_fields(&self) -> Option<Self> {
        if let Self::Alias(alias) = self
            && alias.name == NESTED
        {
            alias.values.element()
        } else {
            None
        }
    }
}

/// Each name, with how many arrays lie around its points.
pub(super) const GEOMETRIES: [(&str, usize); 7] = [
    ("Point", 0),
    ("MultiPoint", 1),
    ("Ring", 1),
    ("LineString", 1),
    ("Polygon", 2),
    ("MultiLineString", 2),
    ("MultiPolygon", 3),
];

pub(super) fn geometry(name: &str) -> Option<DataType> {
    let &(name, depth) = GEOMETRIES.iter().find(|(own, _)| *own == name)?;
    let values =
        (0..depth).fold(DataType::tuple(vec![DataType::Float64; 2]), |inner, _| DataType::array(inner));
    Some(DataType::Alias(Arc::new(TypeAlias { name, values, dimension: None })))
}
