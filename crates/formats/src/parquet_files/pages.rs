//! Reads and decompresses the pages of one column chunk, and reserves memory before each is decoded.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hothouse_core::{Error, ErrorCode, Result, bail, err};
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::page_index::offset_index::PageLocation;
use parquet::schema::types::ColumnDescPtr;

use super::expansion::page_bytes;
use super::source::Source;
use super::thrift::{Kind, Thrift};
use crate::compression::{BlockMethod, check_block_size};

/// A header is longer only if it has statistics of long strings.
const HEADER_GUESS: u64 = 256;

pub struct Pages {
    source: Arc<Source>,
    column: ColumnDescPtr,
    method: Option<BlockMethod>,
    /// The unread bytes that the page index does not describe: all of them, or else the dictionary.
    unindexed: Range<u64>,
    /// The header of the page just before `unindexed`, if it is already read, and the range of that page's
    /// body.
    next_header: Option<(Header, Range<u64>)>,
    /// The bytes of each unread page, and its rows.
    indexed: VecDeque<(Range<u64>, usize)>,
    /// What the current page may yet take when it is decoded.
    promised: u64,
}

impl Pages {
    pub fn new(
        source: Arc<Source>,
        chunk: &ColumnChunkMetaData,
        rows: i64,
        index: &[PageLocation],
    ) -> Result<Self> {
        let method = match chunk.compression() {
            Compression::UNCOMPRESSED => None,
            Compression::SNAPPY => Some(BlockMethod::Snappy),
            Compression::GZIP(_) => Some(BlockMethod::Gzip),
            Compression::BROTLI(_) => Some(BlockMethod::Brotli),
            Compression::LZ4 => Some(BlockMethod::AnyLz4),
            Compression::LZ4_RAW => Some(BlockMethod::Lz4),
            Compression::ZSTD(_) => Some(BlockMethod::Zstd),
            Compression::LZO => return Err(Error::unsupported("Parquet that is compressed with LZO")),
        };
        let ends = index.iter().skip(1).map(|page| page.first_row_index).chain([rows]);
        let indexed = index.iter().zip(ends).map(|(page, end)| {
            let (start, length) =
                (u64::try_from(page.offset).ok()?, u64::try_from(page.compressed_page_size).ok()?);
            Some((start..start + length, usize::try_from(end.checked_sub(page.first_row_index)?).ok()?))
        });
        let Some(indexed) = indexed.collect::<Option<VecDeque<_>>>() else {
            bail!(IncorrectData, "The Parquet page index is out of order");
        };
        let (start, length) = chunk.byte_range();
        let end = indexed.front().map_or(start + length, |(first, _)| first.start).min(source.size);
        let (column, unindexed) = (chunk.column_descr_ptr(), start..end);
        Ok(Self { source, column, method, unindexed, next_header: None, indexed, promised: 0 })
    }

    fn peek(&mut self) -> Result<Option<PageMetadata>> {
        while self.next_header.is_none() && !self.unindexed.is_empty() {
            let (header, body) = self.read_header(self.unindexed.clone())?;
            self.unindexed.start = body.end;
            self.next_header = (header.kind != INDEX_PAGE).then_some((header, body));
        }
        Ok(match &self.next_header {
            Some((header, _)) => Some(header.metadata()),
            None => (self.indexed.front()).map(|&(_, rows)| PageMetadata {
                num_rows: Some(rows),
                num_levels: None,
                is_dict: false,
            }),
        })
    }

    fn skip(&mut self) -> Result<()> {
        self.peek()?;
        if self.next_header.take().is_none() {
            self.indexed.pop_front();
        }
        Ok(())
    }

    fn read(&mut self) -> Result<Option<Page>> {
        self.peek()?;
        let (header, body) = match self.next_header.take() {
            Some(next) => next,
            None => match self.indexed.pop_front() {
                Some((bytes, _)) => self.read_header(bytes)?,
                None => return Ok(None),
            },
        };
        let method = self.method.filter(|_| header.is_compressed);
        let size = if method.is_some() { header.size } else { header.stored_size };
        check_block_size(size.into(), self.source.max_page_bytes)?;
        self.source.tally().take(size.max(header.stored_size).into())?;
        let mut bytes = self.source.read(body)?;
        if let Some(method) = method {
            bytes = header.decompress(method, &bytes)?;
        }
        let page = header.page(bytes)?;
        let decoded_bytes = page_bytes(&self.column, &page)?;
        let mut tally = self.source.tally();
        tally.take(decoded_bytes)?;
        if page.is_data_page() {
            tally.promised = tally.promised - self.promised + decoded_bytes;
            self.promised = decoded_bytes;
        }
        Ok(Some(page))
    }

    /// Reads the header of the page at the start of `range`. Also returns the range of the page's body.
    fn read_header(&self, range: Range<u64>) -> Result<(Header, Range<u64>)> {
        let mut guess = HEADER_GUESS;
        loop {
            let end = range.end.min(range.start + guess);
            let bytes = self.source.read(range.start..end)?;
            let mut thrift = Thrift::new(&bytes);
            match Header::read(&mut thrift) {
                Ok(header) => {
                    let start = end - thrift.rest.len() as u64;
                    let body = start..start + u64::from(header.stored_size);
                    if body.end <= range.end {
                        return Ok((header, body));
                    }
                }
                Err(error) if error.code() != ErrorCode::CannotReadAllData => return Err(error),
                Err(_) if end < range.end => {
                    guess *= 8;
                    self.source.tally().take(guess.min(range.end - range.start))?;
                    continue;
                }
                Err(_) => {}
            }
            bail!(IncorrectData, "The Parquet page at byte {} declares more than it holds", range.start);
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        self.source.tally().promised -= self.promised;
    }
}

impl Iterator for Pages {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        self.read().map_err(|error| self.source.fail(error))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        self.peek().map_err(|error| self.source.fail(error))
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        self.skip().map_err(|error| self.source.fail(error))
    }
}

/// The length, header included, of the page at the start of `bytes`.
pub fn page_length(bytes: &[u8]) -> Result<usize> {
    let mut thrift = Thrift::new(bytes);
    let header = Header::read(&mut thrift)?;
    Ok(bytes.len() - thrift.rest.len() + header.stored_size as usize)
}

const DATA_PAGE: u32 = 0;
const INDEX_PAGE: u32 = 1;
const DICTIONARY_PAGE: u32 = 2;
const DATA_PAGE_V2: u32 = 3;

#[derive(Default)]
struct Header {
    kind: u32,
    size: u32,
    stored_size: u32,
    is_compressed: bool,
    /// The first fields of the header's data page or dictionary page struct. All are counts or encodings.
    details: [Option<u32>; 6],
}

impl Header {
    fn read(thrift: &mut Thrift) -> Result<Self> {
        let mut header = Self { is_compressed: true, ..Self::default() };
        thrift.fields(Kind::Struct, &[], |thrift, field, kind| {
            match field {
                1 => header.kind = thrift.count(kind)?,
                2 => header.size = thrift.count(kind)?,
                3 => header.stored_size = thrift.count(kind)?,
                5 | 7 | 8 => thrift.fields(kind, &[], |thrift, detail, kind| {
                    match (detail, kind) {
                        (1..=6, Kind::Integer) => {
                            header.details[detail as usize - 1] = Some(thrift.count(kind)?)
                        }
                        (7, Kind::Bool(is_compressed)) if field == 8 => header.is_compressed = is_compressed,
                        _ => return Ok(false),
                    }
                    Ok(true)
                })?,
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(header)
    }

    fn metadata(&self) -> PageMetadata {
        let [values, _, rows, ..] = self.details.map(|count| count.map(|count| count as usize));
        let is_dict = self.kind == DICTIONARY_PAGE;
        PageMetadata {
            num_rows: rows.filter(|_| self.kind == DATA_PAGE_V2),
            num_levels: values.filter(|_| !is_dict),
            is_dict,
        }
    }

    fn decompress(&self, method: BlockMethod, stored: &[u8]) -> Result<Bytes> {
        // In the second version, the levels are not compressed.
        let levels = match (self.kind, self.details) {
            (DATA_PAGE_V2, [.., Some(definitions), Some(repetitions)]) => definitions + repetitions,
            _ => 0,
        };
        if levels > self.size.min(self.stored_size) {
            bail!(IncorrectData, "The levels of a Parquet page are longer than the page");
        }
        let (levels, values) = stored.split_at(levels as usize);
        let mut bytes = levels.to_vec();
        if self.size as usize > levels.len() {
            let decompressed = method.decompress(values, self.size as usize - levels.len(), &mut bytes);
            decompressed.map_err(|error| err!(IncorrectData, "{}", error.message()))?;
        }
        Ok(bytes.into())
    }

    fn page(&self, buf: Bytes) -> Result<Page> {
        Ok(match (self.kind, self.details) {
            (DICTIONARY_PAGE, [Some(num_values), Some(values), ..]) => {
                Page::DictionaryPage { buf, num_values, encoding: encoding(values)?, is_sorted: false }
            }
            (DATA_PAGE, [Some(num_values), Some(values), Some(definitions), Some(repetitions), ..]) => {
                Page::DataPage {
                    buf,
                    num_values,
                    encoding: encoding(values)?,
                    def_level_encoding: encoding(definitions)?,
                    rep_level_encoding: encoding(repetitions)?,
                    statistics: None,
                }
            }
            (
                DATA_PAGE_V2,
                [
                    Some(num_values),
                    Some(num_nulls),
                    Some(num_rows),
                    Some(values),
                    Some(definitions),
                    Some(repetitions),
                ],
            ) => Page::DataPageV2 {
                buf,
                num_values,
                encoding: encoding(values)?,
                num_nulls,
                num_rows,
                def_levels_byte_len: definitions,
                rep_levels_byte_len: repetitions,
                is_compressed: self.is_compressed,
                statistics: None,
            },
            (kind, _) => bail!(IncorrectData, "A Parquet page of type {kind} lacks its header"),
        })
    }
}

fn encoding(code: u32) -> Result<Encoding> {
    let known = Encoding::VARIANTS.iter().find(|encoding| **encoding as u32 == code);
    known.copied().ok_or_else(|| Error::unsupported(format_args!("The Parquet encoding {code}")))
}
