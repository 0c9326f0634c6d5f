//! Parses a long text on several threads.
//!
//! The text is cut at line ends, on the guess that a record ends there too. The rows of a piece count only if the piece
//! before it was read to its end. After a wrong guess or a faulty row, the sequential reader takes the next block, so
//! errors and their line numbers are its own. The blocks do not depend on the number of threads.

use std::collections::VecDeque;
use std::ops::Range;
use std::thread;

use hothouse_core::{Result, err, memory};

use super::Blocks;
use super::text_rows::TextRows;
use crate::InputBlock;
use crate::format::Syntax;

const MAX_THREADS: usize = 8;
const MAX_PIECE_BYTES: usize = 2 << 20;
/// Less is not worth a thread.
const MIN_PIECE_BYTES: usize = 1 << 16;

struct Parallel {
    rows: TextRows,
    /// Zero while it is the sequential reader's turn.
    piece_bytes: usize,
    ready: VecDeque<InputBlock>,
}

pub fn blocks(mut rows: TextRows) -> Blocks {
    // The cells of VALUES may be expressions, which only the query's own threads can evaluate.
    if !rows.options.settings.input_format_parallel_parsing || rows.records.splitter.syntax == Syntax::Values
    {
        return Box::new(move || rows.next_block());
    }
    let mut parallel = Parallel { rows, piece_bytes: 0, ready: VecDeque::new() };
    Box::new(move || parallel.next_block())
}

impl Parallel {
    fn next_block(&mut self) -> Result<Option<InputBlock>> {
        while self.ready.is_empty() && self.piece_bytes >= MIN_PIECE_BYTES {
            self.read_pieces()?;
        }
        if let Some(block) = self.ready.pop_front() {
            return Ok(Some(block));
        }
        let start = self.rows.records.input.position();
        let block = self.rows.next_block()?;
        // A piece must fit into one block, and hold no row that is longer than allowed.
        let block_bytes = self.rows.records.input.position() - start;
        let longest_row = self.rows.options.settings.input_format_max_row_bytes as usize;
        self.piece_bytes = (block_bytes * 3 / 4).min(MAX_PIECE_BYTES).min(longest_row);
        Ok(block)
    }

    fn cut(&mut self) -> Result<Vec<Range<usize>>> {
        let count = self.rows.options.settings.threads().min(MAX_THREADS);
        let input = &mut self.rows.records.input;
        input.fill_to(count * self.piece_bytes)?;
        let next = |start: usize| {
            let text = input.rest().get(start..start + self.piece_bytes)?;
            Some(start..start + memchr::memrchr(b'\n', text)? + 1)
        };
        Ok(std::iter::successors(next(0), |piece| next(piece.end)).take(count).collect())
    }

    fn read_pieces(&mut self) -> Result<()> {
        let pieces = self.cut()?;
        let mut forks =
            pieces.iter().map(|piece| self.rows.fork(piece.clone())).collect::<Result<Vec<_>>>()?;
        let Some((first, others)) = forks.split_first_mut() else {
            self.piece_bytes = 0;
            return Ok(());
        };
        let outcomes = thread::scope(|scope| -> Result<Vec<_>> {
            let start = |fork| {
                thread::Builder::new()
                    .spawn_scoped(scope, memory::inherit_blocking(|| TextRows::sound_rows(fork)))
            };
            let threads = others.iter_mut().map(start).collect::<Result<Vec<_>, _>>()?;
            let own = first.sound_rows();
            let ended = threads.into_iter().map(|thread| {
                thread.join().unwrap_or_else(|_| Err(err!(LogicalError, "A thread that parsed rows failed")))
            });
            Ok(std::iter::once(own).chain(ended).collect())
        })?;
        for ((piece, fork), outcome) in pieces.iter().zip(&forks).zip(outcomes) {
            let (block, left) = outcome?;
            let records = &mut self.rows.records;
            records.input.consume(piece.len() - left);
            self.rows.rows_seen += fork.rows_seen;
            self.ready.extend(Some(block).filter(|block| block.batch.num_rows() > 0));
            let is_separator =
                |byte: &u8| !records.splitter.is_linear() && (byte.is_ascii_whitespace() || *byte == b',');
            if !records.input.rest()[..left].iter().all(is_separator) {
                self.piece_bytes = 0;
                break;
            }
            records.input.consume(left);
        }
        Ok(())
    }
}
