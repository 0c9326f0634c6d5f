//! The names of points, and of arrays of them.

use std::sync::Arc;

use super::DataType;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GeoType {
    pub name: &'static str,
    pub values: DataType,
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
    Some(DataType::Geo(Arc::new(GeoType { name, values })))
}
