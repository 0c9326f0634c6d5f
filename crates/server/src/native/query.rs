//! The exchange for one Query packet. A statement's error goes to the client, and the connection goes on;
//! an `Err` from here means that the connection itself is of no more use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{AsArray, RecordBatch};
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use hothouse_core::{Error, Header, Result, bail, err};
use hothouse_formats::FormatOptions;
use hothouse_formats::native::Block;
use hothouse_planner::{RowsTable, TableColumn};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::codes::server::{END_OF_STREAM, PONG};
use super::encoder::{PacketEncoder, frame_method};
use super::incoming::{Packet, Query};
use super::outgoing::{self, Reported};
use super::transport::Transport;
use super::{since, unexpected};
use crate::client::Client;
use crate::pipeline::{Chunk, Input, Options, Running, Scope};
use crate::session::{Session, Tables};

const MIN_PROGRESS_INTERVAL: Duration = Duration::from_millis(1);

pub async fn answer(
    transport: &mut Transport,
    session: &Arc<Session>,
    client: &Arc<Client>,
    query: Query,
) -> Result<()> {
    transport.is_compressed = query.is_compressed;
    let timeout = session.state.lock().settings.receive_timeout;
    let Some(external) = external_tables(transport, timeout).await? else {
        return transport.send(&[END_OF_STREAM]).await;
    };
    match start(session, client, query, external, transport.revision).await {
        Ok(exchange) => exchange.run(transport, &session.shared.engine.host_name).await,
        Err(error) => {
            let mut packet = Vec::new();
            outgoing::exception(&error, &mut packet);
            transport.send(&packet).await
        }
    }
}

/// The Data packets up to the empty one. `None` if the client cancels instead.
async fn external_tables(transport: &mut Transport, timeout: Duration) -> Result<Option<Tables>> {
    let mut tables: BTreeMap<String, (Header, Vec<RecordBatch>)> = BTreeMap::new();
    loop {
        match transport.packet(timeout).await? {
            Packet::Data { block, .. } if block.is_terminator() => break,
            Packet::Data { table, block } => {
                let table = if table.is_empty() { "_data".into() } else { table };
                let (header, batches) =
                    tables.entry(table).or_insert_with(|| (block.header.clone(), Vec::new()));
                if *header != block.header {
                    bail!(IncorrectData, "The blocks of an external table differ in their columns");
                }
                batches.push(block.batch);
            }
            Packet::Cancel => return Ok(None),
            Packet::Ping => transport.send(&[PONG]).await?,
            _ => return unexpected("Query", "in place of the last query's Data"),
        }
    }
    let table = |(header, batches)| Arc::new(RowsTable::new(TableColumn::from_header(&header), batches)) as _;
    Ok(Some(tables.into_iter().map(|(name, rows)| (name, table(rows))).collect()))
}

async fn start(
    session: &Arc<Session>,
    client: &Arc<Client>,
    query: Query,
    external: Tables,
    revision: u64,
) -> Result<Exchange> {
    if !query.wants_final_result {
        return Err(Error::unsupported("Running a query only up to an intermediate stage"));
    }
    let options = Options {
        query_id: query.id,
        settings: query.settings,
        parameters: query.parameters,
        ..Options::default()
    };
    let mut scope = Scope::new(session.clone(), client.clone(), options).await?;
    scope.add_external_tables(external);
    let statement = scope.prepare(&query.text)?;

    let data = statement.parsed.data_offset.and_then(|offset| query.text.get(offset..));
    let (input, blocks) = match data.map(<[u8]>::trim_ascii) {
        Some([] | [b';']) => {
            let (sender, receiver) = mpsc::channel(1);
            let blocks = arriving_blocks(receiver);
            let input = match query.sends_unparsed_data {
                true => Input::from_stream(blocks.map(|block| unparsed_data(&block?))),
                false => Input::Blocks(blocks),
            };
            (input, Some(sender))
        }
        _ => (Input::Bytes(Box::new(std::io::Cursor::new(data.unwrap_or_default().to_vec()))), None),
    };
    // Old clients treat a Progress packet as an error at any point of an INSERT for which they send blocks.
    let takes_progress = blocks.is_none() || revision >= since::PROFILE_EVENTS_IN_INSERT;
    let reported = takes_progress.then(Arc::<Mutex<Reported>>::default);
    let encoder = PacketEncoder {
        engine: session.shared.engine.clone(),
        process: statement.process.clone(),
        revision,
        compression: query.is_compressed.then(|| frame_method(&statement.process.settings)).transpose()?,
        reported: reported.clone(),
        result: None,
    };
    let options = blocks
        .as_ref()
        .map(|_| FormatOptions::new(&statement.process.settings, session.shared.engine.time_zone));
    Ok(Exchange { running: statement.start(input, Box::new(encoder)), blocks, reported, options })
}

/// Ends only at the client's empty block, so that the rows of a client who goes away are not committed.
fn arriving_blocks(receiver: mpsc::Receiver<Block>) -> BoxStream<'static, Result<Block>> {
    let blocks = futures::stream::try_unfold(receiver, |mut receiver| async {
        match receiver.recv().await {
            Some(block) if block.is_terminator() => Ok(None),
            Some(block) => Ok(Some((block, receiver))),
            None => Err(err!(QueryWasCancelled, "The client did not send all its data")),
        }
    });
    blocks.boxed()
}

fn unparsed_data(block: &Block) -> Result<Bytes> {
    match block.batch.columns().first().and_then(|column| column.as_binary_view_opt()) {
        Some(pieces) => Ok(pieces.iter().flatten().collect::<Vec<_>>().concat().into()),
        None => bail!(IncorrectData, "A block of unparsed data must have one String column"),
    }
}

struct Exchange {
    running: Running,
    /// While the client has more of an INSERT's blocks to send.
    blocks: Option<mpsc::Sender<Block>>,
    reported: Option<Arc<Mutex<Reported>>>,
    options: Option<FormatOptions>,
}

impl Exchange {
    async fn run(mut self, transport: &mut Transport, host: &str) -> Result<()> {
        let process = self.running.process.clone();
        let interval = Duration::from_micros(process.settings.interactive_delay).max(MIN_PROGRESS_INTERVAL);
        let mut next_report = std::pin::pin!(tokio::time::sleep(interval));
        transport.follow(&process.settings);
        transport.options = self.options.take();
        loop {
            let mut packet = Vec::new();
            let timeout =
                if self.blocks.is_some() { process.settings.receive_timeout } else { Duration::ZERO };
            tokio::select! {
                chunk = self.running.next() => match chunk {
                    Chunk::Part(bytes) => transport.send(&bytes).await?,
                    Chunk::End(bytes) | Chunk::Failed(_, bytes) => return transport.send(&bytes).await,
                },
                received = transport.packet(timeout) => match received? {
                    Packet::Data { block, .. } => {
                        self.pass_on(block).await?;
                        if transport.revision >= since::PROFILE_EVENTS_IN_INSERT {
                            outgoing::profile_events(&process, &[], host, transport.revision, &mut packet)?;
                        }
                    }
                    Packet::Cancel => process.stop(err!(QueryWasCancelledByClient, "Query was cancelled by its client")),
                    Packet::Ping => packet.push(PONG),
                    _ => return unexpected("Query", "while another is running"),
                },
                // A client that is sending blocks does not expect progress.
                () = &mut next_report, if self.blocks.is_none() => {
                    next_report.set(tokio::time::sleep(interval));
                    if let Some(reported) = &self.reported {
                        reported.lock().progress(&process, transport.revision, &mut packet);
                    }
                }
            }
            transport.send(&packet).await?;
        }
    }

    async fn pass_on(&mut self, block: Block) -> Result<()> {
        let Some(blocks) = self.blocks.take() else {
            return unexpected("Data", "for a statement that takes none");
        };
        let is_last = block.is_terminator();
        // Sending fails only if the statement has failed, and its error follows.
        drop(blocks.send(block).await);
        self.blocks = Some(blocks).filter(|_| !is_last);
        Ok(())
    }
}
