//! Where the batches of one column of a row range come from.

use std::iter::Flatten;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32DictionaryArray, UInt32Array, new_null_array};
use arrow::compute::{cast, concat, take};
use arrow::datatypes::DataType as Arrow;
use hothouse_core::sharing::detach;
use hothouse_core::{DataType, Result, err};
use hothouse_formats::FormatOptions;
use hothouse_formats::arrow_types::import;
use hothouse_functions::columns::encoded::{Encoded, as_encoded, encode};

use crate::element::StoredElement;

pub(crate) enum ColumnFeed {
    /// The value, repeated to the length of the longest batch.
    Constant(ArrayRef),
    Cached(std::vec::IntoIter<ArrayRef>),
    RowNumbers(Flatten<std::vec::IntoIter<Range<u64>>>),
    Decoded(Decoded),
}

pub(crate) struct Decoded {
    pub root: usize,
    element: Option<Arc<StoredElement>>,
    /// The batches of the current granule, until it is complete.
    pub granule: Vec<ArrayRef>,
    /// Parquet's dictionary, and the same as views with a NULL at the end if the column needs one.
    dictionary: Option<(ArrayRef, ArrayRef)>,
}

impl Decoded {
    pub fn new(root: usize, element: Option<Arc<StoredElement>>) -> Self {
        Self { root, element, granule: Vec::new(), dictionary: None }
    }

    /// Takes a batch of the top-level column, as it was decoded from a row group of `group_rows`.
    pub fn convert(
        &mut self,
        mut stored: &ArrayRef,
        wanted: &DataType,
        group_rows: usize,
        options: &FormatOptions,
    ) -> Result<ArrayRef> {
        if let Some(own) = &self.element {
            for name in &own.path {
                let field = stored.as_struct_opt().and_then(|fields| fields.column_by_name(name));
                stored = field.ok_or_else(|| err!(IncorrectData, "The field {name} is missing"))?;
            }
            return own.element.extract(import(stored, &own.data_type, options)?, own.steps_done);
        }
        let Some(strings) = stored.as_dictionary_opt().filter(|_| *wanted.base() == DataType::String) else {
            return import(stored, wanted, options);
        };
        let (values, entries) = (self.dictionary_of(strings, wanted.is_nullable())?, strings.values().len());
        let pays = entries * 16 <= group_rows * 15;
        if !pays || (strings.null_count() > 0 && !wanted.is_nullable()) {
            return import(&take(&values, strings.keys(), None)?, wanted, options);
        }
        let mut codes: Vec<_> = strings.keys().values().iter().map(|key| *key as u32).collect();
        for row in strings.nulls().map(|valid| !valid.inner()).iter().flat_map(|null| null.set_indices()) {
            codes[row] = entries as u32;
        }
        Ok(Arc::new(Encoded::try_new(UInt32Array::from(codes), values)?))
    }

    fn dictionary_of(&mut self, strings: &Int32DictionaryArray, needs_null: bool) -> Result<ArrayRef> {
        let stored = strings.values();
        if let Some((_, values)) =
            self.dictionary.as_ref().filter(|known| known.0.to_data().ptr_eq(&stored.to_data()))
        {
            return Ok(values.clone());
        }
        let mut values = cast(stored, &Arrow::BinaryView)?;
        if needs_null {
            values = concat(&[&values, &new_null_array(&Arrow::BinaryView, 1)])?;
        }
        self.dictionary = Some((stored.clone(), values.clone()));
        Ok(values)
    }

    /// The finished granule, as the columns cache is to keep it. An element must not keep its container's pages alive.
    pub fn take_granule(&mut self) -> Result<Arc<[ArrayRef]>> {
        let batches = std::mem::take(&mut self.granule);
        match self.element.as_ref().map(|_| encode(&batches)) {
            Some(Some(encoded)) => Ok(encoded.into()),
            Some(None) => batches.iter().map(detach).collect(),
            None => Ok(batches.into()),
        }
    }
}

/// A range's own handle on a column's dictionary, for `PerDictionary`.
#[derive(Clone, Default)]
pub(crate) struct DictionaryHandle(Option<(ArrayRef, ArrayRef)>);

impl DictionaryHandle {
    pub fn put_into(&mut self, column: &mut ArrayRef) {
        let Some(strings) = as_encoded(column) else { return };
        let shared = strings.values();
        self.0.take_if(|(known, _)| !Arc::ptr_eq(known, shared));
        let (_, own) = self.0.get_or_insert_with(|| (shared.clone(), shared.slice(0, shared.len())));
        *column = Arc::new(strings.with_values(own.clone()));
    }
}
